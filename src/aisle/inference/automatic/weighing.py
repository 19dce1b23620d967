"""The fast path: fit a proposal to each summit, and weigh its draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from aisle.inference.annealing.anneal import anneal_briefly
from aisle.inference.automatic import verdict
from aisle.inference.automatic.adapt import ProposalMixture, fit_flow, fit_modes
from aisle.inference.automatic.density import FreeDensity
from aisle.inference.automatic.starts import find_candidates
from aisle.inference.posterior.convergence import ROUGH_SD
from aisle.inference.posterior.result import Posterior
from aisle.inference.posterior.weighted import moments
from aisle.inference.proposals.auto import AutoProposal, StudentT, default_df

GOOD_ESS = 0.1  # as a share of the draws


class Weighing:
    """Importance sampling, with what it learns on the way.

    Attributes:
        result: the latest weighted draws.
        is_good: whether their weights and their tails give no cause for doubt.
        failing: the warning that log_joint raises errors near the mass, if it does.
        improper: the warning that the density does not fall off around q, if it does not.
    """

    q: ProposalMixture

    def __init__(self, density: FreeDensity, proposal: nn.Module | None, draws: int) -> None:
        self.density, self.proposal, self.draws = density, proposal, draws
        self.result: Posterior | None = None
        self.modes, self.is_good = 1, False
        self.failing: str | None = None
        self.improper: str | None = None

    def run(self) -> Posterior:
        density = self.density
        self._fit()
        density.progress.begin("weighing draws")
        before = density.failures
        self.result = result = self._weigh()
        self.failing = verdict.failing(density, (density.failures - before) / self.draws)
        self.improper = verdict.improper(density, self.q.parts[0], result)
        if self.failing or self.improper or result.ess < GOOD_ESS * self.draws:
            return result
        if result.verdict():  # as when a tail of the posterior is heavier than q's
            parts = [StudentT(p.loc, p.scale, 3.0) for p in self.q.parts if isinstance(p, StudentT)]
            shares = torch.cat([self.q.shares, self.q.shares[: len(parts)]])
            self.q = ProposalMixture(self.q.parts + parts, shares / shares.sum())
            self.result = result = self._weigh()
        # Where an sd rests on a few draws, the tail beyond them may hold much more.
        *_, sd, sd_error = moments(density.flat_latents(result.particles), result.log_weights)
        has_tails = (sd_error > ROUGH_SD / 2 * sd * math.sqrt(max(1, 20_000 / self.draws))).any()
        is_funnel = self.modes == 1 and verdict.is_funnel(density, result)
        self.is_good = not (result.verdict() or has_tails or is_funnel)
        return result

    def anneal(self, steps: int) -> Posterior:
        """Independent annealed chains, whose weights give each mode its share.

        Both densities leave out the whitening's Jacobian, which would cancel in the weights.
        """
        self.density.progress.begin("annealing")
        frame, count = self.q.parts[0], math.ceil(1.5 * GOOD_ESS * self.draws)
        chains = anneal_briefly(
            lambda white: self.density(frame.colour(white)),
            _Whitened(self.q, frame),
            count,
            steps,
            3,
        )
        log_weights = chains.log_weights.nan_to_num(-math.inf, None, -math.inf)
        return Posterior(frame.colour(chains.particles), log_weights)

    def _fit(self) -> None:
        density, proposal = self.density, self.proposal
        df, diagonal = default_df(density.layout.size), False
        if isinstance(proposal, AutoProposal):
            df, diagonal, proposal = proposal.df, proposal.covariance == "diagonal", None
        density.progress.begin("finding a start")
        candidates = find_candidates(density, df)
        density.progress.begin("fitting the proposal")
        self.q, self.modes = fit_modes(density, candidates, diagonal)
        if proposal is not None:
            self.q = fit_flow(density, proposal, self.q)

    def _weigh(self) -> Posterior:
        free = self.q.rsample((self.draws,))
        log_weights = self.density(free) - self.q.log_prob(free)
        log_weights = log_weights.nan_to_num(-math.inf, None, -math.inf)
        if log_weights.isneginf().all():
            raise ValueError(
                "log_joint was NaN or infinite at every draw near its peak. Declare its bounds as "
                "the latents' supports. A constraint such as a fixed sum needs one such as simplex."
            )
        return Posterior(free, log_weights)


@dataclass
class _Whitened:
    """q in the units of `frame`, in which Hamiltonian moves need no dense mass matrix."""

    q: ProposalMixture
    frame: StudentT

    def rsample(self, sample_shape: Sequence[int]) -> Tensor:
        return self.frame.whiten(self.q.rsample(sample_shape))

    def log_prob(self, white: Tensor) -> Tensor:
        return self.q.log_prob(self.frame.colour(white))
