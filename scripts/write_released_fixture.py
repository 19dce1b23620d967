"""Write the keys and the store that tests/released holds later releases to.

Run it with the release to be pinned installed: python scripts/write_released_fixture.py FOLDER
tests/released was written by 8a1d304. Never write over it: give a later release its own folder.
"""

import json
import os
import shlex
import shutil
import sqlite3
import struct
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import chdir, closing
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
NEUTRAL_STORE = "file:///released/mlruns"

IMAGES = "data=mnist data.folder=images data.validation_rows=40"
IMAGE_MODELS = "model=vae,vae_two_layer,sigmoid_belief_net"
ESTIMATORS = (
    "aisle_alpha,aisle_alpha_norep,aisle_chi2,aisle_chi2_norep,aisle_f,aisle_f_norep,aisle_kl,"
    "aisle_kl_norep,exclusive_kl,iwae,iwae_dreg,iwae_stl,reinforce,rws,rws_dreg,vimco"
)
# device=cpu gives the key that device=auto gives on a machine with no GPU.
SWEEPS = {
    "quick": "experiment=quick",
    "paper": "experiment=paper",
    "sensitivity": "experiment=sensitivity",
    "snr": "experiment=snr",
    "mixture": "experiment=mixture device=cpu",
    "table": "-m experiment=table data.path=survey.csv data.test=0.0,0.2 device=cpu",
    "own_model": "-m model=counts estimator=iwae_dreg,blend,vimco K=1,4 device=cpu",
    "images": f"-m {IMAGE_MODELS} data.binarisation=dynamic,static,threshold,none estimator=rws "
    f"{IMAGES} device=cpu",
    "estimators": f"-m estimator={ESTIMATORS} device=cpu",
    "options": "-m proposal=affine_fixed,affine_full weights=fixed_exponent,regularised_proposal "
    "model.learn=false,true device=cpu",
}

STUDY = "D=2 replicates=8 steps=500 device=cpu tracking.experiment=released"
FIT = "steps=20 evaluation_K=20 device=cpu"
TABLE = "experiment=table data.path=survey.csv D=1 data.validation=0.1 data.test=0.2"
OWN = f"model=counts proposal.hidden=4 batch_size=20 {FIT}"
LONG = f"{OWN} N=60 model._target_=unusual.Noted tracking.experiment=long_setting +model.note="
FINISHED = {
    "study": f"estimator=iwae K=1 {STUDY}",
    "snr": "task=snr proposal=affine_fixed estimator=rws D=2 N=8 replicates=8 steps=20 "
    "tracking.experiment=released",
    "table": f"{TABLE} {FIT} tracking.experiment=released",
    "own_model": f"{OWN} N=60 tracking.experiment=released",
    "set_by_key": "estimator.name=iwae optimiser.name=sga weights.ess_target=0.8 "
    "D=2 replicates=8 steps=5 tracking.experiment=set_by_key",
    "null_setting": f"{OWN} model._target_=unusual.Clipped +model.clip=null "
    "data=table data.path=counts.csv N=null tracking.experiment=null_setting",
    "odd_metrics": f"{OWN} N=60 model._target_=unusual.Scored tracking.experiment=odd_metrics",
    "own_truth": f"{OWN} N=60 model._target_=unusual.OwnTruth tracking.experiment=own_truth",
    "long_setting_a": LONG + "x" * 6000 + "a",
    "long_setting_b": LONG + "x" * 6000 + "b",
}
INTERRUPTED = {
    "interrupted_study": f"estimator=iwae K=10 {STUDY}",
    "interrupted_fit": f"{TABLE} steps=150 batch_size=8 evaluation_K=20 device=cpu "
    "tracking.experiment=released",
}
# In order: interrupted, finished, missing and skipped.
PARTIAL_SWEEP = f"-m estimator=iwae,vimco K=10,1 {STUDY}"
SAVE_OFTEN = "tracking.checkpoint_seconds=0"  # no part of a key, but part of a plan's name

UNUSUAL = '''"""Models whose settings, metrics or data are out of the ordinary."""

import torch
from counts import Counts


class Clipped(Counts):
    def __init__(self, D: int, features: int | None = None, clip: float | None = 0.1):
        super().__init__(D, features)
        self.clip = clip

    def log_joint(self, z, x):
        return super().log_joint(z if self.clip is None else z.clamp(-self.clip, self.clip), x)


class Scored(Counts):
    def metrics(self, proposal, x):
        return {"top@1": 0.25, "top%1": 0.75, "error (%)": 12.5}


class OwnTruth(Counts):
    def simulate(self, N):
        return torch.poisson(self.log_rate(torch.randn(N, self.log_rate.in_features)).exp())


class Noted(Counts):
    def __init__(self, D: int, note: str, features: int | None = None):
        super().__init__(D, features)
        self.note = note
'''


def write_inputs() -> None:
    ignore = shutil.ignore_patterns("mlruns", "outputs", "report", "__pycache__")
    shutil.copytree(ROOT / "examples/own_model", ".", dirs_exist_ok=True, ignore=ignore)
    Path("unusual.py").write_text(UNUSUAL)

    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 1)) + 0.6 * rng.normal(size=(40, 3))
    rows = [f"{170 + 9 * a:.1f},{70 + 12 * b:.1f},{int(c > 0)}" for a, b, c in values]
    rows[4], rows[11] = "NA,NA,NA", "181.5,NA,1"
    Path("survey.csv").write_text("\n".join(["A made-up survey", "height,mass,agrees", *rows, ""]))
    counts = [",".join(map(str, row)) for row in rng.poisson([2, 5, 9], (30, 3))]
    Path("counts.csv").write_text("\n".join(["a,b,c", *counts, ""]))

    Path("images").mkdir()
    for seed, (name, count) in enumerate({"train": 240, "t10k": 20}.items()):
        bright = np.eye(6)[np.random.default_rng(seed).integers(6, size=count)]
        pixels = np.repeat(np.where(bright, 240, 10), 6, axis=1).astype(np.uint8)
        header = struct.pack(">4I", 2051, count, 6, 6)
        Path(f"images/{name}-images-idx3-ubyte").write_bytes(header + pixels.tobytes())


