"""Stochastic volatility, with its own three parameters for each series."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from aisle.data.dataset import DataSummary
from aisle.inference.devices import in_float64

Series = tuple[Tensor, Tensor]  # the values, and each series' index

FEWEST_POINTS, MOST_POINTS = 401, 2001
GRID_WIDTH, WIDEST_GRID = 7.0, 28.0  # in stationary standard deviations
NEGLIGIBLE = 1e-6  # probability at the grid's ends
# The largest stationary sd of z. A broken peg has about 7, and beyond 30 the densities overflow.
LARGEST_SPREAD = 20.0


class _WithDynamics(tuple[Tensor, Tensor]):
    """Series that carry their dynamics through the steps of one filter."""

    dynamics: tuple[Tensor, Tensor, Tensor, Tensor]


class _Filtered(NamedTuple):
    total: Tensor  # the log-likelihood
    grid: Tensor
    moves: Tensor  # the probability of going from the row's point to the column's
    beliefs: list[Tensor]  # each step's probabilities, given the series up to then


class Volatility(nn.Module):
    """x_t ~ N(0, exp z_t), where z is a stationary AR(1) with a mean, a persistence and a noise."""

    data_source = "series"

    def __init__(self, data: DataSummary) -> None:
        super().__init__()
        self.names, self.dates, self.date_steps = data.names, data.dates, data.date_steps
        self.mean = nn.Parameter((data.mean**2 + data.std**2).log())
        self.atanh_persistence = nn.Parameter(torch.full_like(data.mean, 1.0))
        self.log_spread = nn.Parameter(torch.full_like(data.mean, -0.3))  # z's stationary sd

    def dynamics(self, series: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean, persistence, noise and stationary standard deviation of these series."""
        angle, spread = self.atanh_persistence[series], self.log_spread[series].exp()
        return self.mean[series], angle.tanh(), spread / angle.cosh(), spread

    def with_step_constants(self, x: Series) -> _WithDynamics:
        """x with its dynamics, which are the same at every step."""
        if not isinstance(x, _WithDynamics):
            lost, parts = self.has_run_away(x), self.dynamics(x[1])
            x = _WithDynamics(self._observed(x))
            mean, persistence, noise, spread = (part.detach().where(lost, part) for part in parts)
            x.dynamics = mean, persistence, noise, spread
        return x

    def has_run_away(self, x: Series) -> Tensor:
        """Which series have left for the infinite likelihood that a value of exactly 0 offers.

        Such a series counts as missing from then on, and has no gradient to bring it back.
        """
        return (self.log_spread[x[1]] > math.log(LARGEST_SPREAD)) & (x[0] == 0).any(-1)

    def without_maximum(self, x: Series) -> list[str]:
        """A sentence for each series that has run away. It raises if no other is left."""
        lost = self.has_run_away(x)
        reasons = [
            f"The series {self.names[series]!r} has no maximum of its likelihood, as "
            f"{(values == 0).sum():,} of its {(~values.isnan()).sum():,} values are exactly 0. "
            "Fit it over longer intervals or with more digits, or add it to data.exclude."
            for values, series in zip(x[0][lost], x[1][lost], strict=True)
        ]
        if len(reasons) == len(self.mean):
            raise FloatingPointError(" ".join(reasons))
        return [
            f"{reason} Its results are blank, and it adds 0 to the scores." for reason in reasons
        ]

    def _observed(self, x: Series) -> Series:
        return x[0].masked_fill(self.has_run_away(x)[..., None], math.nan), x[1]

    def transition(self, t: int, z: Tensor | None, x: Series) -> Distribution:
        mean, persistence, noise, spread = self.with_step_constants(x).dynamics
        if z is None:
            return Normal(mean, spread, validate_args=False)
        return Normal(torch.lerp(mean, z, persistence), noise, validate_args=False)

    def log_likelihood(self, t: int, z: Tensor, x: Series) -> Tensor:
        return _log_density(self.with_step_constants(x)[0][:, t], z)

    def exact_log_likelihood(self, x: Series) -> Tensor:
        """Each series' log-likelihood, by quadrature."""
        each = zip(*self._observed(x), strict=True)
        return torch.stack([self._filter(*series).total for series in each])

    def metrics(self, proposal: Any, x: Series) -> dict[str, Tensor]:
        return {"exact_log_likelihood": self.exact_log_likelihood(x).mean()}

    def tables(self, proposal: Any, x: Series) -> dict[str, dict[str, Any]]:
        lost = self.has_run_away(x)
        mean, persistence, noise, _ = (p.masked_fill(lost, math.nan) for p in self.dynamics(x[1]))
        totals, filtered, smoothed = zip(*map(self._volatilities, *x), strict=True)
        fitted = {"mean": mean, "persistence": persistence, "noise": noise}
        return {
            "series": {"series": self.names, **fitted, "log_likelihood": torch.stack(totals)},
            "volatility": self._by_date(filtered),
            "smoothed_volatility": self._by_date(smoothed),
        }

    def _by_date(self, paths: tuple[Tensor, ...]) -> dict[str, Any]:
        """A column for each series, with a row for each of the file's dates if it has any."""
        if not (self.date_steps or len(self.dates) == len(paths[0])):
            return dict(zip(self.names, paths, strict=True))
        dated = [step for step, date in enumerate(self.dates) if date]
        table: dict[str, Any] = {
            "date_" if "date" in self.names else "date": [self.dates[i] for i in dated]
        }
        for name, path, own in zip(
            self.names, paths, self.date_steps or [dated] * len(paths), strict=True
        ):
            steps = torch.tensor(own, device=path.device)
            table[name] = path[steps].masked_fill(steps < 0, math.nan)
        return table

    def _volatilities(self, values: Tensor, series: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """One series' log-likelihood, and each step's filtered and smoothed sd."""
        if self.has_run_away((values, series)):
            blank = torch.full_like(in_float64(values), math.nan)
            return blank[0], blank, blank
        total, grid, moves, beliefs = self._filter(values, series)
        filtered, smoothed = (
            torch.stack([belief @ grid.exp() for belief in path]).sqrt()
            for path in (beliefs, _smooth(beliefs, moves))
        )
        return total, filtered, smoothed

    def _filter(self, values: Tensor, series: Tensor, width: float = GRID_WIDTH) -> _Filtered:
        """Filter one series on a grid."""
        mean, persistence, noise, spread = map(in_float64, self.dynamics(series))
        # A persistent series takes small steps, which the grid must resolve.
        points = (2 * width * spread / noise).nan_to_num()
        points = points.clamp(FEWEST_POINTS * width / GRID_WIDTH, MOST_POINTS)
        unit = torch.linspace(-width, width, int(points)).to(mean)
        moves = (-0.5 * ((unit - persistence * unit[:, None]) * spread / noise) ** 2).softmax(1)
        grid, belief = mean + spread * unit, (-0.5 * unit**2).softmax(0)
        total, beliefs = mean.new_zeros(()), []
        for value in in_float64(values):
            joint = belief.log() + _log_density(value, grid)
            total, belief = total + joint.logsumexp(0), joint.softmax(0)
            if width < WIDEST_GRID and belief[0] + belief[-1] > NEGLIGIBLE:  # an extreme value
                return self._filter(values, series, 2 * width)
            beliefs.append(belief)
            belief = belief @ moves
        return _Filtered(total, grid, moves, beliefs)


def _smooth(beliefs: list[Tensor], moves: Tensor) -> list[Tensor]:
    """Each step's probabilities given the whole series, from those given its past."""
    smoothed = [beliefs[-1]]
    for belief in reversed(beliefs[:-1]):
        predicted = (belief @ moves).clamp(min=torch.finfo(belief.dtype).tiny)
        joint = belief * (moves @ (smoothed[-1] / predicted))
        smoothed.append(joint / joint.sum())
    return smoothed[::-1]


def _log_density(value: Tensor, z: Tensor) -> Tensor:
    """log N(value; 0, exp z), or 0 where the value is missing."""
    square = value.nan_to_num(0) ** 2
    precision = (z * -(square > 0).to(z.dtype)).exp()  # or else 0 × ∞, where z is very low
    density = -0.5 * (math.log(2 * math.pi) + z + square * precision)
    return density * ~value.isnan()
