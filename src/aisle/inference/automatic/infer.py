"""`infer`: find a start, fit a proposal, weigh its draws, anneal if need be, and judge the result.

Until the last step, particles are free vectors: all the latents, without constraints, in float64.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from aisle.inference.annealing.anneal import anneal_briefly
from aisle.inference.automatic import verdict
from aisle.inference.automatic.adapt import ProposalMixture, check_flow, fit_flow, fit_modes
from aisle.inference.automatic.density import FreeDensity
from aisle.inference.automatic.progress import Progress
from aisle.inference.automatic.refine import refined, widening
from aisle.inference.automatic.starts import find_candidates
from aisle.inference.checks import MOST_DRAWS, MOST_STEPS, check_count
from aisle.inference.devices import CPU, default_device
from aisle.inference.posterior.result import Posterior
from aisle.inference.proposals.auto import AutoProposal, Layout, StudentT, default_df
from aisle.inference.protocols import LogJoint
from aisle.inference.random_state import forked_random_state

# As shares of `draws`: the ESS at which to stop refining, drawing and annealing; the chains.
EVEN_ESS, GOOD_ESS, GOOD_ANNEALED_ESS, CHAINS = 0.4, 0.1, 0.05, 0.15
MOST_BATCHES, REFINEMENTS, POOLED_ROUNDS = 5, 7, 3
CHECK_CHAINS, CHECK_STEPS, CHECK_LEAPFROGS = 400, 10, 3
FIRST_STEPS, LEAPFROGS = 25, 5


def infer(
    log_joint: LogJoint,
    latents: Mapping[str, Any] | Any,
    *,
    proposal: nn.Module | None = None,
    draws: int = 20_000,
    steps: int = 100,
    seed: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Approximate the posterior of continuous latents, and say if the result may be wrong.

    It climbs the density from many starts, fits a Student-t to each mode with "aisle_kl" and weighs
    its draws. Poor weights make it fit a mixture. A short annealed run from a wider start checks
    the draws. If they are still poor, or the two disagree, it anneals. Each doubt that remains is
    raised as a warning and kept in the result's `warnings`. No check can find a narrow mode that
    lies far from every start. It calls `log_joint` on the device where that works, and returns
    the result there. The rest of its work is on the CPU.

    Args:
        log_joint: maps a dict of tensors of shape (K, *shape) to the whole log-density, priors
            included, of shape (K,). It gets float64, or float32 if it fails on that. A draw has
            zero density where the value is not finite, or where it raises a ValueError or a
            LinAlgError.
        latents: as for `AutoProposal`; a distribution here adds no prior. For a Pyro model, write
            `infer(*aisle.pyro.convert(model, None, *args))`.
        proposal: a flow: a module whose call gives a distribution over vectors of all the
            unconstrained values. It is trained in place, on values that are centred and whitened.
            An `AutoProposal` gives only its `covariance` and `df`.
        draws: the number of importance draws. Up to five times as many are made if their weights
            are uneven. Annealing moves 15% as many chains.
        steps: the most steps that an annealed run may take.
        seed: makes the result repeatable, and leaves torch's own random state as it was.
        progress: whether to show progress on stderr; by default, if that is a terminal.

    Example:
        >>> from torch.distributions import Normal, constraints
        >>> y = torch.tensor([2.0, 4.0, 6.0])
        >>> def log_joint(z):
        ...     prior = Normal(0.0, 1.0).log_prob(z["mu"])
        ...     return prior + Normal(z["mu"][:, None], 1.0).log_prob(y).sum(-1)
        >>> result = infer(log_joint, {"mu": (constraints.real, ())}, seed=0)
        >>> round(result.expectation()["mu"].item(), 1), result.warnings
        (3.0, ())
    """
    check_count("draws", draws, MOST_DRAWS // 10)  # it may make several times as many
    check_count("steps", steps, MOST_STEPS)
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        if seed is not None:
            stack.enter_context(forked_random_state(seed))
        shown = stack.enter_context(closing(Progress(progress)))
        named: Callable = dict
        if hasattr(latents, "unconstrained"):  # a Pyro program
            log_joint, latents, named = latents.unconstrained(log_joint)
        layout, users_default = Layout(latents), torch.get_default_device()
        stack.enter_context(default_device(CPU))
        with torch.enable_grad():
            density = FreeDensity(log_joint, layout, shown, users_default)
        stack.enter_context(torch.no_grad())
        q, modes, peak = _fit(density, proposal)
        result, doubts = _sample(density, q, modes, peak, draws, steps)
        # A draw without weight may hold anything, so it gives way to one that has some.
        is_dead = result.log_weights.isneginf()[:, None]
        free = result.particles.where(~is_dead, result.particles[result.log_weights.argmax()])
        with default_device(users_default):
            z = named(density.latents(free)[0])
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    dtype = torch.float64 if density.device == CPU else density.dtype
    return Posterior(z, result.log_weights.to(density.device, dtype), warnings=doubts)


def _fit(density: FreeDensity, proposal: nn.Module | None) -> tuple[ProposalMixture, int, float]:
    """The proposal, the number of modes in it, and the highest log-density that was met."""
    df, diagonal = default_df(density.layout.size), False
    if isinstance(proposal, AutoProposal):
        df, diagonal, proposal = proposal.df, proposal.covariance == "diagonal", None
    if proposal is not None:
        check_flow(proposal, density.layout.size)
    density.progress.begin("finding a start")
    candidates, peak = find_candidates(density, df)
    density.progress.begin("fitting the proposal")
    q, modes = fit_modes(density, candidates, diagonal)
    return q if proposal is None else fit_flow(density, proposal, q), modes, peak


def _sample(
    density: FreeDensity, q: ProposalMixture, modes: int, peak: float, draws: int, most_steps: int
) -> tuple[Posterior, tuple[str, ...]]:
    """Weigh draws from q, then anneal for longer and longer while that may cure a doubt."""
    density.progress.begin("weighing draws")
    before = density.failures
    result = _weigh(density, q, draws)
    failing = verdict.failing(density, (density.failures - before) / draws)
    if improper := verdict.improper(density, q.parts[0], result):
        return result, (improper,)
    if failing:  # annealing cannot cure that, and would take a call for each such draw
        return result, tuple(filter(None, [failing, verdict.poor_weights(result)]))
    if is_hard := verdict.poor_weights(result, GOOD_ESS * draws) is not None:
        density.progress.begin("refining the proposal")
        q, result = _refine(density, q, result, draws)

    def check(steps: int) -> Posterior:
        density.progress.begin("checking from a wider start")
        return _anneal(density, _widened(q), CHECK_CHAINS, steps, CHECK_LEAPFROGS)

    # A refined mixture can fit the bulk closely and still miss a tail.
    poor_weights = partial(verdict.poor_weights, strict=is_hard)
    doubt = poor_weights(result, GOOD_ESS * draws)
    doubt = doubt or verdict.disagreement(density, result, check(CHECK_STEPS))
    steps = 0
    several, funnel = verdict.several_modes(modes), verdict.funnel(density, result, peak, is_hard)
    if several or funnel:  # longer annealing reaches neither another mode nor a funnel's neck
        most_steps = min(most_steps, FIRST_STEPS)
    while doubt and steps < most_steps:
        steps = min(most_steps, max(FIRST_STEPS, 4 * steps))
        density.progress.begin(f"annealing in {steps} steps")
        result = _anneal(density, q, math.ceil(CHAINS * draws), steps, LEAPFROGS)
        is_last = steps == most_steps
        doubt = None if is_last else poor_weights(result, GOOD_ANNEALED_ESS * draws)
        doubt = doubt or verdict.disagreement(density, result, check(steps))
    funnel = funnel or verdict.funnel(density, result, peak, is_hard)
    return result, tuple(filter(None, [funnel, several, poor_weights(result), doubt]))


def _weigh(density: FreeDensity, q: ProposalMixture, draws: int) -> Posterior:
    free = q.rsample((draws,))
    log_weights = (density(free) - q.log_prob(free)).nan_to_num(-math.inf, None, -math.inf)
    if log_weights.isneginf().all():
        raise ValueError(
            "log_joint was NaN or infinite at every draw near its peak. Declare its bounds as the "
            "latents' supports. A constraint such as a fixed sum needs a support such as simplex."
        )
    return Posterior(free, log_weights)


def _refine(
    density: FreeDensity, base: ProposalMixture, result: Posterior, draws: int
) -> tuple[ProposalMixture, Posterior]:
    """Fit a mixture to the draws again and again, then draw from it until the weights are good."""
    q, rounds, log_densities = base, [result], []
    for _ in range(REFINEMENTS):
        log_densities.append(rounds[-1].log_weights + q.log_prob(rounds[-1].particles))
        recent = _pooled(rounds[-POOLED_ROUNDS:]), torch.cat(log_densities[-POOLED_ROUNDS:])
        if (better := refined(base, q, *recent)) is None:
            break
        rounds.append(_weigh(density, q := better, draws))
        if rounds[-1].ess > EVEN_ESS * draws and not verdict.poor_weights(rounds[-1]):
            break
    batches = rounds[-1:]
    while (
        verdict.poor_weights(result := _pooled(batches), 2 * GOOD_ESS * draws)
        and len(batches) < MOST_BATCHES
    ):
        batches.append(_weigh(density, q, draws))
    return q, result


def _pooled(runs: list[Posterior]) -> Posterior:
    return Posterior(
        torch.cat([run.particles for run in runs]), torch.cat([run.log_weights for run in runs])
    )


def _widened(q: ProposalMixture) -> ProposalMixture:
    """q's Student-t parts, widened."""
    parts = [part for part in q.parts if isinstance(part, StudentT)]
    factor = widening(len(parts[0].loc))
    shares = q.shares[: len(parts)]
    return ProposalMixture(
        [StudentT(p.loc, factor * p.scale, p.df) for p in parts], shares / shares.sum()
    )


@dataclass
class _Whitened:
    """q in the units of `frame`, in which Hamiltonian moves need no dense mass matrix."""

    q: ProposalMixture
    frame: StudentT

    def rsample(self, sample_shape: Sequence[int]) -> Tensor:
        return self.frame.whiten(self.q.rsample(sample_shape))

    def log_prob(self, white: Tensor) -> Tensor:
        return self.q.log_prob(self.frame.colour(white))


def _anneal(
    density: FreeDensity, q: ProposalMixture, K: int, steps: int, leapfrogs: int
) -> Posterior:
    """Independent annealed chains, so that the weights' ESS and standard errors keep their meaning.

    Both densities leave out the whitening's Jacobian, which would cancel in the weights.
    """
    frame = q.parts[0]
    chains = anneal_briefly(
        lambda white: density(frame.colour(white)), _Whitened(q, frame), K, steps, leapfrogs
    )
    log_weights = chains.log_weights.nan_to_num(-math.inf, None, -math.inf)
    return Posterior(frame.colour(chains.particles), log_weights)
