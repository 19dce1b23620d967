"""Five problems of posteriordb 1.0, as a `log_joint` and `latents`, with their references.

`load(folder, name)` reads FOLDER/NAME.json, which holds the `data`, and the `names`, `mean` and
`sd` of the reference draws. The densities take any batch shape. They are written for an array
library `xp`, torch or jax.numpy, so that every sampler gets the same arithmetic.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions.constraints import positive, real, simplex

Values = dict[str, Any]
Model = tuple[Callable[[Values], Any], Values, Callable[[Values], list[Any]]]
SCHOOLS_LOG_EVIDENCE = -31.311


def normal(xp: Any, residuals: Any, sd: Any) -> Any:
    """The summed log-density of the last axis, whose entries share one sd."""
    log_sd = math.log(sd) if isinstance(sd, float) else xp.log(sd)
    constant = residuals.shape[-1] * (log_sd + math.log(2 * math.pi) / 2)
    return (residuals * residuals).sum(-1) / (-2 * sd * sd) - constant


def half_cauchy(xp: Any, value: Any, scale: float) -> Any:
    return math.log(2 / (math.pi * scale)) - xp.log1p((value / scale) ** 2)


def cholesky(xp: Any, matrix: Any) -> Any:
    """The factor, and NaN where there is none."""
    if xp is not torch:
        return xp.linalg.cholesky(matrix)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill(failed[..., None, None] > 0, math.nan)


def eight_schools(xp: Any, data: Values, centred: bool = False) -> Model:
    y, sigma = data["y"], data["sigma"]
    constant = xp.log(sigma).sum()

    def effects(z: Values) -> Any:
        return z["theta"] if centred else z["mu"][..., None] + z["tau"][..., None] * z["eta"]

    def log_joint(z: Values) -> Any:
        mu, tau, theta = z["mu"][..., None], z["tau"], effects(z)
        schools = normal(xp, theta - mu, tau) if centred else normal(xp, z["eta"], 1.0)
        prior = normal(xp, mu, 5.0) + half_cauchy(xp, tau, 5.0) + schools
        return prior + normal(xp, (y - theta) / sigma, 1.0) - constant

    latents = {"mu": (real, ()), "tau": (positive, ()), "theta" if centred else "eta": (real, (8,))}
    return log_joint, latents, lambda z: [effects(z), z["mu"], z["tau"]]


def kidiq(xp: Any, data: Values) -> Model:
    design = xp.stack([xp.ones_like(data["mom_iq"]), data["mom_iq"]])

    def log_joint(z: Values) -> Any:
        residuals = data["kid_score"] - z["beta"] @ design
        return half_cauchy(xp, z["sigma"], 2.5) + normal(xp, residuals, z["sigma"])

    latents = {"beta": (real, (2,)), "sigma": (positive, ())}
    return log_joint, latents, lambda z: [z["beta"], z["sigma"]]


def autoregression(xp: Any, data: Values) -> Model:
    y, order = data["y"], data["K"]
    lagged, later = xp.stack([y[order - lag : -lag] for lag in range(1, order + 1)]), y[order:]

    def log_joint(z: Values) -> Any:
        alpha, beta, sigma = z["alpha"][..., None], z["beta"], z["sigma"]
        prior = normal(xp, alpha, 10.0) + normal(xp, beta, 10.0) + half_cauchy(xp, sigma, 2.5)
        return prior + normal(xp, later - alpha - beta @ lagged, sigma)

    latents = {"alpha": (real, ()), "beta": (real, (order,)), "sigma": (positive, ())}
    return log_joint, latents, lambda z: [z["alpha"], z["beta"], z["sigma"]]


def garch(xp: Any, data: Values) -> Model:
    """alpha1 and beta1 are two of three `shares`, since a flat simplex is a flat triangle."""

    def log_joint(z: Values) -> Any:
        alpha1, decay = z["shares"][..., :1], z["shares"][..., 1:2]
        squares = (data["y"] - z["mu"][..., None]) ** 2
        shocks = z["alpha0"][..., None] + alpha1 * squares[..., :-1]
        variance = xp.concatenate([xp.full_like(decay, data["sigma1"] ** 2), shocks], axis=-1)
        lag = 1
        while lag < data["T"]:  # the linear recursion by doubling: 8 passes in place of 200
            carried = variance[..., lag:] + decay * variance[..., :-lag]
            variance = xp.concatenate([variance[..., :lag], carried], axis=-1)
            lag, decay = 2 * lag, decay * decay
        return -0.5 * (squares / variance + xp.log(variance)).sum(-1)

    latents = {"mu": (real, ()), "alpha0": (positive, ()), "shares": (simplex, (3,))}
    return log_joint, latents, lambda z: [z["mu"], z["alpha0"], z["shares"][..., :2]]


def poisson_gp(xp: Any, data: Values) -> Model:
    exponents = -0.5 * (data["x"][:, None] - data["x"]) ** 2
    jitter = xp.diag(xp.full_like(data["x"], 1e-10))

    def log_rates(z: Values) -> Any:
        rho, alpha = z["rho"][..., None, None], z["alpha"][..., None, None]
        factor = cholesky(xp, alpha**2 * xp.exp(exponents / rho**2) + jitter)
        return (factor * z["e"][..., None, :]).sum(-1)

    def log_joint(z: Values) -> Any:
        f, rho = log_rates(z), z["rho"]
        prior = 24 * xp.log(rho) - 4 * rho - z["alpha"] ** 2 / 8 + normal(xp, z["e"], 1.0)
        return prior + (data["k"] * f - xp.exp(f)).sum(-1)

    latents = {"rho": (positive, ()), "alpha": (positive, ()), "e": (real, (data["N"],))}
    return log_joint, latents, lambda z: [z["rho"], z["alpha"], log_rates(z)]


MODELS: dict[str, Callable[[Any, Values], Model]] = {
    "eight_schools": eight_schools,
    "kidiq": kidiq,
    "arK": autoregression,
    "garch": garch,
    "gp_pois_regr": poisson_gp,
    "eight_schools_centred": partial(eight_schools, centred=True),
}


@dataclass(frozen=True)
class Problem:
    """A posterior, and the reference's mean and sd of each quantity that `reported` gives."""

    log_joint: Callable[[Values], Any]
    latents: Values
    reported: Callable[[Values], list[Any]]
    mean: Tensor
    sd: Tensor

    def errors(self, draws: Values, weights: Tensor | None = None) -> tuple[float, float]:
        """The largest error of a mean, in reference sds, and the largest relative error of an sd.

        `draws` holds tensors of shape (K, *shape), and `weights` has shape (K,).
        """
        values = torch.column_stack(self.reported({k: v.double() for k, v in draws.items()}))
        weights = torch.ones(len(values)) if weights is None else weights
        values, weights = values[weights > 0], weights[weights > 0].double() / weights.sum()
        mean = weights @ values
        sd = (weights @ (values - mean) ** 2).sqrt()
        mean_errors, sd_errors = (mean - self.mean) / self.sd, sd / self.sd - 1
        return mean_errors.abs().max().item(), sd_errors.abs().max().item()


def load(folder: str | Path, name: str, xp: Any = torch) -> Problem:
    """One of `MODELS`, with its data in float64."""
    stored = json.loads((Path(folder) / f"{name.removesuffix('_centred')}.json").read_text())
    data = {
        key: xp.asarray(np.array(value, float)) if isinstance(value, list) else value
        for key, value in stored["data"].items()
    }
    mean, sd = (torch.tensor(stored[key], dtype=torch.float64) for key in ("mean", "sd"))
    return Problem(*MODELS[name](xp, data), mean, sd)
