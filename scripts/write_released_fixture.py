"""Write the names, numbers, keys and store that tests/released holds later releases to.

Run it on the release's own commit: python scripts/write_released_fixture.py tests/released/VERSION
It refuses a folder that exists, since a release is pinned once.
"""

import json
import os
import re
import shlex
import shutil
import sqlite3
import struct
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from aisle.experiment import train

ROOT = Path(__file__).resolve().parents[1]
NEUTRAL_STORE = "file:///released/mlruns"

OPTIONS = {
    group.name: sorted(path.stem for path in group.glob("*.yaml"))
    for group in sorted((ROOT / "conf").iterdir())
    if group.is_dir() and group.name != "hydra"
}
# Between them, these configs have every key.
CONFIGS = [
    "",
    "model=vae estimator=aisle_alpha",
    "model=vae_two_layer data=fashion_mnist estimator=aisle_f",
    "model=sigmoid_belief_net estimator=sleep",
    "model=mixture estimator=ovis",
    "model=factor estimator=ciwae",
    "model=linear_gaussian estimator=dreg_alpha",
    "model=volatility estimator=grouped",
    "model=random_intercept estimator=miwae",
    "model=two_level_intercept estimator=tvo",
    "weights=rising",
]

IMAGES = "data.folder=images data.validation_rows=40"
TYPED = "experiment=table data.path=survey.csv D=1 data.types=auto data.order=[never,often,always]"
GROUPED = (
    "experiment=random_intercept data.path=visits.csv data.group=patient data.outcome=outcome "
    "data.terms=[arm*visit]"
)
SERIES = "experiment=volatility data.path=prices.csv"
OWN = "model=sensor data=readings optimiser.schedule=units.halving"
# device=cpu gives the key that device=auto gives on a machine with no GPU.
SWEEPS = {
    **{name: f"experiment={name}" for name in ("quick", "paper", "sensitivity", "snr")},
    **{name: f"experiment={name}" for name in ("other_estimators", "rising_exponent")},
    **{name: f"experiment={name} device=cpu" for name in ("mixture", "sequences", "comparison")},
    **{
        name: f"experiment={name} {IMAGES} data.test_rows=20 device=cpu"
        for name in ("belief_net", "burda", "mnist_estimators", "mnist_tuned")
    },
    "rising_exponent_mnist": f"experiment=rising_exponent_mnist {IMAGES} data.test_rows=20 "
    "device=cpu",
    **{
        name: f"-m experiment={name} seed=0,1 {IMAGES} device=cpu"
        for name in ("mnist", "mnist_two_layer")
    },
    "table": "-m experiment=table data.path=survey.csv data.types=null,auto device=cpu",
    "volatility": f"-m {SERIES} proposal=sites,bootstrap device=cpu",
    "random_intercept": f"-m {GROUPED} model=random_intercept,two_level_intercept device=cpu",
    "own_model": "-m model=counts estimator=blend,vimco K=1,4 device=cpu",
    "own_data": f"-m {OWN} patience=null,10 device=cpu",
    "estimators": f"-m estimator={','.join(OPTIONS['estimator'])} device=cpu",
    "optimisers": "-m optimiser=adam,adamw optimiser.clip=null,1.0 optimiser.warmup=5 device=cpu",
    "torch_optimiser": "-m optimiser._target_=torch.optim.RMSprop +optimiser.options.alpha=0.9 "
    "seed=0,1 device=cpu",
}
assert set(OPTIONS["experiment"]) <= set(SWEEPS), "each preset needs its keys"

