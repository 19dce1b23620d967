"""Find a parameter that the model and the proposal share. Only the graph shows it."""

from torch import Tensor

from aisle.inference.estimator import ImpossiblePairing
from aisle.inference.graphs import parameters_behind


def refuse_shared_parameters(
    name: str, log_gamma: Tensor, log_q: Tensor, draws: list[Tensor]
) -> None:
    """`log_q` is evaluated at fixed draws. `log_gamma` may reach the proposal through `draws`."""
    if not (phi := parameters_behind([log_q])):
        return
    if shared := phi & parameters_behind([log_gamma], stopping_at=draws):
        raise ImpossiblePairing(
            f"The proposal uses a parameter of the model, of shape {tuple(shared.pop().shape)}, so "
            f"under {name} its own fit would pull on the model. Detach that parameter inside "
            "proposal, or use proposal=None for the bootstrap filter, or estimator='iwae'."
        )
