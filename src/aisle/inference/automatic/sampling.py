"""Warm the chains up, and keep their draws until the verdict is clean or the budget is spent."""

import math
from itertools import islice

from torch import Tensor

from aisle.inference.automatic import verdict
from aisle.inference.automatic.bridge import bridge_sample, fitted_gaussian
from aisle.inference.automatic.chains import Chains, Draw, stacked
from aisle.inference.automatic.density import FreeDensity
from aisle.inference.posterior.convergence import Convergence, diagnose
from aisle.inference.posterior.result import Posterior
from aisle.inference.posterior.sampled import Sampled

MOST_GRADIENTS = 100_000
ACCEPTANCES = (0.93, 0.98)  # to aim at in turn, while trajectories diverge


class Sampling:
    """Chains whose draws are thinned so that they never hold more than `draws`."""

    def __init__(self, density: FreeDensity, draws: int, seconds: float | None) -> None:
        self.density, self.draws = density, draws
        self.most_gradients = math.inf if seconds else MOST_GRADIENTS
        # Where a call's fixed cost outweighs its arithmetic, more chains come almost free.
        count = max(4, min(750 // math.isqrt(density.cost), draws // 150, 128))
        self.chains = Chains(density, count, scouts=count // 4)
        density.refuse_mixing(self.chains.now.at)
        self.count, self.acceptances, self.is_warm = count, list(ACCEPTANCES), False
        self.kept: list[Draw] = []
        self.moves, self.every, self.divergences = 0, 1, 0
        self._judged: tuple[int, Convergence] | None = None

    def run(self, briefly: bool = False) -> Posterior:
        """Go on from where the chains are. `briefly` gives up on chains that are far apart."""
        progress, chains = self.density.progress, self.chains
        last, longer = progress.calls + self.most_gradients, max(1, 12 // self.count)
        if not self.is_warm:
            progress.begin("warming up")
            chains.approach()
            for moves in (16, 24, 36, 54):
                chains.tune(longer * moves)
                chains.restart_stuck()
            self.is_warm = True
        wanted, refits = self.moves + 50 * longer, 2
        while True:
            progress.begin("sampling")
            self._sample(wanted, last)
            found = self._diagnose()
            diverges = verdict.diverges(self.divergences, self.count * self.moves)
            is_apart = not found.r_hat.nan_to_num(1).max() < 1 + 20 / self.moves
            if self.moves <= 50 * longer and self._improper():
                return self.result()
            if progress.calls >= last or (briefly and self.is_split and not refits):
                return self.result()
            is_early = progress.calls + 3 * self.moves * chains.leapfrogs < last
            if is_early and diverges and self.acceptances:
                chains.acceptance = self.acceptances.pop(0)
            elif is_early and is_apart and refits:
                refits -= 1
            else:
                growth = verdict.shortfall(found, self.draws, self.count * self.moves, diverges)
                if growth <= 1:
                    return self.result()
                wanted = math.ceil(self.moves * min(3, 0.2 + growth))
                continue
            progress.begin("tuning again")
            chains.draws = self.kept
            chains.tune(40 * longer)
            self.kept, self.moves, self.every, self.divergences = [], 0, 1, 0
            self._judged, wanted = None, 100 * longer

    def result(self, is_hurried: bool = False) -> Posterior:
        """The draws so far, with their evidence and the verdict on them."""
        density, draws = self.density, stacked(self.kept or self.chains.draws)
        density.progress.begin("estimating the evidence")
        found = self._diagnose() if self.kept else diagnose(self._latents(draws), self.count)
        most = density.affordable(*((1000, 200) if is_hurried else (self.draws, 2000)))
        evidence = bridge_sample(density, draws.at, draws.height, most)
        free = draws.at.flatten(0, 1)
        doubts = verdict.of_chains(density, found, self.divergences, self.count * self.moves)
        if not self.kept:
            doubts = (verdict.STOPPED,)
        elif not is_hurried:
            improper = self._improper()
            doubts = (improper,) if improper else doubts
        return Sampled(
            free,
            evidence.log_evidence.nan_to_num(0, 0, 0).repeat(len(free)),
            doubts or evidence.warnings,
            chains=self.count,
            divergences=self.divergences,
            least_ess=found.ess_bulk.nan_to_num(math.inf).min().item() if self.kept else math.nan,
            evidence=(evidence.log_evidence.item(), evidence.log_evidence_se.item()),
        )

    @property
    def is_split(self) -> bool:
        """Whether the chains are in different places, as in separate modes."""
        return bool((self._diagnose().r_hat > 1.1).any())

    def _sample(self, wanted: int, last_call: float) -> None:
        for draw in islice(self.chains.sample(), wanted - self.moves):
            self.moves += 1
            self.divergences += int(draw.has_diverged.sum())
            if self.moves % self.every == 0:
                self.kept.append(draw)
            if len(self.kept) > max(self.draws, 2000) // self.count:
                self.kept, self.every = self.kept[1::2], 2 * self.every
            if self.density.progress.calls >= last_call:
                return

    def _diagnose(self) -> Convergence:
        """The latents' diagnostics. An sd's error counts only for a latent without constraints.

        A positive one, such as a horseshoe's scale, often has no sd, however many the draws.
        """
        if self._judged is None or self._judged[0] != self.moves:
            draws = stacked(self.kept)
            found = diagnose(self._latents(draws), self.count)
            sd_error = found.sd_error.where(self.density.is_unbounded, 0)
            self._judged = self.moves, found._replace(sd_error=sd_error)
        return self._judged[1]

    def _improper(self) -> str | None:
        free = stacked(self.kept).at.flatten(0, 1)
        return verdict.improper(
            self.density, fitted_gaussian(free), Posterior(free, 0 * free[:, 0])
        )

    def _latents(self, draws: Draw) -> Tensor:
        return self.density.flat_latents(draws.at.flatten(0, 1))
