"""The experiments by which `check_gradients` finds a wrong gradient.

Each yields a sentence for each problem that it finds, with the cause and the cure.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from aisle.inference import guards
from aisle.inference.call import Call
from aisle.inference.diagnostics.recording import Recording, Subject, as_leaves, gradients
from aisle.inference.drawing import draw_any, draw_fixed
from aisle.inference.estimators.base import ImpossiblePairing, has
from aisle.inference.latents import Latents, align_left, floats_in, select, with_floats
from aisle.inference.proposals.precision import autocast_dtypes
from aisle.inference.proposals.stratified import Stratified, weighing_density
from aisle.inference.protocols import Proposal

ROUNDING = 64  # in units of the last place
BISECTIONS, SMALLEST_JUMP_NATS = 20, 0.05
# `hard_edge` draws lines until there are this many, or for this many rounds.
ENOUGH_LINES, MOST_EDGE_ROUNDS = 400, 8
EDGE_STEP = 0.2  # of a parameter's size, by which `moving_edge` moves it

FALSE_ALARMS = 1e-4  # for each call, over all of its tries
GAINS_NATS = (30, 300, 3000)  # what the step would gain on the first sample, if log q were linear
ENOUGH_DRAWS, FEWEST_ROUNDS, MOST_ROUNDS = 2000, 4, 300
DISTURBANCE_NATS = 3.0


def nested_calls(subject: Subject, recording: Recording) -> Iterator[str]:
    if recording.has_biased_inner_call:
        yield guards.BIASED_BY_INNER_CALL


def second_loss_on_z(subject: Subject, recording: Recording) -> Iterator[str]:
    for call, seen in zip(recording.calls, recording.seen, strict=True):
        unscaled = call.has_aux or (call.two_passes and call.estimator.needs_rsample)
        scales_z = not (unscaled or has(call.estimator, "unscaled"))
        if scales_z and any(slope.any() for slope in gradients(recording.loss, seen)):
            yield (
                "Another term of the loss uses a z, or something made from one, that was kept from "
                f"inside log_joint, and {call.estimator.name} changes the gradient of that z. Use "
                "result.particles, or return the value from log_joint with has_aux=True."
            )


def nonlinear_use(subject: Subject, recording: Recording) -> Iterator[str]:
    runs = recording, subject.record(DISTURBANCE_NATS)
    slopes = [gradients(run.loss, run.losses) for run in runs]
    for call, before, after in zip(recording.calls, *slopes, strict=False):
        is_autograd = has(call.estimator, "autograd") and not call.regularisation.active
        if not is_autograd and not torch.allclose(before, after, 1e-4, 0, True):
            yield (
                "The loss is a nonlinear function of estimate's losses, such as a logsumexp over "
                f"labels, and {call.estimator.name} holds only for weighted sums of them. Sum over "
                "a label with aisle.Stratified(..., labelled=True), or use estimator='iwae'."
            )


def shared_parameters(subject: Subject, recording: Recording) -> Iterator[str]:
    for call in recording.calls:
        if guards.has_one_objective(call) or not _knows_earlier_draws(call):
            continue
        z = _draw(call)
        densities = subject.log_joint(call, z), call.q.log_prob(z)
        if not all(density.requires_grad for density in densities):
            continue
        theta, phi = (_entries_behind(density, subject) for density in densities)
        if shared := [name for name in theta if (theta[name] & phi[name]).any()]:
            yield (
                f"The model and the proposal share {', '.join(shared[:3])}"
                f"{' and more' if shared[3:] else ''}, so under {call.estimator.name} the "
                "proposal's own objective pulls on the model. Detach the model's part inside the "
                "proposal, or use an estimator of one bound, such as iwae_dreg or vimco, with "
                "standard weights."
            )


def particles_interact(subject: Subject, recording: Recording) -> Iterator[str]:
    if any(_precisely(_interact, subject, call) for call in recording.calls):
        yield (
            "Changing one particle changes another's log_joint, so the weights are not each "
            "particle's own. Look for batch normalisation, or a mean or softmax over the "
            "particles or the batch; use layer normalisation instead."
        )


def log_prob_remembers(subject: Subject, recording: Recording) -> Iterator[str]:
    for call in recording.calls:
        # A plain form asks only for the density of the latest draw.
        if not has(call.estimator, "plain") and not _knows_earlier_draws(call):
            yield (
                "The proposal's log_prob uses values that its last draw kept, in place of the z "
                f"that it is given, so {call.estimator.name} loses a part of the gradient. Compute "
                "it from its argument alone; aisle.Layered does so for a proposal in layers."
            )


def moving_support(subject: Subject, recording: Recording) -> Iterator[str]:
    for call in recording.calls:
        try:
            guards.draw(call.q, (call.K,), draw_any, call.estimator)
        except ImpossiblePairing as refusal:
            yield str(refusal)


def hard_edge(subject: Subject, recording: Recording) -> Iterator[str]:
    for call in recording.calls:
        # Where particles interact, another's move passes for a jump.
        if (
            call.estimator.needs_rsample
            and _precisely(_has_a_jump, subject, call)
            and not _precisely(_interact, subject, call)
        ):
            yield (
                "log_joint jumps, or drops to −inf, inside the proposal's support, and "
                f"{call.estimator.name} differentiates through z, which misses the edge. For a "
                "fixed edge, use rws or vimco, or a proposal with the model's own support. No "
                "estimator sees an edge move with the model's parameters: change the latent so "
                "that it stays put, as in z = θu."
            )


def moving_edge(subject: Subject, recording: Recording) -> Iterator[str]:
    """Report an edge of the model's support that a step of its parameters moves past a draw."""
    parameters = list(subject.parameters.values())
    for index, call in enumerate(recording.calls):
        rounds = min(ENOUGH_LINES // recording.losses[index].numel() + 1, MOST_EDGE_ROUNDS)
        draws = [_draw(call) for _ in range(rounds)]
        if not (before := _is_outside(subject, call, draws)).any():
            continue
        after, steps = before, [EDGE_STEP * (p.abs() + 1) * torch.randn_like(p) for p in parameters]
        with _moved(parameters, steps), suppress(ValueError, RuntimeError, IndexError):
            after = _is_outside(subject, subject.record().calls[index], draws)
        if (before != after).any():
            yield (
                "The edge of the model's support moves with its parameters, which no estimator "
                "sees. Change the latent so that the edge stays put, as in z = θu."
            )


def draws_from_another_density(subject: Subject, recording: Recording) -> Iterator[str]:
    """Report draws that do not come from the density that log_prob gives.

    If they do, then for any other density q′, the ratio q′(z) / q(z) over fresh draws has a mean of
    at most 1. By Markov's inequality it exceeds 1 / δ with a probability below δ. This fits q′ to
    one sample, by a gradient step on the proposal's own parameters, and takes the ratio on another.
    """
    for index, call in enumerate(recording.calls):
        if isinstance(call.q, Stratified) or not _knows_earlier_draws(call):
            continue
        places = [slice(None)]
        # Experts drawn in turn are right on the whole, which is enough for some estimators.
        if call.K > 1 and not has(call.estimator, "mixture"):
            places += [slice(1), slice(-1, None)]
        bar = math.log(len(places) * len(GAINS_NATS) / FALSE_ALARMS)
        rounds = min(
            max(ENOUGH_DRAWS // recording.losses[index].numel(), FEWEST_ROUNDS), MOST_ROUNDS
        )
        fitted, fresh = ([_draw(call) for _ in range(rounds)] for _ in range(2))
        if any(
            gain > bar
            for place in places
            for gain in _gains(subject, index, call, place, fitted, fresh)
        ):
            yield (
                "The proposal's draws do not come from the density that its log_prob gives. Make "
                "the two agree, with every Jacobian and normalising term; to draw from each expert "
                "of a mixture in turn, use aisle.Stratified."
            )


@torch.no_grad()
def _draw(call: Call) -> Latents:
    return guards.draw(call.q, (call.K,), draw_fixed).z


def _is_outside(subject: Subject, call: Call, draws: list[Latents]) -> Tensor:
    return torch.stack([subject.log_joint(call, z).isneginf() for z in draws])


def _precisely(test: Callable[[Subject, Call], bool], subject: Subject, call: Call) -> bool:
    """Run the test in float64, where rounding neither passes for a fault nor hides one."""
    try:
        return test(replace(subject, in_float64=True), call)
    except (RuntimeError, TypeError, ValueError):  # some code, and some devices, have no float64
        return test(subject, call)


def _entries_behind(density: Tensor, subject: Subject) -> dict[str, Tensor]:
    """For each parameter, a mask of the entries on which the density depends."""
    mix, named = torch.rand_like(density) * density.isfinite(), subject.parameters
    slopes = torch.autograd.grad(density, list(named.values()), mix, True, materialize_grads=True)
    return {name: slope.to_dense().bool() for name, slope in zip(named, slopes, strict=True)}


@torch.no_grad()
def _interact(subject: Subject, call: Call) -> bool:
    """Whether redrawing some of the particles changes the others' log-densities."""
    z, other = (_draw(call) for _ in range(2))
    before = subject.log_joint(call, z)
    halves = torch.randperm(before.numel(), device=before.device).view(before.shape) % 2 == 0
    for redrawn in (halves, ~halves):
        after = subject.log_joint(call, select(redrawn, other, z))
        if (_differ(before, after, 0.0) & ~redrawn).any():
            return True
    return False


@torch.no_grad()
def _knows_earlier_draws(call: Call) -> bool:
    """Whether a later draw leaves the density of an earlier one as it was."""
    log_prob, z = weighing_density(call.q), guards.draw(call.q, (call.K,), draw_any).z
    before = log_prob(z)
    _draw(call)
    try:
        return not _differ(before, log_prob(z), guards.AGREEMENT_NATS).any()
    except (NotImplementedError, ValueError):  # a flow with no inverse, or a saturated one
        return False


def _has_a_jump(subject: Subject, call: Call) -> bool:
    """Whether log γ jumps on the line between two draws.

    The line is halved toward the change that its slopes do not explain. What is left on a line a
    millionth as long is a jump.
    """
    lines = rounds = 0
    can_bisect = subject.in_float64 or not autocast_dtypes()
    while lines < ENOUGH_LINES and rounds < MOST_EDGE_ROUNDS:
        z, other = (_draw(call) for _ in range(2))
        at = partial(_along_line, subject, call, z, other)
        first = subject.log_joint(call, z).detach()
        zero = torch.zeros_like(first, dtype=torch.promote_types(first.dtype, torch.float32))
        low, high = at(zero), at(zero + 1)
        if (low[1].isneginf() != high[1].isneginf()).any():
            return True
        # In 16 bits every function is a staircase, so only the drop to −inf can be told.
        for _ in range(BISECTIONS if can_bisect else 0):
            try:
                middle = at((low[0] + high[0]) / 2)
            except ValueError:  # the support is not convex, as on a sphere
                return False
            left = _unexplained(low, middle) > _unexplained(middle, high)
            low, high = torch.where(left, low, middle), torch.where(left, middle, high)
        steep = 4 * torch.maximum(low[2].abs(), high[2].abs()) * (high[0] - low[0])
        if (
            can_bisect
            and _differ(
                low[1].to(first.dtype), high[1].to(first.dtype), SMALLEST_JUMP_NATS + steep
            ).any()
        ):
            return True
        lines, rounds = lines + first.numel(), rounds + 1
    return False


def _along_line(subject: Subject, call: Call, z: Latents, end: Latents, fraction: Tensor) -> Tensor:
    """The `fraction` of the way from z to `end`, log γ there, and its slope along the line."""
    pairs = list(zip(floats_in(z), floats_in(end), strict=True))
    if subject.in_float64:
        pairs = [(a.double(), b.double()) for a, b in pairs]
    moved = [a.lerp(b, align_left(fraction, a).to(a.dtype)) for a, b in pairs]
    point, leaves = as_leaves(with_floats(z, moved))
    value, slope = subject.log_joint(call, point), torch.zeros_like(fraction)
    for gradient, (a, b) in zip(gradients(value.sum(), leaves), pairs, strict=True):
        slope += (gradient * (b - a)).reshape(*fraction.shape, -1).sum(-1)
    return torch.stack([fraction, value.detach().to(fraction), slope.nan_to_num(0, 0, 0)])


def _unexplained(low: Tensor, high: Tensor) -> Tensor:
    return (high[1] - low[1] - (high[0] - low[0]) * (low[2] + high[2]) / 2).abs()


def _differ(a: Tensor, b: Tensor, nats: Tensor | float) -> Tensor:
    rounding = ROUNDING * torch.finfo(a.dtype).eps * (1 + torch.minimum(a.abs(), b.abs()))
    return (a - b).abs() > nats + rounding


def _gains(
    subject: Subject,
    index: int,
    call: Call,
    place: slice,
    fitted: list[Latents],
    fresh: list[Latents],
) -> Iterator[float]:
    """log q′ − log q on the fresh draws' particles at `place`, for steps of several sizes."""

    def total(q: Proposal, draws: list[Latents]) -> float:
        with torch.no_grad():
            return sum(float(q.log_prob(z)[place].cpu().double().sum()) for z in draws)

    parameters = list(subject.parameters.values())
    direction = [torch.zeros_like(p) for p in parameters]
    for z in fitted:
        slopes = gradients(call.q.log_prob(z)[place].sum(), parameters)
        direction = [part + slope for part, slope in zip(direction, slopes, strict=True)]
    size, before = sum(float(part.square().sum()) for part in direction), total(call.q, fresh)
    if not 0 < size < math.inf:
        return
    for gain in GAINS_NATS:
        found = -math.inf
        # A step may leave the valid parameters, or move the support off the draws.
        with (
            _moved(parameters, [part * (gain / size) for part in direction]),
            suppress(ValueError, RuntimeError, IndexError),
        ):
            found = total(subject.record().calls[index].q, fresh) - before
        yield found


@contextmanager
def _moved(parameters: list, steps: list[Tensor]) -> Iterator[None]:
    originals = [p.data for p in parameters]
    try:
        for parameter, step in zip(parameters, steps, strict=True):
            parameter.data = parameter.data + step
        yield
    finally:
        for parameter, original in zip(parameters, originals, strict=True):
            parameter.data = original