REPORTED, OTHERS = "tracking.experiment=released", "tracking.experiment=others"
STUDY = f"D=2 replicates=8 steps=500 device=cpu {REPORTED}"
FIT = "K=4 steps=8 evaluation_K=20 device=cpu"
SMALL_IMAGES = f"{IMAGES} D=2 batch_size=20 {FIT} {OTHERS}"
FINISHED = {
    "study": f"estimator=iwae {STUDY}",
    "fused_rule": f"estimator=vimco {STUDY}",
    "scheduled_study": f"weights=rising +schedules.K=[2,8] D=2 replicates=8 steps=50 {OTHERS}",
    "own_model": f"{OWN} {FIT} {REPORTED}",
    "own_model_rws": f"{OWN} estimator=rws {FIT} {REPORTED}",
    "mixture": f"model=mixture estimator=vimco N=200 {FIT} {REPORTED}",
    "continued": f"{OWN} {FIT} start_from={{own_model}} optimiser=adamw {OTHERS}",
    "simulated": f"model=counts proposal.hidden=4 batch_size=20 N=60 {FIT} {OTHERS}",
    "typed_table": f"{TYPED} data.validation=0.1 data.test=0.2 {FIT} {OTHERS}",
    "dated_series": f"experiment=volatility data.path=dated_prices.csv {FIT} {OTHERS}",
    "grouped_table": f"{GROUPED} {FIT} {OTHERS}",
    "scheduled_vae": "model=vae model.hidden=4 proposal.hidden=4 estimator=iwae_dreg "
    f"+schedules.beta=[0,1] {SMALL_IMAGES}",
}
SCORING = "tight own_score.spread --experiment released --rows 6 --steps 20"
INTERRUPTED_FIT = (
    f"{TYPED} data.validation=0.2 +schedules.K=[2,6] K=4 steps=80 batch_size=8 optimiser.rate=0.3 "
    f"evaluation_K=20 device=cpu {OTHERS}"
)
SAVE_OFTEN = "tracking.checkpoint_seconds=0"  # no part of a key, but part of a plan's name

OWN_FILES = {
    "units.py": '''"""A helper, which the model and the data both import."""

CHANNELS = 3  # the columns of readings.csv


def in_volts(millivolts):
    """A power of two, so that no machine rounds it."""
    return millivolts / 1024


def halving(step, steps):
    # A schedule of one's own.
    return 0.5 ** (step / steps)
''',
    "readings.py": '''"""Data of one's own, from a file."""

import numpy as np
from units import in_volts


def splits(path, held_out):
    """The last rows are held out."""
    rows = in_volts(np.loadtxt(path, delimiter=","))  # it has no header
    return rows[: -2 * held_out], rows[-2 * held_out : -held_out], rows[-held_out:]
''',
    "sensor.py": '''"""A model of one's own, with its proposal."""

import units
from torch import nn
from torch.distributions import Independent, Normal


class Sensor(nn.Module):
    """Each channel is linear in z, with noise of spread σ."""

    def __init__(self, D, noise):
        super().__init__()
        self.gain, self.noise = nn.Linear(D, units.CHANNELS), noise

    def log_joint(self, z, x):
        # The prior is a standard normal.
        channels = Normal(self.gain(z), self.noise).log_prob(x)
        return Normal(0.0, 1.0).log_prob(z).sum(-1) + channels.sum(-1)

    def held_out_metrics(self, proposal, x):
        return {"error (V)": (self.gain(proposal(x).mean) - x).abs().mean()}


class Encoder(nn.Module):
    def __init__(self, D):
        super().__init__()
        self.linear = nn.Linear(units.CHANNELS, D)

    def forward(self, x):
        return Independent(Normal(self.linear(x), 0.5), 1)  # a fixed spread
''',
    "own_score.py": '''"""A score of one's own."""


def spread(model, proposal, x):
    return {"entropy": proposal(x).entropy().mean()}
''',
    "conf/data/readings.yaml": "_target_: readings.splits\npath: readings.csv\nheld_out: 10\n",
    "conf/model/sensor.yaml": """\
# @package _global_
model:
  _target_: sensor.Sensor
  noise: 0.5
proposal:
  _target_: sensor.Encoder
D: 1
batch_size: 8
dtype: float64
""",
}


def write_inputs() -> None:
    ignore = shutil.ignore_patterns("mlruns", "outputs", "report", "__pycache__")
    for example in ("own_model", "comparison"):
        shutil.copytree(ROOT / "examples" / example, ".", dirs_exist_ok=True, ignore=ignore)
    for name, text in OWN_FILES.items():
        Path(name).write_text(text, encoding="utf-8")
    write_tables()

    Path("images").mkdir()
    for seed, (name, count) in enumerate({"train": 240, "t10k": 20}.items()):
        bright = np.eye(6)[np.random.default_rng(seed).integers(6, size=count)]
        pixels = np.repeat(np.where(bright, 240, 10), 6, axis=1).astype(np.uint8)
        header = struct.pack(">4I", 2051, count, 6, 6)
        Path(f"images/{name}-images-idx3-ubyte").write_bytes(header + pixels.tobytes())


