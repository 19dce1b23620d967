"""The CPU time and the errors of `aisle.infer`, beside the NUTS of NumPyro and of BlackJAX.

    python scripts/benchmarks/infer.py FOLDER RESULTS [--rerun CONTENDER ...] [--write]

FOLDER holds the problems (see posteriors.py). Each contender's result on each problem is kept in
RESULTS, and is measured only if it is missing there or named by --rerun. All get the same
densities, in float64 on one core. Pass --write to put the tables in the docs.
"""

import argparse
import json
import os
import resource
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from posteriors import MODELS, SIMULATED, Problem, load
from timing import publish

import aisle
from aisle.inference.posterior.convergence import diagnose

Result = dict[str, Any]
SEEDS = range(5)
# A peer samples until it has the ESS at which infer's chains stop, or runs out of seconds or draws.
ESS, MOST_SECONDS, WARM_UP, BLOCK = 1600, 90, 1000, 1000


def run_infer(folder: Path, name: str) -> list[Result]:
    problem, runs = load(folder, name), []
    aisle.infer(lambda z: -(z["x"] ** 2), {"x": (torch.distributions.constraints.real, ())})
    for seed in SEEDS:
        began = time.process_time()
        posterior = aisle.infer(problem.log_joint, problem.latents, seed=seed)
        run = {"seconds": time.process_time() - began, "warnings": list(posterior.warnings)}
        run["megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        found = posterior.map(problem.quantities).summary()
        run |= {key: getattr(found, key).tolist() for key in ("mean", "sd", "mc_error")}
        run["evidence"] = [found.log_evidence.item(), found.log_evidence_se.item()]
        runs.append(run)
    return runs


def as_numpyro(folder: Path, name: str) -> Callable[[], None]:
    import jax
    import numpyro
    from numpyro.distributions import ImproperUniform, constraints

    numpyro.enable_x64()
    problem = load(folder, name, jax.numpy)
    supports = {
        getattr(torch.distributions.constraints, support): getattr(constraints, support)
        for support in ("real", "positive", "simplex", "unit_interval")
    }

    def model() -> None:
        z = {
            site: numpyro.sample(site, ImproperUniform(supports[support], (), shape))
            for site, (support, shape) in problem.latents.items()
        }
        numpyro.factor("density", problem.log_joint(z))

    return model


def numpyro_blocks(model: Callable[[], None]) -> Iterator[dict[str, Any]]:
    import jax
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    # Its MCMC class would compile again for each block.
    start, potential, constrain, _ = initialize_model(jax.random.key(0), model)
    begin, step = hmc(potential, algo="NUTS")
    state = begin(start, WARM_UP, rng_key=jax.random.key(1))
    block = jax.jit(lambda s: jax.lax.scan(lambda s, _: (s := step(s), s.z), s, length=BLOCK))
    for _ in range(WARM_UP // BLOCK):
        state, _ = block(state)
    while True:
        state, free = block(state)
        yield jax.vmap(constrain)(free)


def blackjax_blocks(model: Callable[[], None]) -> Iterator[dict[str, Any]]:
    import blackjax
    import jax
    from numpyro.infer.util import initialize_model

    start, potential, constrain, _ = initialize_model(key := jax.random.key(0), model)
    tuner = blackjax.window_adaptation(blackjax.nuts, lambda z: -potential(z))
    (state, settings), _ = tuner.run(key, start.z, num_steps=WARM_UP)
    kernel = blackjax.nuts(lambda z: -potential(z), **settings)

    def step(state: Any, key: Any) -> tuple[Any, Any]:
        state, _ = kernel.step(key, state)
        return state, state.position

    block = jax.jit(lambda state, key: jax.lax.scan(step, state, jax.random.split(key, BLOCK)))
    while True:
        state, free = block(state, key := jax.random.fold_in(key, 1))
        yield jax.vmap(constrain)(free)


def run_peer(contender: str, folder: Path, name: str) -> list[Result]:
    problem, model = load(folder, name), as_numpyro(folder, name)
    seconds, began, kept = 0.0, time.process_time(), []
    for block in (numpyro_blocks if contender == "numpyro" else blackjax_blocks)(model):
        kept.append({site: torch.tensor(np.array(block[site])) for site in problem.latents})
        seconds += time.process_time() - began
        z = {site: torch.cat([each[site] for each in kept]) for site in problem.latents}
        ess = min(diagnose(part, 1).ess_bulk.min().item() for part in z.values())
        if ess >= ESS or seconds > MOST_SECONDS or len(kept) == 100:
            break
        began = time.process_time()
    values = problem.quantities(z)
    moments = {"mean": values.mean(0).tolist(), "sd": values.std(0).tolist()}
    return [{"seconds": seconds, "ess": ess} | moments]


def run(contender: str, folder: Path, name: str) -> list[Result]:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    return run_infer(folder, name) if contender == "infer" else run_peer(contender, folder, name)


def measure(folder: Path, results: Path, contender: str, name: str, rerun: bool) -> list[Result]:
    path = results / f"{contender}-{name}.json"
    if rerun or not path.exists():
        # A process of its own shares no compiled code and no memory with the last problem's.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            path.write_text(json.dumps(pool.submit(run, contender, folder, name).result()))
        print(path.stem, flush=True)
    runs: list[Result] = json.loads(path.read_text())
    return runs


def errors(run: Result, problem: Problem, peers: list[Result]) -> tuple[float, float]:
    """The largest error of a mean, in sds, and of an sd. Without a reference, the peers serve."""
    mean, sd = problem.mean.numpy(), problem.sd.numpy()
    if not len(mean):
        mean, sd = (np.mean([peer[key] for peer in peers], 0) for key in ("mean", "sd"))
    return np.abs((run["mean"] - mean) / sd).max(), np.abs(run["sd"] / sd - 1).max()


def row(name: str, problem: Problem, ours: list[Result], peers: list[Result]) -> dict[str, str]:
    seconds = statistics.median(run["seconds"] for run in ours)
    cells = {"unknowns": str(aisle.AutoProposal(problem.latents).layout.size)}
    cells["`infer`"] = f"{seconds:.1f} s"
    for title, peer in zip(("NumPyro", "BlackJAX"), peers, strict=True):
        ratio = f"{peer['seconds'] / seconds:.1f}×"
        cells[title] = ratio if peer["ess"] >= ESS else f"over {ratio}; ESS {peer['ess']:.0f}"
    mean, sd = np.max([errors(run, problem, peers) for run in ours], 0)
    return cells | {
        "error of a mean": f"{mean:.2f}" + ("*" if name in SIMULATED else ""),
        "of an sd": f"{sd:.0%}",
        "seeds that warned": str(sum(bool(run["warnings"]) for run in ours)),
        "MB": f"{ours[0]['megabytes']:.0f}",
    }


if __name__ == "__main__":
    contenders = ("infer", "numpyro", "blackjax")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("results", type=Path)
    parser.add_argument("--rerun", nargs="+", choices=contenders, default=[])
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    args.results.mkdir(parents=True, exist_ok=True)
    if hasattr(os, "sched_setaffinity"):  # JAX would use every core
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    found = {
        (each, name): measure(args.folder, args.results, each, name, each in args.rerun)
        for each in reversed(contenders)
        for name in MODELS
    }
    rows = {
        f"`{name}`": row(
            name,
            load(args.folder, name),
            found["infer", name],
            found["numpyro", name] + found["blackjax", name],
        )
        for name in MODELS
    }
    publish("infer-peers", pd.DataFrame(rows).T, args.write, "infer")
