"""Refuse a parameter that the model and the proposal share, under two objectives."""

from torch import Tensor

from aisle.inference.estimators.base import ImpossiblePairing
from aisle.inference.torch_compat import parameters_behind


def refuse_shared_parameters(
    name: str, model: list[Tensor], proposal: list[Tensor], draws: list[Tensor], cure: str
) -> None:
    """Refuse a parameter behind both sides' densities, other than by way of the `draws`."""
    phi = parameters_behind(proposal)
    if phi and (shared := phi & parameters_behind(model, stopping_at=draws)):
        raise ImpossiblePairing(
            f"The proposal uses a parameter of the model, of shape {tuple(shared.pop().shape)}, so "
            f"under {name} its own fit would pull on the model. Detach it inside {cure}."
        )