def write_tables() -> None:
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 1)) + 0.6 * rng.normal(size=(60, 6))
    np.savetxt("readings.csv", 1000 * values[:, :3], fmt="%d", delimiter=",")

    survey = {
        "height": (170 + 9 * values[:, 0]).round(1),
        "rating": np.digitize(values[:, 1], [-1, 0, 1]) + 1,
        "uses": np.array(["never", "often", "always"])[np.digitize(values[:, 2], [-0.5, 0.5])],
        "plan": np.array(["basic", "family", "pro"])[np.digitize(values[:, 3], [-0.5, 0.5])],
        "visits": rng.poisson(np.exp(1 + values[:, 4])),
        "renewed": np.where(values[:, 5] > 0, "yes", "no"),
    }
    answers = pd.DataFrame(survey).astype(object).mask(rng.random(values.shape) < 0.05)
    answers.to_csv("survey.csv", index=False)

    prices = 100 * np.exp(0.02 * rng.normal(size=(12, 2)).cumsum(axis=0))
    pd.DataFrame(prices.round(2), columns=["gold", "tin"]).to_csv("prices.csv", index=False)

    dated = pd.DataFrame(prices.round(2), pd.bdate_range("2024-03-01", periods=12), ["gold", "tin"])
    dated.iloc[::-1].to_csv("dated_prices.csv", index_label="Date")

    patient = np.arange(48) // 4
    visits = {
        "patient": [f"p{number}" for number in patient],
        "arm": np.where(patient % 2, "drug", "placebo"),
        "visit": np.arange(48) % 4,
        "outcome": (rng.normal(size=12)[patient] + rng.logistic(size=48) > 0).astype(int),
    }
    pd.DataFrame(visits).to_csv("visits.csv", index=False)


def start(arguments: str, store: str, command: str = "aisle-train") -> subprocess.Popen[str]:
    print(command, arguments[:150], flush=True)
    words = [str(Path(sys.executable).with_name(command)), *shlex.split(arguments)]
    environment = os.environ | {"MLFLOW_TRACKING_URI": address(store)}
    return subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=environment)


def complete(arguments: str, store: str, command: str = "aisle-train") -> str:
    process = start(arguments, store, command)
    output = process.communicate()[0]
    assert process.returncode == 0, output
    return output


def address(store: str) -> str:
    return f"sqlite:///{Path(store).resolve()}/mlflow.db"


def record(arguments: str, store: str, run_id: str) -> dict[str, Any]:
    from mlflow import MlflowClient

    client = MlflowClient(address(store))
    run = client.get_run(run_id)
    metrics, histories = run.data.metrics, {}
    for name in metrics.keys() & {"b_error/median", "bound/train"}:
        points = client.get_metric_history(run.info.run_id, name)
        histories[name] = dict(sorted((point.step, point.value) for point in points))
    where = {"command": arguments, "id": run.info.run_id, "key": run.data.tags["aisle.key"]}
    return where | {"status": run.info.status, "metrics": metrics, "histories": histories}


def finish(arguments: str, store: str) -> dict[str, Any]:
    print("train", arguments, flush=True)
    os.environ["MLFLOW_TRACKING_URI"] = address(store)
    (run_id,) = train(*shlex.split(arguments))["run_id"]
    return record(arguments, store, run_id)


def interrupt(arguments: str, checkpoints: int) -> set[str]:
    """Stop after that many checkpoints of a new run. Returns the new runs' ids."""
    folder, saves = Path("mlruns/checkpoints"), set[int]()
    earlier = set(folder.glob("*.pt"))
    with start(f"{arguments} {SAVE_OFTEN}", "mlruns") as process:
        while len(saves) < checkpoints:
            assert process.poll() is None, "it ended before it could be stopped"
            newer = sorted(set(folder.glob("*.pt")) - earlier)
            saves |= {path.stat().st_mtime_ns for path in newer[:1]}
            time.sleep(0.002)
        process.terminate()
        process.communicate()
    return {path.stem for path in set(folder.glob("*.pt")) - earlier}


def with_undisturbed(arguments: str, stopped: set[str]) -> dict[str, Any]:
    """The record of the stopped run that this command makes, with the numbers it should reach."""
    whole = finish(arguments, "scratch")
    records = [record(arguments, "mlruns", run_id) for run_id in stopped]
    (own,) = [run for run in records if run["key"] == whole["key"]]
    assert own["status"] == "KILLED"
    return own | {"undisturbed": {part: whole[part] for part in ("metrics", "histories")}}


def make_runs() -> dict[str, Any]:
    runs: dict[str, Any] = {}
    for name, arguments in FINISHED.items():
        ids = {earlier: run["id"] for earlier, run in runs.items()}
        runs[name] = finish(arguments.format(**ids), "mlruns")
    complete(SCORING, "mlruns", "aisle-score")
    runs = {name: record(run["command"], "mlruns", run["id"]) for name, run in runs.items()}
    runs["interrupted_fit"] = with_undisturbed(INTERRUPTED_FIT, interrupt(INTERRUPTED_FIT, 12))
    return runs