def start(arguments: str, store: str, command: str = "aisle-train") -> subprocess.Popen[str]:
    print(command, arguments[:150], flush=True)
    words = [str(Path(sys.executable).with_name(command)), *shlex.split(arguments)]
    environment = os.environ | {"MLFLOW_TRACKING_URI": address(store)}
    return subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=environment)


def complete(arguments: str, store: str, command: str = "aisle-train") -> None:
    process = start(arguments, store, command)
    output = process.communicate()[0]
    assert process.returncode == 0, output


def address(store: str) -> str:
    return f"sqlite:///{Path(store).resolve()}/mlflow.db"


def newest_run(arguments: str, store: str) -> dict[str, Any]:
    from mlflow import MlflowClient

    client = MlflowClient(address(store))
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    (run,) = client.search_runs(experiments, max_results=1)
    metrics, histories = run.data.metrics, {}
    for name in metrics.keys() & {"b_error/median", "bound/train"}:
        points = client.get_metric_history(run.info.run_id, name)
        histories[name] = dict(sorted((point.step, point.value) for point in points))
    where = {"command": arguments, "id": run.info.run_id, "key": run.data.tags["aisle.key"]}
    return where | {"status": run.info.status, "metrics": metrics, "histories": histories}


def interrupt(arguments: str) -> None:
    """Stop after a dozen checkpoints, so that the optimiser has a state of its own."""
    folder, saves = Path("mlruns/checkpoints"), set[int]()
    earlier = set(folder.glob("*.pt"))
    with start(f"{arguments} {SAVE_OFTEN}", "mlruns") as process:
        while len(saves) < 12:
            assert process.poll() is None, "it ended before it could be stopped"
            saves |= {path.stat().st_mtime_ns for path in set(folder.glob("*.pt")) - earlier}
            time.sleep(0.002)
        process.terminate()
        process.communicate()


def make_runs() -> dict[str, Any]:
    runs = {}
    for name, arguments in FINISHED.items():
        complete(arguments, "mlruns")
        runs[name] = newest_run(arguments, "mlruns")
    for name, arguments in INTERRUPTED.items():
        interrupt(PARTIAL_SWEEP if name == "interrupted_study" else arguments)
        runs[name] = newest_run(arguments, "mlruns")
        assert runs[name]["status"] == "KILLED"
        complete(arguments, "scratch")
        whole = newest_run(arguments, "scratch")
        runs[name]["undisturbed"] = {part: whole[part] for part in ("metrics", "histories")}
    runs["interrupted_study"]["sweep"] = f"{PARTIAL_SWEEP} {SAVE_OFTEN}"
    return runs


def planned_keys(arguments: str) -> dict[str, str | None]:
    """A sweep stores its plan before it trains. A skipped cell has no key."""
    pattern = "scratch/artifacts/*/sweeps/*.json"
    earlier = set(Path().glob(pattern))
    with start(arguments, "scratch") as process:
        assert process.stdout and any("to run." in line for line in process.stdout)
        process.kill()
    (plan,) = set(Path().glob(pattern)) - earlier
    return {cell["label"]: cell["key"] or None for cell in json.loads(plan.read_text())["cells"]}


def pack(archive: Path) -> None:
    """With nothing that tells of this machine."""
    with closing(sqlite3.connect("mlruns/mlflow.db", isolation_level=None)) as database:
        places = (Path("mlruns").resolve().as_uri(), NEUTRAL_STORE)
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            database.execute(f"UPDATE {table} SET {column} = replace({column}, ?, ?)", places)
        database.execute("UPDATE tags SET value = 'Linux' WHERE key = 'aisle.platform'")
        database.execute("VACUUM")
    left_out = {"scratch", "outputs", "report", "locks", "__pycache__"}
    files = [p for p in Path().rglob("*") if p.is_file() and left_out.isdisjoint(p.parts)]
    with tarfile.open(archive, "w:xz") as tar:
        for path in sorted(files, key=lambda path: (path.suffix, path)):
            assert os.fsencode(Path.cwd()) not in path.read_bytes(), path
            entry = tarfile.TarInfo(path.as_posix())
            entry.size = path.stat().st_size
            with path.open("rb") as file:
                tar.addfile(entry, file)


def main(folder: Path) -> None:
    os.environ |= {"MLFLOW_DISABLE_TELEMETRY": "true", "LOKY_MAX_CPU_COUNT": "1"}
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_inputs()
        (folder / "runs.json").write_text(json.dumps(make_runs(), indent=1) + "\n")
        complete("--experiment released --out report", "mlruns", "aisle-report")
        shutil.copy("report/summary.csv", folder)
        pack(folder / "store.tar.xz")
        keys = {name: {"command": s, "keys": planned_keys(s)} for name, s in SWEEPS.items()}
        (folder / "keys.json").write_text(json.dumps(keys, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
