"""Refuse a parameter that the model and the proposal share, under two objectives."""

from collections.abc import Sequence

import torch
from torch import Tensor

from aisle.inference.call import Call
from aisle.inference.estimators.base import ImpossiblePairing, has
from aisle.inference.guards.probing import without_trace
from aisle.inference.latents import Latents, detached
from aisle.inference.torch_compat import parameters_behind


def refuse_shared_parameters(
    name: str, model: list[Tensor], proposal: list[Tensor], draws: list[Tensor], cure: str
) -> None:
    """Refuse a parameter behind both sides' densities, other than by way of the `draws`."""
    phi = parameters_behind(proposal)
    if phi and (shared := phi & parameters_behind(model, stopping_at=draws)):
        raise _refusal(name, shared.pop(), cure)


def has_one_objective(call: Call) -> bool:
    """Whether θ and φ both get the gradient of one objective, so that they may share parameters."""
    rule, options = call.estimator, call.regularisation
    if call.K == 1 and has(rule, "elbo_at_one"):
        return True
    is_renyi = has(rule, "plain") and options.ess_target is None and options.regularise == "both"
    return has(rule, "one_objective") and (is_renyi or not options.active)


def refuse_shared_entries(
    call: Call, z: Latents, proposal: list[Tensor], suspects: set[Tensor]
) -> None:
    """Refuse if both sides use one entry of a suspect. They may have different parts of it."""
    leaves = list(suspects)
    with without_trace():
        returned = call.log_joint(detached(z))
        theta = _entries_behind([returned[0] if call.has_aux else returned], leaves)
        phi = _entries_behind(proposal, leaves)
    for leaf, in_model, in_proposal in zip(leaves, theta, phi, strict=True):
        if (in_model & in_proposal).any():
            cure = "the proposal, or use estimator='iwae_dreg' or 'vimco', with standard weights"
            raise _refusal(call.estimator.name, leaf, cure)


def _entries_behind(outputs: list[Tensor], leaves: list[Tensor]) -> Sequence[Tensor]:
    """For each leaf, a mask of the entries on which the outputs depend."""
    outputs = [output for output in outputs if output.requires_grad]
    mix = [torch.rand_like(output) * output.isfinite() for output in outputs]
    try:
        slopes = torch.autograd.grad(outputs, leaves, mix, True, materialize_grads=True)
    except RuntimeError:  # a compiled graph may allow one backward pass only
        return [torch.ones_like(leaf, dtype=torch.bool) for leaf in leaves]
    return [slope.to_dense().nan_to_num().bool() for slope in slopes]


def _refusal(name: str, parameter: Tensor, cure: str) -> ImpossiblePairing:
    return ImpossiblePairing(
        f"The proposal uses a parameter of the model, of shape {tuple(parameter.shape)}, so "
        f"under {name} its own fit would pull on the model. Detach it inside {cure}. If it is "
        "only an input, or you want no gradient, detach it altogether or use torch.no_grad."
    )
