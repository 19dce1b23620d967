"""The CPU time and the errors of `aisle.infer`, beside NUTS and full-rank ADVI.

    python scripts/benchmarks/infer.py FOLDER RESULTS [--rerun CONTENDER ...] [--write]

FOLDER holds the problems (see posteriors.py). Each contender's result on each problem is kept in
RESULTS, and is measured only if it is missing there or named by --rerun. All get the same
densities, in float64 on one thread. Pass --write to put the tables in the docs.
"""

import argparse
import contextlib
import json
import math
import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch
from posteriors import MODELS, SCHOOLS_LOG_EVIDENCE, Problem, load
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from timing import publish
from torch import Tensor
from torch.distributions import biject_to

import aisle

Result = dict[str, Any]
SEEDS = range(5)
PYRO_LIMIT = 70.0  # CPU seconds for one chain


class Unconstrained:
    """A problem's density over one real vector, which spares Pyro its tracing of each site."""

    def __init__(self, problem: Problem) -> None:
        self.log_joint = problem.log_joint
        self.maps = {name: biject_to(support) for name, (support, _) in problem.latents.items()}
        self.shapes = [self.maps[name].inverse_shape(s) for name, (_, s) in problem.latents.items()]
        self.sizes = [math.prod(shape) for shape in self.shapes]

    def constrain(self, u: Tensor) -> tuple[dict[str, Tensor], Any]:
        z, log_det = {}, 0.0
        parts = zip(self.maps.items(), u.split(self.sizes, -1), self.shapes, strict=True)
        for (name, transform), part, shape in parts:
            z[name] = transform(part := part.reshape(u.shape[:-1] + shape))
            if z[name] is not part:
                log_det = log_det + transform.log_abs_det_jacobian(part, z[name])
        return z, log_det

    def log_density(self, u: Tensor) -> Tensor:
        z, log_det = self.constrain(u)
        return self.log_joint(z) + log_det


def run_infer(folder: Path, name: str) -> Result:
    problem = load(folder, name)
    runs: list[Result] = []
    for seed in SEEDS:
        began = time.process_time()
        posterior = aisle.infer(problem.log_joint, problem.latents, seed=seed)
        seconds = time.process_time() - began
        mean, sd = problem.errors(posterior.particles, posterior.log_weights.softmax(0))
        run = {"seconds": seconds, "mean": mean, "sd": sd, "warnings": list(posterior.warnings)}
        runs.append(run | {"log_evidence": posterior.log_evidence.item()})
        print(f"{name}, seed {seed}: {describe(run)}", *posterior.warnings, flush=True)
    medians = {
        key: statistics.median(run[key] for run in runs) for key in ("seconds", "mean", "sd")
    }
    return medians | {"runs": runs}


def run_pyro_nuts(folder: Path, name: str) -> Result:
    problem, draws = load(folder, name), []
    target, began = Unconstrained(problem), time.process_time()

    def keep(kernel: Any, sample: dict[str, Tensor], stage: str, step: int) -> None:
        if not stage.startswith("Warmup"):
            draws.append(sample["u"].detach())
        if time.process_time() - began > PYRO_LIMIT:
            raise TimeoutError

    kernel = NUTS(potential_fn=lambda sample: -target.log_density(sample["u"]))
    start = {"u": 4 * torch.rand(sum(target.sizes)) - 2}
    with contextlib.suppress(TimeoutError):
        MCMC(kernel, 1000, 500, start, hook_fn=keep, disable_progbar=True).run()
    result = {"seconds": time.process_time() - began, "stopped": len(draws) < 1000}
    if len(draws) > 1:
        result["mean"], result["sd"] = problem.errors(target.constrain(torch.stack(draws))[0])
    return result | {"draws": len(draws)}


