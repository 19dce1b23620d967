"""Many chains of Hamiltonian Monte Carlo, which move together and tune each other.

They share the number of leapfrog steps, so that none waits for another (Hoffman et al. 2021).
That number is the one that moves the slowest coordinate furthest for each gradient.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from aisle.inference.automatic.density import FreeDensity
from aisle.inference.automatic.metric import fitted_metric, rough_metric
from aisle.inference.hamiltonian import (
    FIRST_STEP,
    LARGEST_STEP,
    STEP_RATE,
    TARGET_ACCEPTANCE,
    trajectory,
)

FIRST_LEAPFROGS, MOST_LEAPFROGS = 8, 512
DIVERGENT_NATS = 50.0  # of error in a trajectory's energy


class Draw(NamedTuple):
    """Where the chains are after a move. Stacked, each part has the axes (chains, n, ...)."""

    at: Tensor
    height: Tensor
    slope: Tensor
    has_diverged: Tensor


def stacked(draws: list[Draw]) -> Draw:
    return Draw(*(torch.stack(parts, 1) for parts in zip(*draws, strict=True)))


class Chains:
    """Chains from ordinary starts. `draws` holds those of the latest stage."""

    def __init__(self, density: FreeDensity, count: int, scouts: int = 0) -> None:
        self.density, at = density, density.usable_starts(count, near=True)
        self.metric = rough_metric(at, torch.zeros_like(at))
        # A few start further out, where another mode may claim them.
        further = at.where(~density.layout.is_real, at + 9 * (at - at.mean(0)))[:scouts]
        at[: len(further)] = further.where(density(further).isfinite()[:, None], at[:scouts])
        self.step = at.new_full((count,), FIRST_STEP)
        self.leapfrogs, self.acceptance = FIRST_LEAPFROGS, TARGET_ACCEPTANCE
        self.start_at(at[torch.arange(count) % len(at)])

    def start_at(self, at: Tensor) -> None:
        """Put the chains there, with one step size for all."""
        self.now = Draw(at, *self.density.with_slope(at), torch.zeros(len(at), dtype=torch.bool))
        self.draws = [self.now]
        self.step = self.step.median().clamp(max=LARGEST_STEP).repeat(len(at))

    def roam(self, moves: int, leapfrogs: int, adapts: bool = True) -> None:
        """Move while each chain finds a step size of its own."""
        self.draws = [self.now]
        for _ in range(moves):
            chance, *_ = self._move(leapfrogs, most_gain=math.inf)
            if adapts:
                self.step *= (2 * (chance - 0.7)).exp()
            self.draws.append(self.now)

    def approach(self) -> None:
        """Roam until the density stops rising, and then restart any chain that is lost."""
        size, heights = self.density.layout.size, [-math.inf]
        for stage in range(50):
            self.roam(8, FIRST_LEAPFROGS)
            heights.append(self.now.height.quantile(0.25).item())
            self.metric = rough_metric(*self._pooled())
            if stage >= 4 and heights[-1] < heights[-3] + math.sqrt(size):
                break
        # To hold any mass, a region this low would have to be 100 times as wide on every axis.
        is_low = self.now.height < self.now.height.median() - 5 * size - 20
        self._restart(is_low | (self.step < self.step.median() / 100))
        self.start_at(self.now.at)

    def restart_stuck(self) -> None:
        """Restart each chain that seldom moved or often diverged in the last stage, unlike most."""
        draws = stacked(self.draws)
        is_wasted = (draws.at.diff(dim=1) == 0).all(-1).double() + draws.has_diverged[:, 1:]
        self._restart(is_wasted.mean(1) > is_wasted.mean(1).median() + 0.5)

    def tune(self, moves: int) -> None:
        """Fit the metric to the last stage's draws, and then the step and the leapfrogs."""
        if len(self.draws) > 1:
            self.metric = fitted_metric(*self._pooled())
        centre, self.draws = self.now.at.median(0).values, [self.now]

        def features(at: Tensor) -> Tensor:
            return torch.cat([at - centre, (at - centre).abs()], -1)

        reach = min(MOST_LEAPFROGS, math.ceil(1.5 * self.leapfrogs) + 1)
        jumps, counts = centre.new_zeros(reach, 2 * len(centre)), centre.new_zeros(reach, 1)
        log_steps = []
        for move, leapfrogs in zip(range(moves), _lengths(reach), strict=False):
            before = features(self.now.at)
            chance, is_blocked, path = self._move(leapfrogs)
            self.draws.append(self.now)
            # A smaller step would not keep a trajectory from meeting a wall.
            excess = (chance[~is_blocked].mean() - self.acceptance).nan_to_num(-0.1)
            rate = STEP_RATE / (1 - self.acceptance) / math.sqrt(4 + move)
            self.step = (self.step * (rate * excess).clamp(min=-0.7).exp()).clamp(max=LARGEST_STEP)
            if move >= moves // 4:
                log_steps.append(self.step.log())
                for index, at in enumerate(path):
                    jumps[index] += (features(at) - before).square().mean(0)
                counts[:leapfrogs] += 1
        # A jump's mean square is 2 (1 − ρ) times the variance, and the ESS is (1 − ρ) / (1 + ρ).
        lengths = torch.arange(1, reach + 1)
        gaps = (
            (jumps / counts).cumsum(0) / lengths[:, None] / features(self._pooled()[0]).var(0) / 2
        )
        slowest = gaps.nan_to_num(0, 0, 0).amin(1).clamp(max=1)
        gains = slowest / (2 - slowest) / (lengths + 3)
        self.leapfrogs = int(lengths[gains >= 0.8 * gains[1:].max()][-1])
        self.step = torch.stack(log_steps).mean(0).exp()

    def sample(self) -> Iterator[Draw]:
        """Move for ever, with nothing tuned."""
        for leapfrogs in _lengths(self.leapfrogs):
            self._move(leapfrogs)
            yield self.now

    def _restart(self, is_lost: Tensor) -> None:
        """Put these chains where others are, with those others' history."""
        others = (~is_lost + 1e-9).multinomial(len(is_lost), True)
        source = others.where(is_lost, torch.arange(len(is_lost)))
        self.draws = [Draw(*(part[source] for part in draw)) for draw in self.draws]
        self.now = self.draws[-1]

    def _pooled(self) -> tuple[Tensor, Tensor]:
        draws = stacked(self.draws[len(self.draws) // 4 :])
        return draws.at.flatten(0, 1), draws.slope.flatten(0, 1)

    def _move(
        self, leapfrogs: int, most_gain: float = DIVERGENT_NATS
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """One trajectory. Returns the chances of acceptance, which met a wall, and the path."""
        now, metric, path, heights = self.now, self.metric, [], []

        def evaluate(white: Tensor) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
            path.append(at := now.at + metric.colour(white))
            height, slope = self.density.with_slope(at)
            heights.append(height)
            return (at, height, slope), height, metric.white_slope(slope)

        step = self.step[:, None] * (1 - 0.3 * torch.rand_like(now.at[:, :1]))
        slope = metric.white_slope(now.slope)
        end, gain = trajectory(
            evaluate, torch.zeros_like(slope), now.height, slope, step, leapfrogs
        )
        # Far out, rounding may make a false summit. The way back would be refused, so this is too.
        gain = gain.where(gain < most_gain, -math.inf)
        chance, is_blocked = gain.clamp(max=0).exp(), torch.stack(heights).isneginf().any(0)
        taken = torch.rand_like(chance) < chance
        at, height, slope = end
        self.now = Draw(
            at.where(taken[:, None], now.at),
            height.where(taken, now.height),
            slope.where(taken[:, None], now.slope),
            (gain < -DIVERGENT_NATS) & ~is_blocked,
        )
        return chance, is_blocked, path


def _lengths(most: int) -> Iterator[int]:
    """Numbers from 1 to `most`, which the golden ratio spreads evenly."""
    share = 1.0
    while True:
        yield max(1, math.ceil(share * most))
        share = (share + (math.sqrt(5) - 1) / 2) % 1