def planned_keys(arguments: str) -> dict[str, str | None]:
    """A sweep stores its plan before it trains. A skipped cell has no key."""
    pattern = "plans/artifacts/*/sweeps/*.json"
    earlier = set(Path().glob(pattern))
    with start(arguments, "plans") as process:
        while not (plans := set(Path().glob(pattern)) - earlier):
            assert process.poll() is None, "it ended with no plan"
            time.sleep(0.05)
        time.sleep(0.5)  # for the file to be whole
        process.kill()
    (plan,) = plans
    return {cell["label"]: cell["key"] or None for cell in json.loads(plan.read_text())["cells"]}


def write_keys(path: Path) -> None:
    write_json(path, {name: {"command": s, "keys": planned_keys(s)} for name, s in SWEEPS.items()})


def dotted_keys(section: dict[str, Any]) -> Iterator[str]:
    for name, value in section.items():
        inner = list(dotted_keys(value)) if isinstance(value, dict) else []
        yield from [f"{name}.{key}" for key in inner] or [name]


def public_names() -> dict[str, Any]:
    """From docs/api.md, conf/ and the commands' help."""
    import aisle

    api = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    calls = re.findall(r"```py\naisle\.([\w.]+)\((.*?)\)\n```", api, re.DOTALL)
    methods = {
        "Layered.log_prob": "self, z",
        "Stratified.log_prob": "self, z",
        "Posterior.resample": "self, count",
        "Posterior.quantile": "self, p",
        "Posterior.summary": "self, quantiles=(0.05, 0.5, 0.95)",
        "Posterior.to_arviz": "self, draws=None",
        "pyro.ELBO.differentiable_loss": "self, model, guide, /, *args, **kwargs",
        "pyro.ELBO.loss": "self, model, guide, /, *args, **kwargs",
        "pyro.ELBO.loss_and_grads": "self, model, guide, /, *args, **kwargs",
        "experiment.LoadedRun.score": "self, rows, *, K=1000",
    }
    configs = [yaml.safe_load(complete(f"--cfg job {choices}", "plans")) for choices in CONFIGS]
    keys = [set(dotted_keys(config)) for config in configs]
    common = set.intersection(*keys)
    texts = "".join(path.read_text() for path in (ROOT / "conf").glob("*/*.yaml"))
    commands = ("aisle-report", "aisle-score", "aisle-ui")
    helps = {name: complete("--help", "plans", name) for name in commands}
    return {
        "signatures": {name: " ".join(text.split()) for name, text in calls} | methods,
        "classes": sorted(name for name in dir(aisle) if name[0].isupper()),
        "groups": {group: " ".join(options) for group, options in OPTIONS.items()},
        "keys": {
            choices: " ".join(sorted(own - common if choices else own))
            for choices, own in zip(CONFIGS, keys, strict=True)
        },
        "import_paths": sorted(set(re.findall(r"_target_: (\S+)", texts))),
        "flags": {name: sorted(set(re.findall(r"--[\w-]+", text))) for name, text in helps.items()},
    }


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=1) + "\n")


def pack(archive: Path) -> None:
    """With nothing that tells of this machine."""
    with closing(sqlite3.connect("mlruns/mlflow.db", isolation_level=None)) as database:
        places = (Path("mlruns").resolve().as_uri(), NEUTRAL_STORE)
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            database.execute(f"UPDATE {table} SET {column} = replace({column}, ?, ?)", places)
        database.execute("UPDATE tags SET value = 'Linux' WHERE key = 'aisle.platform'")
        database.execute("VACUUM")
    left_out = {"scratch", "plans", "outputs", "report", "locks", "__pycache__"}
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
    folder.mkdir(parents=True)
    calls = [sys.executable, str(ROOT / "tests/released/seeded_calls.py")]
    (folder / "numbers.json").write_bytes(subprocess.check_output(calls))
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch), ThreadPoolExecutor() as pool:
        write_inputs()
        keys = pool.submit(write_keys, folder / "keys.json")
        write_json(folder / "runs.json", make_runs())
        complete("--experiment released --out report", "mlruns", "aisle-report")
        for table in ("summary.csv", "ranking.csv"):
            shutil.copy(f"report/{table}", folder)
        pack(folder / "store.tar.xz")
        write_json(folder / "names.json", public_names())
        keys.result()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
