"""Find a parameter that the model and the proposal share. Only the graph shows it."""

from typing import Any

from torch import Tensor

from aisle.inference.estimator import ImpossiblePairing


def refuse_shared_parameters(
    name: str, log_gamma: Tensor, log_q: Tensor, draws: list[Tensor]
) -> None:
    """`log_q` is evaluated at fixed draws. `log_gamma` may reach the proposal through `draws`."""
    if not (phi := _parameters(log_q, stopping_at=[])):
        return
    if shared := phi & _parameters(log_gamma, stopping_at=draws):
        raise ImpossiblePairing(
            f"The proposal uses a parameter of the model, of shape {tuple(shared.pop().shape)}, so "
            f"under {name} its own fit would pull on the model. Detach that parameter inside "
            "proposal, or use proposal=None for the bootstrap filter, or estimator='iwae'."
        )


def _parameters(output: Tensor, stopping_at: list[Tensor]) -> set[Tensor]:
    seen: set[Any] = {None, *(tensor.grad_fn for tensor in stopping_at)}
    found = set()
    waiting: list[Any] = [((output.grad_fn, 0),)]
    for edges in waiting:
        for node, _ in edges:
            if node not in seen:
                seen.add(node)
                if further := node.next_functions:
                    waiting.append(further)
                elif hasattr(node, "variable"):
                    found.add(node.variable)
    return found
