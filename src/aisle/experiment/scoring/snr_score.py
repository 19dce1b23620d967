"""The `snr` score: several estimators' signal-to-noise ratios, at one run's parameters."""

from itertools import product
from typing import Any

import yaml

from aisle.errors import InputError
from aisle.experiment.config.components import build_estimator, is_method
from aisle.experiment.config.named_files import UsedFiles
from aisle.experiment.config.schema import config_folder
from aisle.experiment.scoring.options import Options
from aisle.experiment.scoring.restored import RestoredRun, Scored, kept_step
from aisle.experiment.store.scores import SNR_BY_K
from aisle.inference.estimators.base import ImpossiblePairing
from aisle.scores.gradients import gradient_scores


def snr_options(options: Options) -> dict[str, Any]:
    """What the score depends on, with the digests of the user's code. A bad name is refused."""
    names = options.estimators.split(",")
    if len({name.rpartition(".")[2] for name in names}) < len(names):
        raise InputError(f"Two of the estimators {options.estimators} have one name. Rename one.")
    sections = {name: _section(name) for name in names}
    with (used := UsedFiles(sections, set())).importing():
        for name, section in sections.items():
            if is_method(section):
                raise InputError(f"{name} is a module. Measure its own runs, by `gradients`.")
            build_estimator(section)
    source = sorted(used.imported.values()) or None
    return {"estimators": options.estimators, "K": str(options.K), "source": source}


def score_snr(restored: RestoredRun, options: dict[str, Any]) -> Scored:
    """Measure each estimator at each K, and leave out those that the model cannot take."""
    fit, left_out = restored.fit, []
    metrics: dict[str, float] = {}
    for name, K in product(options["estimators"].split(","), options["K"].split(",")):
        problem = fit.problem.held_at(kept_step(restored))
        problem.estimator, problem.sleep = build_estimator(_section(name))
        problem.K, problem.sampler, problem.method = int(K), None, None
        try:
            found = gradient_scores(problem, fit.config.seed, with_bias=False)
        except ImpossiblePairing as error:
            left_out.append(f"Left out {name}: {str(error).partition('. ')[0].rstrip('.')}.")
            continue
        stem = f"{SNR_BY_K}/{name.rpartition('.')[2]}/{K}"
        metrics |= {m.replace("gradients", stem): x for m, x in found.items() if "_snr" in m}
    warning = " ".join(dict.fromkeys(left_out))
    if not metrics:
        raise ImpossiblePairing(warning)
    return Scored(metrics, {}, warning)


def _section(name: str) -> dict[str, Any]:
    """The config of a built-in estimator, or of the user's FILE.OBJECT."""
    if "." in name:
        return {"_target_": name}
    path = config_folder() / "estimator" / f"{name}.yaml"
    if not path.exists():
        raise InputError(f"Unknown estimator {name!r}. Name one of your own as FILE.OBJECT.")
    return dict(yaml.safe_load(path.read_bytes()))
