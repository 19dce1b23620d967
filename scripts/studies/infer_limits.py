"""Try `aisle.infer` with its defaults on hard densities whose answers are known."""

import math
import time
import warnings
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Gamma, MultivariateNormal, Normal, constraints

import aisle

Case = tuple[Callable[[Tensor], Tensor], constraints.Constraint, int, float, float]


def two_modes(size: int, distance: float, sd: float) -> Case:
    """A standard Gaussian with 70% of the mass, and another at `distance` along every axis."""

    def density(z: Tensor) -> Tensor:
        near = Normal(0.0, 1.0).log_prob(z).sum(-1) + math.log(0.7)
        return near.logaddexp(Normal(distance, sd).log_prob(z).sum(-1) + math.log(0.3))

    variance = 0.7 + 0.3 * sd**2 + 0.21 * distance**2
    return density, constraints.real, size, 0.3 * distance, variance**0.5


def cases() -> dict[str, Case]:
    """Each has a density, a support, a size, and every coordinate's mean and sd."""
    lags = (torch.arange(200) - torch.arange(200)[:, None]).abs()
    correlated = MultivariateNormal(torch.full((200,), 3.0), 0.9**lags)
    return {
        "two modes, 2 dimensions": two_modes(2, 10.0, 1.0),
        "a narrow, far mode, 5 dimensions": two_modes(5, 30.0, 0.1),
        "improper": (lambda z: -(z.sum(-1) ** 2), constraints.real, 2, math.nan, math.nan),
        "200 correlated Gaussians": (correlated.log_prob, constraints.real, 200, 3.0, 1.0),
        "200 gammas": (
            lambda z: Gamma(2.0, 1.0).log_prob(z).sum(-1),
            *(constraints.positive, 200, 2.0, 2**0.5),
        ),
    }


def report(name: str, case: Case) -> None:
    density, support, size, mean, sd = case
    began = time.process_time()
    posterior = aisle.infer(lambda z: density(z["z"]), {"z": (support, (size,))}, seed=0)
    seconds, z = time.process_time() - began, posterior.particles["z"]
    weights = posterior.log_weights.softmax(0)
    means = weights @ z
    sds = (weights @ (z - means) ** 2).sqrt()
    print(
        f"{name}: {seconds:.1f} s; largest error of a mean {(means - mean).abs().max() / sd:.2f} "
        f"sds, of an sd {(sds / sd - 1).abs().max():.0%}; ESS {posterior.ess:.0f}; "
        f"log-evidence {posterior.log_evidence:.2f}, and exactly 0 if proper",
        *posterior.warnings,
        sep="\n  ",
        flush=True,
    )


def report_banana(seeds: int = 40) -> None:
    """Print how far the sd of y is from the truth, if x ~ N(0, 1) and y ~ N(x², 0.2²)."""

    def density(z: dict[str, Tensor]) -> Tensor:
        return Normal(0.0, 1.0).log_prob(z["x"]) + Normal(z["x"] ** 2, 0.2).log_prob(z["y"])

    errors, warned = torch.empty(seeds), torch.empty(seeds, dtype=torch.bool)
    for seed in range(seeds):
        posterior = aisle.infer(density, dict.fromkeys("xy", (constraints.real, ())), seed=seed)
        weights, y = posterior.log_weights.softmax(0), posterior.particles["y"]
        errors[seed] = (weights @ (y - weights @ y) ** 2 / 2.04).sqrt() - 1
        warned[seed] = bool(posterior.warnings)
    silent = errors[~warned].abs()
    print(
        f"a banana, {seeds} seeds: median error of y's sd {errors.median():.0%}; over 10% with no "
        f"warning in {(silent > 0.1).sum()}, and up to {silent.max():.0%}; {warned.sum()} warned"
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")  # they are printed with each result
    for name, case in cases().items():
        report(name, case)
    report_banana()
