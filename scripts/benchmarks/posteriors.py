"""Problems of posteriordb 1.0 and simulated ones, each as a `log_joint` and `latents`.

`load(folder, name)` reads FOLDER/NAME.json, which holds the `data`, and the `mean` and `sd` of the
reference draws. A simulated problem has no file. The densities take any batch shape. They are
written for an array library `xp`, torch or jax.numpy, so that every sampler gets the same
arithmetic.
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
from torch.distributions.constraints import positive, real, simplex, unit_interval

Values = dict[str, Any]
Model = tuple[Callable[[Values], Any], Values, Callable[[Values], list[Any]]]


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


def radon(xp: Any, data: Values, centred: bool = False) -> Model:
    county = xp.asarray(np.asarray(data["county_idx"]).astype(int) - 1)

    def intercepts(z: Values) -> Any:
        return z["a"] if centred else z["mu"][..., None] + z["tau"][..., None] * z["a"]

    def log_joint(z: Values) -> Any:
        mu, beta, tau, sigma = (z[name][..., None] for name in ("mu", "beta", "tau", "sigma"))
        prior = normal(xp, mu, 10.0) + normal(xp, beta, 10.0) + 2 * math.log(2)
        prior += normal(xp, tau, 1.0) + normal(xp, sigma, 1.0)
        prior += normal(xp, z["a"] - mu, z["tau"]) if centred else normal(xp, z["a"], 1.0)
        mean = intercepts(z)[..., county] + beta * data["floor_measure"]
        return prior + normal(xp, data["log_radon"] - mean, z["sigma"])

    latents: dict[str, Any] = {"a": (real, (85,)), "beta": (real, ()), "mu": (real, ())}
    latents |= {"tau": (positive, ()), "sigma": (positive, ())}
    return log_joint, latents, lambda z: [intercepts(z), z["beta"], z["mu"], z["tau"], z["sigma"]]


def bernoulli(xp: Any, logits: Any, y: Any) -> Any:
    if xp is torch:
        return torch.nn.functional.logsigmoid((2 * y - 1) * logits).sum(-1)
    return -xp.logaddexp(0.0, (1 - 2 * y) * logits).sum(-1)


def horseshoe(xp: Any, data: Values) -> Model:
    def slopes(z: Values) -> Any:
        scale = z["tau"][..., None] * z["l"]
        return z["e"] * scale / xp.sqrt(1 + scale**2 / 4)

    def log_joint(z: Values) -> Any:
        a = z["a"][..., None]
        prior = normal(xp, a, 2.0) + half_cauchy(xp, z["tau"], 0.1) + normal(xp, z["e"], 1.0)
        prior += half_cauchy(xp, z["l"], 1.0).sum(-1)
        return prior + bernoulli(xp, a + slopes(z) @ data["X"].T, data["y"])

    latents = {"a": (real, ()), "tau": (positive, ()), "l": (positive, (30,)), "e": (real, (30,))}
    return log_joint, latents, lambda z: [z["a"], xp.log(z["tau"]), slopes(z)]


def one_compartment(xp: Any, data: Values) -> Model:
    """The equation is solved by one Runge-Kutta step between observations."""
    names, h = ("k_a", "K_m", "V_m", "sigma"), 0.5

    def log_joint(z: Values) -> Any:
        k, most = z["k_a"][..., None], z["V_m"] / data["V"]
        times = xp.asarray(np.arange(41) * h / 2)
        inflow = xp.moveaxis(xp.exp(-k * times) * k * data["D"] / data["V"], -1, 0)
        inflow, level, levels = list(inflow), 0 * most, []

        def rate(i: int, level: Any) -> Any:
            return inflow[i] - most * level / (z["K_m"] + level)

        for i in range(0, 40, 2):
            a = rate(i, level)
            b = rate(i + 1, level + h / 2 * a)
            c = rate(i + 1, level + h / 2 * b)
            level = level + h / 6 * (a + 2 * (b + c) + rate(i + 2, level + h * c))
            levels.append(level)
        prior = sum(half_cauchy(xp, z[name], 1.0) for name in names)
        return prior + normal(xp, xp.log(data["C_hat"] / xp.stack(levels, -1)), z["sigma"])

    return log_joint, dict.fromkeys(names, (positive, ())), lambda z: [z[n] for n in names]


def accelerations(xp: Any, data: Values) -> Model:
    def student(value: Any, scale: float) -> Any:
        return -2 * xp.log1p((value / scale) ** 2 / 3)

    def curve(z: Values, i: str, key: str) -> Any:
        sd, length = z["sd" + i][..., None], z["l" + i][..., None]
        root = sd * xp.sqrt(math.sqrt(2 * math.pi) * length)
        root = root * xp.exp(-((length * data["slambda" + key][:, 0]) ** 2) / 4)
        return z["a" + i][..., None] + (root * z["e" + i]) @ data["Xgp" + key].T

    def log_joint(z: Values) -> Any:
        prior = student(z["a1"] + 13, 36.0) + student(z["a2"], 10.0)
        for i in "12":
            prior += student(z["sd" + i], 36.0) + normal(xp, z["e" + i], 1.0)
            prior += -2.124909 * xp.log(z["l" + i]) - 0.0177 / z["l" + i]
        log_sd = curve(z, "2", "_sigma_1")
        residuals = (data["Y"] - curve(z, "1", "_1")) * xp.exp(-log_sd)
        return prior + normal(xp, residuals, 1.0) - log_sd.sum(-1)

    latents: Values = {}
    for i, size in (("1", 40), ("2", 20)):
        latents |= {"a" + i: (real, ()), "sd" + i: (positive, ()), "l" + i: (positive, ())}
        latents["e" + i] = (real, (size,))
    return log_joint, latents, lambda z: [z[name] for name in latents]


def item_response(xp: Any, data: Values) -> Model:
    """Two parameters for each of 20 items, answered by 100 people."""
    rng = np.random.default_rng(0)
    logits = rng.lognormal(0, 0.4, 20) * (rng.normal(size=(100, 1)) - rng.normal(size=20))
    y = xp.asarray((rng.logistic(size=logits.shape) < logits).astype(float))

    def log_joint(z: Values) -> Any:
        log_a = xp.log(z["a"])
        prior = normal(xp, z["ability"], 1.0) + normal(xp, log_a, 0.5) - log_a.sum(-1)
        prior += normal(xp, z["b"], z["spread"]) + half_cauchy(xp, z["spread"], 2.0)
        logits = z["a"][..., None, :] * (z["ability"][..., None] - z["b"][..., None, :])
        return prior + bernoulli(xp, logits, y).sum(-1)

    latents = {"ability": (real, (100,)), "a": (positive, (20,)), "b": (real, (20,))}
    return log_joint, latents | {"spread": (positive, ())}, lambda z: [z[n] for n in sorted(z)]


def volatility(xp: Any, data: Values) -> Model:
    """297 returns whose log-variance is an autoregression, not centred."""
    rng, path = np.random.default_rng(0), [0.0]
    for _ in range(296):
        path.append(0.95 * path[-1] + 0.3 * rng.normal())
    squares = xp.asarray(np.exp(np.array(path) - 1) * rng.normal(size=297) ** 2)

    def log_joint(z: Values) -> Any:
        phi, mu, sigma = (z[name][..., None] for name in ("phi", "mu", "sigma"))
        first = z["e"][..., :1] / xp.sqrt(1 - phi**2)
        h, lag, decay = xp.concatenate([first, z["e"][..., 1:]], axis=-1), 1, phi
        while lag < 297:
            h = xp.concatenate([h[..., :lag], h[..., lag:] + decay * h[..., :-lag]], axis=-1)
            lag, decay = 2 * lag, decay * decay
        h = mu + sigma * h
        prior = normal(xp, z["e"], 1.0) + normal(xp, mu, 3.0) + normal(xp, sigma, 1.0)
        prior += 19 * xp.log1p(z["phi"]) + 0.5 * xp.log1p(-z["phi"])
        return prior - 0.5 * (h + squares * xp.exp(-h)).sum(-1)

    latents = {"e": (real, (297,)), "mu": (real, ()), "sigma": (positive, ())}
    return log_joint, latents | {"phi": (unit_interval, ())}, lambda z: [z[n] for n in sorted(z)]


def logistic(xp: Any, data: Values, rows: int = 50_000) -> Model:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, rows)) + 0.5 * rng.normal(size=rows)
    y = xp.asarray((rng.logistic(size=rows) < 0.3 * rng.normal(size=20) @ x).astype(float))
    design = xp.asarray(x)

    def log_joint(z: Values) -> Any:
        return normal(xp, z["beta"], 2.0) + bernoulli(xp, z["beta"] @ design, y)

    return log_joint, {"beta": (real, (20,))}, lambda z: [z["beta"]]


SIMULATED = {"item_response": item_response, "volatility": volatility, "logistic": logistic}
MODELS: dict[str, Callable[[Any, Values], Model]] = {
    "eight_schools": eight_schools,
    "kidiq": kidiq,
    "arK": autoregression,
    "garch": garch,
    "gp_pois_regr": poisson_gp,
    "eight_schools_centred": partial(eight_schools, centred=True),
    "radon": radon,
    "radon_centred": partial(radon, centred=True),
    "horseshoe": horseshoe,
    "one_comp": one_compartment,
    "accel_gp": accelerations,
    **SIMULATED,
}


@dataclass(frozen=True)
class Problem:
    """A posterior, and the reference's mean and sd of each quantity that `reported` gives."""

    log_joint: Callable[[Values], Any]
    latents: Values
    reported: Callable[[Values], list[Any]]
    mean: Tensor
    sd: Tensor

    def quantities(self, draws: Values) -> Tensor:
        """What the reference reports, for draws of shape (K, *shape); shape (K, quantities)."""
        return torch.column_stack(self.reported(draws))


def load(folder: str | Path, name: str, xp: Any = torch) -> Problem:
    """One of `MODELS`, with its data in float64."""
    if name in SIMULATED:
        return Problem(*MODELS[name](xp, {}), torch.empty(0), torch.empty(0))
    stored = json.loads((Path(folder) / f"{name.removesuffix('_centred')}.json").read_text())
    data = {
        key: xp.asarray(np.array(value, float)) if isinstance(value, list) else value
        for key, value in stored["data"].items()
    }
    mean, sd = (torch.tensor(stored[key], dtype=torch.float64) for key in ("mean", "sd"))
    return Problem(*MODELS[name](xp, data), mean, sd)