def run_advi(folder: Path, name: str, steps: int = 3000) -> Result:
    problem = load(folder, name)
    target, began = Unconstrained(problem), time.process_time()
    flat = pyro.distributions.Normal(torch.zeros(sum(target.sizes)), 1.0).to_event(1).mask(False)

    def model() -> None:
        pyro.factor("density", target.log_density(pyro.sample("u", flat)))

    pyro.clear_param_store()
    guide = AutoMultivariateNormal(model)
    adam = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.01 ** (1 / steps)})
    with pyro.validation_enabled(False):
        svi = SVI(model, guide, adam, Trace_ELBO(8, max_plate_nesting=0, vectorize_particles=True))
        for _ in range(steps):
            svi.step()
    draws = target.constrain(guide.get_posterior().sample((10_000,)))[0]
    seconds = time.process_time() - began
    return dict(zip(("seconds", "mean", "sd"), (seconds, *problem.errors(draws)), strict=True))


def run_numpyro_nuts(folder: Path, name: str) -> Result:
    import jax
    import numpyro
    from numpyro.distributions import ImproperUniform, constraints

    numpyro.enable_x64()
    problem, theirs = load(folder, name), load(folder, name, jax.numpy)
    supports = {
        getattr(torch.distributions.constraints, support): getattr(constraints, support)
        for support in ("real", "positive", "simplex")
    }

    def model() -> None:
        z = {
            site: numpyro.sample(site, ImproperUniform(supports[support], (), shape))
            for site, (support, shape) in problem.latents.items()
        }
        numpyro.factor("density", theirs.log_joint(z))

    jax.clear_caches()  # or a problem would reuse what the one before it compiled
    began = time.process_time()
    kernel = numpyro.infer.NUTS(model)
    chain = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=4000, progress_bar=False)
    chain.run(jax.random.key(0))
    draws = {site: torch.tensor(np.array(value)) for site, value in chain.get_samples().items()}
    seconds = time.process_time() - began
    return dict(zip(("seconds", "mean", "sd"), (seconds, *problem.errors(draws)), strict=True))


CONTENDERS = {
    "infer": ("`infer`", run_infer),
    "numpyro": ("NumPyro's NUTS", run_numpyro_nuts),
    "pyro": ("Pyro's NUTS", run_pyro_nuts),
    "advi": ("Pyro's ADVI", run_advi),
}


def measure(folder: Path, results: Path, contender: str, name: str, rerun: bool) -> Result:
    path = results / f"{contender}-{name}.json"
    if rerun or not path.exists():
        torch.manual_seed(0)
        path.write_text(json.dumps(result := CONTENDERS[contender][1](folder, name)))
        print(f"{path.stem}: {describe(result)}", flush=True)
    return json.loads(path.read_text())


def describe(result: Result) -> str:
    errors = f"{result['mean']:.2f}, {result['sd']:.0%}" if "mean" in result else "no draws"
    if result.get("stopped"):
        draws = f" from {result['draws']} draws" if "mean" in result else ""
        return f"over {result['seconds']:.0f} s; {errors}{draws}"
    return f"{result['seconds']:.1f} s; {errors}"


def worst(name: str, runs: list[Result]) -> dict[str, str]:
    gap = max(abs(run["log_evidence"] - SCHOOLS_LOG_EVIDENCE) for run in runs)
    return {
        "error of a mean": f"{max(run['mean'] for run in runs):.3f}",
        "of an sd": f"{max(run['sd'] for run in runs):.1%}",
        "of the log-evidence": f"{gap:.3f}" if name.startswith("eight_schools") else "",
        "seeds that warned": str(sum(bool(run["warnings"]) for run in runs)),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("results", type=Path)
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--rerun", nargs="+", choices=CONTENDERS, default=[])
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    args.results.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    found = {
        contender: {
            name: measure(args.folder, args.results, contender, name, contender in args.rerun)
            for name in MODELS
        }
        for contender in args.contenders
    }
    columns = {
        CONTENDERS[contender][0]: {f"`{name}`": describe(row) for name, row in rows.items()}
        for contender, rows in found.items()
    }
    publish("infer-peers", pd.DataFrame(columns), args.write, "infer")
    if "infer" in found:
        rows = {f"`{name}`": worst(name, row["runs"]) for name, row in found["infer"].items()}
        publish("infer-errors", pd.DataFrame(rows).T, args.write, "infer")
