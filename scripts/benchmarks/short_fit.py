"""Time what a short fit spends outside its steps, beside another checkout.

    python scripts/benchmarks/short_fit.py OTHER_CHECKOUT [--rounds N]

Each checkout trains the VAE of examples/comparison in a process of its own. They take turns, so
that the machine's drift falls on both alike. A first fit, which loads libraries, is not counted.
"""

import argparse
import gc
import json
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from subprocess import PIPE, Popen
from tempfile import TemporaryDirectory
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
FIT = "experiment=comparison estimator=iwae optimiser.rate=0.01 threads=1 device=cpu"
SHORT = "steps=60 patience=null"


def serve() -> None:
    """Train the fit of each line of overrides, and answer with its CPU seconds and its score."""
    from aisle.experiment import train
    from aisle.experiment.runs.runner import Runner
    from aisle.experiment.runs.training import Training
    from aisle.experiment.tasks import TASKS

    gc.set_threshold(100_000)  # as aisle-train does
    seconds = defaultdict[str, float](float)

    def timed(part: str, function: Callable) -> Callable:
        def call(*arguments: Any) -> Any:
            began = time.process_time()
            result = function(*arguments)
            seconds[part] += time.process_time() - began
            return result

        return call

    for part, owner, method in (
        ("steps", TASKS["fit"], "advance"),
        ("start", Runner, "begin"),
        ("curves and checkpoints", Training, "catch_up"),
        ("scores and files", Runner, "publish_if_trained"),
    ):
        call = timed(part, getattr(owner, method))
        setattr(owner, method, staticmethod(call) if part == "steps" else call)
    for line in sys.stdin:
        seconds.clear()
        with redirect_stdout(None):
            summary = timed("command", train)(*FIT.split(), *line.split())
        print(json.dumps([seconds, summary["log_likelihood/test"].item()]), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with ExitStack() as stack:

        def start(checkout: Path) -> Popen:
            store = f"sqlite:///{stack.enter_context(TemporaryDirectory())}/mlflow.db"
            env = os.environ | {"PYTHONPATH": str(checkout / "src"), "MLFLOW_TRACKING_URI": store}
            command, folder = [sys.executable, __file__, "--serve"], ROOT / "examples/comparison"
            worker = Popen(command, cwd=folder, env=env, stdin=PIPE, stdout=PIPE, text=True)
            return stack.enter_context(worker)

        def ask(worker: Popen, overrides: str) -> list:
            assert worker.stdout
            print(overrides, file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        workers = {"other": start(options.other.resolve()), "this": start(ROOT)}
        for worker in workers.values():
            ask(worker, "steps=1 seed=0")
        rows = []
        for seed in range(options.rounds):
            answers = {name: ask(own, f"{SHORT} seed={seed}") for name, own in workers.items()}
            assert len({score for _, score in answers.values()}) == 1, "the scores differ"
            rows += [{"checkout": name} | seconds for name, (seconds, _) in answers.items()]
    show(rows)


def show(rows: list[dict]) -> None:
    import pandas as pd
    from timing import markdown

    parts = ["start", "curves and checkpoints", "scores and files"]
    times = pd.DataFrame(rows)
    times["**the fit, outside its steps**"] = times[parts].sum(axis=1)
    times["the command, outside the fit"] = times.pop("command") - times[["steps", *parts]].sum(
        axis=1
    )
    medians = times.groupby("checkout").median().T
    table = medians.map("{:.2f}".format).add_suffix(" (s)")
    table["this / other"] = (medians["this"] / medians["other"]).map("{:.2f}×".format)
    print(markdown(table))


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
