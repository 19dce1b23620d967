"""Whether a proposal's draws come from the density that its log_prob gives.

If they do, then for any other density q′, the ratio q′(z) / q(z) over fresh draws has a mean of at
most 1. By Markov's inequality it exceeds 1 / δ with a probability below δ. The experiment fits q′
to one sample, by a gradient step on the proposal's own parameters, and takes the ratio on another.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from torch import Tensor

from aisle.inference.checking.densities import knows_earlier_draws
from aisle.inference.checking.recording import Recording, Subject
from aisle.inference.estimate import Call
from aisle.inference.latents import Latents
from aisle.inference.names import ESTIMATORS
from aisle.inference.sampling import Proposal, draw_fixed
from aisle.inference.stratified import ON_A_MIXTURE, Stratified

FALSE_ALARMS = 1e-4  # for each call, over all of its tries
GAINS_NATS = (30, 300, 3000)  # what the step would gain on the first sample, if log q were linear
ENOUGH_DRAWS, FEWEST_ROUNDS, MOST_ROUNDS = 2000, 4, 300


def draws_from_another_density(subject: Subject, recording: Recording) -> Iterator[str]:
    for index, call in enumerate(recording.calls):
        if isinstance(call.q, Stratified) or not knows_earlier_draws(call):
            continue
        places = [slice(None)]
        # Experts drawn in turn are right on the whole, which is enough for some estimators.
        if call.K > 1 and not any(call.estimator is ESTIMATORS[name] for name in ON_A_MIXTURE):
            places += [slice(1), slice(-1, None)]
        bar = math.log(len(places) * len(GAINS_NATS) / FALSE_ALARMS)
        rounds = min(
            max(ENOUGH_DRAWS // recording.losses[index].numel(), FEWEST_ROUNDS), MOST_ROUNDS
        )
        fitted, fresh = ([draw_fixed(call.q, (call.K,)) for _ in range(rounds)] for _ in range(2))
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
        if not (value := call.q.log_prob(z)[place].sum()).requires_grad:
            return
        for part, gradient in zip(
            direction,
            torch.autograd.grad(value, parameters, retain_graph=True, allow_unused=True),
            strict=True,
        ):
            if gradient is not None:
                part += gradient
    size, before = sum(float(part.square().sum()) for part in direction), total(call.q, fresh)
    for gain in GAINS_NATS if 0 < size < math.inf else ():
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
