"""Markov moves that leave γ^b q^(1 − b) invariant, and tune themselves on pilot chains.

Only the pilot chains set the step sizes. Given their history, every other chain's moves are fixed
in advance, which keeps its weight unbiased.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from aisle.inference import guards
from aisle.inference.annealing.states import Coordinates, Space
from aisle.inference.hamiltonian import (
    FIRST_STEP,
    LARGEST_STEP,
    STEP_RATE,
    TARGET_ACCEPTANCE,
    trajectory,
)
from aisle.inference.latents import align_left
from aisle.inference.proposals.stratified import weighing_density
from aisle.inference.protocols import LogJoint

SCALE_RATE = 0.3


class Point(NamedTuple):
    """Where the chains are, and the densities there, each of shape (K, *batch)."""

    at: Coordinates
    log_q: Tensor
    log_gamma: Tensor
    log_det: Tensor | float

    def log_density(self, b: float) -> Tensor:
        """The log of γ^b q^(1 − b), as a density of the coordinates."""
        return b * self.log_gamma + (1 - b) * self.log_q + self.log_det


class Chains:
    """K chains for each observation. Those whose numbers are in `pilots` tune the moves."""

    def __init__(self, log_joint: LogJoint, space: Space, pilots: Tensor, leapfrogs: int) -> None:
        self.log_joint, self.space, self.pilots, self.leapfrogs = (
            log_joint,
            space,
            pilots,
            leapfrogs,
        )
        self.point = self.evaluate(space.start)
        position, self.next_site = space.start.position, 0
        self.step = position.new_full(position.shape[1:-1], FIRST_STEP)
        self.log_scale = torch.zeros_like(position[0])
        self.scale_rate = 1.0  # the first estimate is taken whole

    def evaluate(self, at: Coordinates) -> Point:
        z, log_det = self.space.latents(at)
        log_q = weighing_density(self.space.q)(z)
        return Point(at, log_q, guards.joint_density(self.log_joint, z, log_q)[0], log_det)

    def move(self, b: float) -> None:
        """Take one Hamiltonian trajectory, and update the next few discrete sites."""
        if self.space.shapes:
            self._hamiltonian(b)
        # A site's update has no backward pass, and so costs half a leapfrog step.
        for _ in range(min(len(self.space.counts), 2 * self.leapfrogs)):
            self._update_site(self.next_site, b)
            self.next_site = (self.next_site + 1) % len(self.space.counts)

    def _hamiltonian(self, b: float) -> None:
        """Follow a leapfrog trajectory from fresh momenta, and accept or reject its end."""
        position, before = self.point.at.position, self.point.log_density(b)
        is_usable = before.isfinite()
        *_, slope = self._with_slope(position, b)
        self._learn_scales(position, slope, is_usable)
        jitter = 0.5 + torch.rand_like(position[..., :1])
        step = jitter * self.step[..., None] * self.log_scale.exp()
        evaluate = partial(self._with_slope, b=b)
        proposed, gain = trajectory(evaluate, position, before, slope, step, self.leapfrogs)
        chance = gain.clamp(max=0).exp()
        self._accept(proposed, chance)
        self._learn_step(chance, is_usable)

    def _with_slope(self, position: Tensor, b: float) -> tuple[Point, Tensor, Tensor]:
        """The point at this position, its log-density, and the gradient, or 0 where it has none."""
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            point = self.evaluate(Coordinates(position, self.point.at.sites))
            if not (value := point.log_density(b)).requires_grad:  # a flat density
                return point, value, torch.zeros_like(position)
            (slope,) = torch.autograd.grad(value.sum(), position, materialize_grads=True)
        return point, value, slope.nan_to_num(0, 0, 0)

    def _update_site(self, site: int, b: float) -> None:
        """Propose another value, and accept it by Barker's rule: for two values, a Gibbs move."""
        sites, count = self.point.at.sites.clone(), self.space.counts[site]
        shift = torch.randint_like(sites[..., site], 1, max(count, 2))
        sites[..., site] = (sites[..., site] + shift) % count
        proposed = self.evaluate(self.point.at._replace(sites=sites))
        self._accept(proposed, (proposed.log_density(b) - self.point.log_density(b)).sigmoid())

    def _accept(self, proposed: Point, chance: Tensor) -> None:
        accepted = torch.rand_like(chance) < chance  # never where the chance is NaN

        def pick(new: Tensor | float, old: Tensor | float) -> Tensor | float:
            if not isinstance(new, Tensor):
                return new
            return torch.where(align_left(accepted, new), new, old)

        at = Coordinates._make(map(pick, proposed.at, self.point.at))
        self.point = Point._make([at, *map(pick, proposed[1:], self.point[1:])])

    def _learn_step(self, chance: Tensor, usable: Tensor) -> None:
        excess = self._pilots_mean(chance - TARGET_ACCEPTANCE, usable).nan_to_num(0)
        self.step = (self.step * (STEP_RATE * excess).exp()).clamp(max=LARGEST_STEP).to(self.step)

    def _learn_scales(self, position: Tensor, slope: Tensor, usable: Tensor) -> None:
        """Move each scale toward √(sd(position) / sd(slope)) over the pilots.

        For a Gaussian that is its standard deviation, however far off the pilots are.
        """

        def log_variance(values: Tensor) -> Tensor:
            deviations = values - self._pilots_mean(values, usable)
            return self._pilots_mean(deviations.square(), usable).log()

        change = (log_variance(position) - log_variance(slope)) / 4 - self.log_scale
        self.log_scale = self.log_scale + self.scale_rate * change.nan_to_num(0, 0, 0)
        self.scale_rate = SCALE_RATE

    def _pilots_mean(self, values: Tensor, usable: Tensor) -> Tensor:
        """The mean over each observation's usable pilot chains, or NaN if it has none."""
        values = values[self.pilots]
        return torch.where(align_left(usable[self.pilots], values), values, math.nan).nanmean(0)
