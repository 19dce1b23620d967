"""Experiments on one call's two densities, with draws that the experiment chooses."""

from collections.abc import Iterator

import torch
from torch import Tensor

from aisle.inference.checking.recording import Recording, Subject, as_leaves
from aisle.inference.densities import AGREEMENT_NATS
from aisle.inference.estimate import Call
from aisle.inference.latents import Latents, align_left, map_tensors, tensors_in, with_floats
from aisle.inference.sampling import draw_any, draw_fixed
from aisle.inference.stratified import weighing_density

ROUNDING = 64  # in units of the last place
BISECTIONS, SMALLEST_JUMP_NATS = 20, 0.05
# Lines are drawn until there are this many, or for this many rounds.
ENOUGH_LINES, MOST_ROUNDS = 400, 8


def particles_interact(subject: Subject, recording: Recording) -> Iterator[str]:
    if any(_interact(subject, call) for call in recording.calls):
        yield (
            "Changing one particle changes another's log_joint, so the weights are not each "
            "particle's own. Look for batch normalisation, or a mean or softmax over the "
            "particles or the batch; use layer normalisation instead."
        )


@torch.no_grad()
def _interact(subject: Subject, call: Call) -> bool:
    """Redrawing some of the particles must leave the others' log-densities as they were."""
    z, other = (draw_fixed(call.q, (call.K,)) for _ in range(2))
    before = subject.log_joint(call, z).detach()
    halves = torch.randperm(before.numel(), device=before.device).view(before.shape) % 2 == 0
    for redrawn in (halves, ~halves):
        after = subject.log_joint(call, _between(z, other, redrawn)).detach()
        if (_differ(before, after, 0.0) & ~redrawn).any():
            return True
    return False


@torch.no_grad()
def knows_earlier_draws(call: Call) -> bool:
    """Whether a later draw leaves the density of an earlier one as it was."""
    log_prob, z = weighing_density(call.q), draw_any(call.q, (call.K,))
    before = log_prob(z)
    draw_any(call.q, (call.K,))
    try:
        return not _differ(before, log_prob(z), AGREEMENT_NATS).any()
    except (NotImplementedError, ValueError):  # a flow with no inverse, or a saturated one
        return False


def log_prob_remembers(subject: Subject, recording: Recording) -> Iterator[str]:
    for call in recording.calls:
        # A plain form asks only for the density of the latest draw.
        if not call.estimator._facts.plain and not knows_earlier_draws(call):
            yield (
                "The proposal's log_prob uses values that its last draw kept, in place of the z "
                f"that it is given, so {call.estimator.name} loses a part of the gradient. Compute "
                "it from its argument alone; aisle.Layered does so for a proposal in layers."
            )


def hard_edge(subject: Subject, recording: Recording) -> Iterator[str]:
    for call in recording.calls:
        # Where particles interact, another's move passes for a jump.
        if (
            call.estimator.needs_rsample
            and _has_a_jump(subject, call)
            and not _interact(subject, call)
        ):
            yield (
                "log_joint jumps, or drops to −inf, inside the proposal's support, and "
                f"{call.estimator.name} differentiates through z, which misses the edge. Use rws "
                "or vimco, or a proposal with the model's own support."
            )


def _has_a_jump(subject: Subject, call: Call) -> bool:
    """Halve the line between two draws toward the change that its slopes do not explain.

    What is left on a line a millionth as long is a jump.
    """
    lines = rounds = 0
    while lines < ENOUGH_LINES and rounds < MOST_ROUNDS:
        z, other = (draw_fixed(call.q, (call.K,)) for _ in range(2))
        ends = [tensor for tensor in tensors_in(other) if tensor.is_floating_point()]

        def at(fraction: Tensor, z: Latents = z, ends: list[Tensor] = ends) -> Tensor:
            """The fraction itself, then log γ there, then its slope along the line."""
            starts = [tensor for tensor in tensors_in(z) if tensor.is_floating_point()]
            moved = [
                a.lerp(b, align_left(fraction, a).to(a.dtype))
                for a, b in zip(starts, ends, strict=True)
            ]
            point, leaves = as_leaves(with_floats(z, moved))
            value, slope = subject.log_joint(call, point), torch.zeros_like(fraction)
            if value.requires_grad:
                gradients = torch.autograd.grad(
                    value.sum(), leaves, retain_graph=True, materialize_grads=True
                )
                for gradient, a, b in zip(gradients, starts, ends, strict=True):
                    slope += (gradient * (b - a)).reshape(*fraction.shape, -1).sum(-1)
            return torch.stack([fraction, value.detach().to(fraction), slope.nan_to_num(0, 0, 0)])

        first = subject.log_joint(call, z).detach()
        zero = torch.zeros_like(first, dtype=torch.promote_types(first.dtype, torch.float32))
        low, high = at(zero), at(zero + 1)
        if (low[1].isneginf() != high[1].isneginf()).any():
            return True
        for _ in range(BISECTIONS):
            try:
                middle = at((low[0] + high[0]) / 2)
            except ValueError:  # the support is not convex, as on a sphere
                return False
            left = _unexplained(low, middle) > _unexplained(middle, high)
            low, high = torch.where(left, low, middle), torch.where(left, middle, high)
        steep = 4 * torch.maximum(low[2].abs(), high[2].abs()) * (high[0] - low[0])
        if _differ(
            low[1].to(first.dtype), high[1].to(first.dtype), SMALLEST_JUMP_NATS + steep
        ).any():
            return True
        lines, rounds = lines + first.numel(), rounds + 1
    return False


def _unexplained(low: Tensor, high: Tensor) -> Tensor:
    return (high[1] - low[1] - (high[0] - low[0]) * (low[2] + high[2]) / 2).abs()


def _between(z: Latents, other: Latents, redrawn: Tensor) -> Latents:
    others = iter(tensors_in(other))
    return map_tensors(lambda part: torch.where(align_left(redrawn, part), next(others), part), z)


def _differ(a: Tensor, b: Tensor, nats: Tensor | float) -> Tensor:
    return (a - b).abs() > nats + ROUNDING * torch.finfo(a.dtype).eps * (
        1 + torch.minimum(a.abs(), b.abs())
    )
