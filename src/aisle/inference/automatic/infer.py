"""`infer`: weigh draws if that is enough, and otherwise run chains.

Until the last step, draws are free vectors: all the latents, without constraints, in float64.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torch import nn

from aisle.inference.automatic import verdict
from aisle.inference.automatic.adapt import check_flow
from aisle.inference.automatic.density import FreeDensity, free_density
from aisle.inference.automatic.progress import OutOfTime
from aisle.inference.automatic.sampling import Sampling
from aisle.inference.automatic.weighing import Weighing
from aisle.inference.checks import MOST_DRAWS, MOST_STEPS, check_count, check_number
from aisle.inference.devices import CPU
from aisle.inference.posterior import exports
from aisle.inference.posterior.result import Posterior
from aisle.inference.proposals.auto import AutoProposal
from aisle.inference.protocols import LogJoint

MOST_WEIGHED = 50  # unknowns; with more, weights are seldom good enough to be worth a try
MOST_HELD = 10**8  # numbers in the draws


def infer(
    log_joint: LogJoint,
    latents: Mapping[str, Any] | Any,
    *,
    batched: bool = True,
    seconds: float | None = None,
    proposal: nn.Module | None = None,
    draws: int | None = None,
    steps: int = 100,
    seed: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Approximate the posterior of continuous latents, and say if the result may be wrong.

    With up to 50 unknowns, it first fits a proposal and weighs its draws. It returns those if their
    weights are good and a few chains from ordinary starts agree. Otherwise it runs many chains of
    Hamiltonian Monte Carlo until they converge, and gets the evidence by bridge sampling. Separate
    modes that it meets are annealed. Each doubt that remains is raised as a warning and kept in the
    result's `warnings`. No check can find a mode that no start leads to. Ctrl-C returns what there
    is. `log_joint` runs on the device of its data, and the result lies there too.

    Args:
        log_joint: maps a dict of tensors of shape (K, *shape) to the whole log-density, priors
            included, of shape (K,). It gets float64, or float32 if it fails on that. A draw has
            zero density where the value is not finite, or where it raises a ValueError or a
            LinAlgError.
        latents: each name's `(support, shape)`. The support is `aisle.ordered`,
            `aisle.positive_ordered`, or any that `torch.distributions.biject_to` knows. For a Pyro
            model, write `infer(*aisle.pyro.convert(model, None, *args))`.
        batched: False if `log_joint` takes one draw and returns a scalar.
        seconds: the time after which to return what there is. Without it, the chains stop after
            100,000 gradients.
        proposal: a flow: a module whose call gives a distribution over vectors of all the
            unconstrained values. It is trained in place, on values that are centred and whitened.
            An `AutoProposal` gives only its `covariance` and `df`.
        draws: the number of draws to weigh, and the most that the chains keep. More make the result
            more exact. By default 20,000, or fewer for very large data or very many unknowns.
        steps: the steps of the annealing, which runs only for separate modes.
        seed: makes the result repeatable, and leaves torch's own random state as it was.
        progress: whether to show progress on stderr; by default, if that is a terminal.

    Example:
        >>> import torch
        >>> from torch.distributions import Normal, constraints
        >>> y = torch.tensor([2.0, 4.0, 6.0])
        >>> def log_joint(z):
        ...     return Normal(0.0, 1.0).log_prob(z["mu"]) + Normal(z["mu"], 1.0).log_prob(y).sum()
        >>> result = infer(log_joint, {"mu": (constraints.real, ())}, batched=False, seed=0)
        >>> round(result.expectation()["mu"].item(), 1), result.warnings
        (3.0, ())
    """
    check_count("steps", steps, MOST_STEPS)
    if draws is not None:
        check_count("draws", draws, MOST_DRAWS // 10)  # it may make several times as many
    if seconds is not None:
        check_number("seconds", seconds)
        if not seconds > 0:
            raise ValueError(f"seconds must be positive, not {seconds}.")
    with free_density(log_joint, latents, batched, seed, progress) as density:
        size = density.layout.size
        check_count("draws", draws or 1, MOST_HELD // size)
        if proposal is not None and not isinstance(proposal, AutoProposal):
            check_flow(proposal, size)
        weighing = Weighing(density, proposal, draws or density.affordable(20_000, 4000))
        sampling = Sampling(density, draws or min(20_000, MOST_HELD // 5 // size), seconds)
        result = None
        density.progress.seconds = seconds or math.inf
        with suppress(OutOfTime, KeyboardInterrupt):
            result = _settle(weighing, sampling, steps)
        density.progress.seconds = math.inf
        result = _in_users_terms(density, result or _so_far(weighing, sampling))
    exports.warn(result.warnings)
    return result


def _settle(weighing: Weighing, sampling: Sampling, steps: int) -> Posterior:
    density = weighing.density
    if density.layout.size > MOST_WEIGHED and weighing.proposal is None:
        can_anneal = density.layout.size <= 10 * MOST_WEIGHED
        sampled = sampling.run(briefly=can_anneal)
        if not (can_anneal and sampling.is_split):
            return sampled
    weighed = weighing.run()
    if weighing.failing:  # chains would need a call for each such draw
        return replace(weighed, warnings=(weighing.failing,))
    several = (verdict.several_modes(weighing.modes),)
    if weighing.is_good and weighing.modes > 1:
        return replace(weighed, warnings=several)
    if weighing.is_good and verdict.chains_agree(density, weighing.q, weighed):
        return weighed
    # The climb also ends in funnels' necks and on rounding errors, so the chains have their say.
    sampled = sampling.run(briefly=weighing.modes > 1 or weighing.improper is not None)
    if weighing.improper and sampled.warnings:
        return replace(weighed, warnings=(weighing.improper,))
    if weighing.modes > 1:
        weighed = weighing.anneal(steps)
    if not weighed.verdict() and verdict.has_more_mass(weighed, sampled):
        if weighing.modes == 1:
            several = (verdict.UNCONFIRMED if sampled.warnings else verdict.several_modes(2),)
        return replace(weighed, warnings=several)
    if weighing.modes > 1 and sampling.is_split and not weighed.verdict():
        return replace(weighed, warnings=several)
    sampled = sampling.run() if sampling.is_split else sampled
    # Weights that are too uneven to use may still show mass that the chains never met.
    if weighing.modes > 1 and weighed.ess > 10 and weighed.log_evidence > sampled.log_evidence + 1:
        return replace(sampled, warnings=several + sampled.warnings)
    return sampled


def _so_far(weighing: Weighing, sampling: Sampling) -> Posterior:
    """The best of what an interrupted run has."""
    density, doubts = weighing.density, []
    if weighing.modes > 1:
        doubts = [verdict.STOPPED, verdict.several_modes(weighing.modes)]
    if density.failures > density.progress.calls / 4:
        doubts.append(
            f"Much of the time went to errors that log_joint raised ({density.error}). Narrow the "
            "latent's support, or give the distribution validate_args=False."
        )
    if weighing.result is not None and (weighing.modes > 1 or not sampling.kept):
        return replace(weighing.result, warnings=(verdict.STOPPED, *doubts))
    result = sampling.result(is_hurried=True)
    return replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *doubts])))


def _in_users_terms(density: FreeDensity, result: Posterior) -> Posterior:
    # A draw without weight may hold anything, so it gives way to one that has some.
    free, log_weights = result.particles, result.log_weights
    free[log_weights.isneginf()] = free[log_weights.argmax()].clone()
    density.refuse_mixing(free[log_weights.topk(min(5, len(free))).indices])  # best seen up here
    dtype = log_weights.dtype if density.device == CPU else density.dtype
    result = replace(
        result, particles=density.named(free), log_weights=log_weights.to(density.device, dtype)
    )
    return replace(result, warnings=result.verdict())
