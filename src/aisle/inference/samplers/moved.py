"""Samplers whose particles have been moved from the proposal toward the posterior.

Such particles are no function of q's noise, so they give only Σ v ∇ log γ and Σ v ∇ log q.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from aisle.inference import guards
from aisle.inference.annealing.anneal import PILOTS, anneal_briefly
from aisle.inference.checks import MOST_LEAPFROGS, MOST_NUMBERS, MOST_STEPS, check_count
from aisle.inference.estimators.base import Estimator, ImpossiblePairing
from aisle.inference.estimators.table import find_valid
from aisle.inference.latents import Latents, align_left, detached, map_tensors, tensors_in
from aisle.inference.proposals.stratified import Stratified
from aisle.inference.protocols import LogJoint, Proposal
from aisle.inference.samplers.independent import INDEPENDENT
from aisle.inference.sampling import Particles, Sampler
from aisle.inference.weights import Weights, log_mean


class Moved(Sampler):
    draws_from_proposal = False

    def check(self, estimator: Estimator, K: int, regularised: bool) -> None:
        complaint = "needs draws from the proposal, and retained or annealed particles are not"
        find_valid(estimator, "moved", complaint)
        if regularised:
            raise ImpossiblePairing(
                "Retained and annealed particles stand in for the posterior only with their own "
                "weights. Use standard weights."
            )

    def _start(self, log_joint: LogJoint, q: Proposal, K: int, estimator: Estimator) -> Particles:
        if isinstance(q, Stratified):
            raise ImpossiblePairing(
                "A retained or annealed particle may leave its stratum. Use Layered in place of "
                "Stratified, or leave out the sampler."
            )
        drawn = INDEPENDENT.draw(log_joint, q, K, estimator)
        return drawn._replace(z=detached(drawn.z))


@dataclass(frozen=True)
class Annealed(Moved):
    """Moves the draws by a few steps of `anneal`, and uses its weights (Midgley et al. 2023).

    Args:
        steps: the number of densities between q and the posterior.
        leapfrogs: the gradients in each step's Hamiltonian move.

    Example:
        >>> from aisle import estimate
        >>> q = torch.distributions.Normal(torch.zeros(3), 1.0)
        >>> result = estimate(lambda z: -(z**2), q, K=8, estimator="rws", sampler=Annealed(steps=4))
        >>> result.particles.shape
        torch.Size([8, 3])
    """

    steps: int = 4
    leapfrogs: int = 2

    def __post_init__(self) -> None:
        check_count("steps", self.steps, MOST_STEPS)
        check_count("leapfrogs", self.leapfrogs, MOST_LEAPFROGS)

    def cost(self, K: Any) -> Any:
        # Four further chains tune the moves, and the check of the density takes two passes.
        return K + (K + PILOTS) * (1 + self.steps * (self.leapfrogs + 1)) + 2 * K

    def draw(self, log_joint: LogJoint, q: Proposal, K: int, estimator: Estimator) -> Particles:
        start = self._start(log_joint, q, K, estimator)  # for the guards; the chains draw anew
        _refuse_noise(log_joint, q, K)
        chains = anneal_briefly(log_joint, q, K, self.steps, self.leapfrogs, PILOTS)
        torch.clear_autocast_cache()  # it may hold weights that were cast without a gradient
        return Particles(chains.particles, start.spoil, chains.log_weights)


class Retained(nn.Module):
    """Keeps a particle for each of N rows, as in Markovian score climbing (Naesseth et al. 2020).

    Call it with a batch's row numbers, and give the result to `estimate` as its sampler. The row's
    kept particle is then one of the K, and the next to keep is drawn by their weights. After some
    visits to each row, `rws` is unbiased at any K from 2. A row's data must be the same at every
    visit. `log_evidence` comes from the other K − 1 particles. `state_dict` holds the kept ones.

    Example:
        >>> from aisle import estimate
        >>> kept, rows = Retained(100), torch.tensor([5, 17, 42])
        >>> q = torch.distributions.Normal(torch.zeros(3), 1.0)
        >>> first = estimate(lambda z: -(z**2), q, K=4, estimator="rws", sampler=kept(rows))
        >>> second = estimate(lambda z: -(z**2), q, K=4, estimator="rws", sampler=kept(rows))
        >>> (first.particles == second.particles[0]).any(0)
        tensor([True, True, True])
    """

    def __init__(self, N: int) -> None:
        super().__init__()
        check_count("N", N, MOST_NUMBERS)
        self.N = N
        # Whether each row has a particle, and then each of its tensors. The first visit sizes them.
        self._kept: list[Tensor] = []

    def forward(self, rows: Any) -> Sampler:
        """The sampler for a batch whose first axis has these row numbers."""
        rows = torch.as_tensor(rows)
        if rows.ndim != 1 or rows.is_floating_point() or rows.dtype == torch.bool:
            raise TypeError("rows must list the batch's row numbers, as in torch.arange(N).")
        if not ((rows >= 0) & (rows < self.N)).all():
            raise ValueError(f"Row numbers must be from 0 to {self.N - 1}, since N is {self.N}.")
        return _Visit(self, rows.long())

    def get_extra_state(self) -> list[Tensor]:
        return self._kept

    def set_extra_state(self, state: list[Tensor]) -> None:
        self._kept = [part.clone() for part in state]


@dataclass(frozen=True)
class _Visit(Moved):
    """Conditional importance sampling, in which the first particle is the kept one."""

    memory: Retained
    rows: Tensor

    def check(self, estimator: Estimator, K: int, regularised: bool) -> None:
        super().check(estimator, K, regularised)
        if K < 2:
            raise ImpossiblePairing("A retained particle is one of the K, so K must be 2 or more.")

    def draw(self, log_joint: LogJoint, q: Proposal, K: int, estimator: Estimator) -> Particles:
        drawn = self._start(log_joint, q, K, estimator)
        fresh = tensors_in(drawn.z)
        self._check_shapes(fresh)
        if not self.memory._kept:
            _refuse_noise(log_joint, q, K)
            return drawn
        self.memory._kept = [part.to(fresh[0].device) for part in self.memory._kept]
        is_kept, *kept = (part[self.rows.to(part.device)] for part in self.memory._kept)
        joined = iter(
            torch.cat([torch.where(align_left(is_kept, old), old.to(new), new[:1]), new[1:]])
            for old, new in zip(kept, fresh, strict=True)
        )
        return drawn._replace(z=map_tensors(lambda _: next(joined), drawn.z))

    def conclude(self, z: Latents, weights: Weights) -> Tensor:
        if weights.log.ndim < 2:
            raise ValueError("Retained needs a batch of rows. Give the proposal a batch axis.")
        # A race of exponentials picks by the weights, and no invalid weight can stop a GPU.
        race = weights.log_normalised - torch.empty_like(weights.log).exponential_().log()
        best, winner = race.max(0, keepdim=True)
        parts = tensors_in(z)
        chosen = [part.take_along_dim(align_left(winner, part), 0)[0] for part in parts]
        self._keep([best[0].isfinite(), *chosen])
        return log_mean(weights.log[1:])

    def _keep(self, parts: list[Tensor]) -> None:
        memory, rows = self.memory, self.rows.to(parts[0].device)
        if not memory._kept:
            with torch.inference_mode(False):
                memory._kept = [part.new_zeros(memory.N, *part.shape[1:]) for part in parts]
        # A row may come twice in a batch, and all its tensors must be from one of those places.
        rows, which = rows.unique(return_inverse=True)
        places = torch.arange(len(which), device=rows.device)
        last = torch.zeros_like(rows).scatter_reduce(0, which, places, "amax")
        for store, part in zip(memory._kept, parts, strict=True):
            store[rows] = part[last].to(store)

    def _check_shapes(self, fresh: list[Tensor]) -> None:
        if any(part.shape[1:2] != self.rows.shape for part in fresh):
            raise ValueError(
                f"There are {len(self.rows)} row numbers, but the proposal drew shape "
                f"{tuple(fresh[0].shape)}. Give one number for each row of the batch."
            )
        kept = [part.shape[1:] for part in self.memory._kept[1:]]
        if kept and kept != [part.shape[2:] for part in fresh]:
            raise ValueError("Retained holds latents of another shape. Give each model its own.")


def _refuse_noise(log_joint: LogJoint, q: Proposal, K: int) -> None:
    if guards.particles_interact(log_joint, q, K, with_noise=True):
        raise ImpossiblePairing(
            "log_joint gave two values for one z, as dropout does, so a retained or annealed "
            "particle has no true weight. Take out that noise, or leave out the sampler."
        )
