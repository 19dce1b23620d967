"""One cell of a sweep: its resolved settings, and the key that identifies its result."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from omegaconf import DictConfig

from aisle.engines.choice import why_not_fused
from aisle.errors import InputError
from aisle.experiment.components import build_estimator, locate
from aisle.experiment.schema import PRESET_GROUPS, Config
from aisle.experiment.sources import source_digest
from aisle.experiment.tasks import TASKS
from aisle.experiment.validation import check_choice, group_choices, read_config
from aisle.inference.estimator import ImpossiblePairing
from aisle.inference.sampling import draw_reparametrised

# Raise this when a change alters the numbers that a run produces.
NUMBERS_VERSION = 1

# The data enter through their digest, so where they lie and how they were spelled do not matter.
_NO_BEARING = ("force", "tracking.", "data.path", "data.folder", *PRESET_GROUPS)
_SPELLING = ("data.separator", "data.decimal", "data.encoding", "data.header")
_CODE_GROUPS = ("model", "proposal", "estimator")


@dataclass(frozen=True)
class Cell:
    config: Config
    params: dict[str, str]
    work: float

    @property
    def key(self) -> str:
        settings = json.dumps(deciding_settings(self.params), sort_keys=True)
        return hashlib.sha256(settings.encode()).hexdigest()[:24]

    @property
    def name(self) -> str:
        shown = ("model", "optimiser", "weights", "variant")
        words = [self.params.get("estimator", "run"), f"K={self.config.K}"]
        words += [f"D={self.config.D}"] if self.config.D else []
        words += [self.params[group] for group in shown if group in self.params]
        return " ".join(words + ([f"seed={self.config.seed}"] if self.config.seed else []))


def deciding_settings(params: dict[str, str]) -> dict[str, str]:
    """The params that decide a run's result. Unset ones are left out, so keys can be added."""
    ignored = _NO_BEARING + _SPELLING + (("threads",) if params.get("engine") == "fused" else ())
    return {k: v for k, v in params.items() if v != "None" and not k.startswith(ignored)}


def resolve_cell(
    composed: DictConfig, choices: Any, gpu: bool | None = None, remote: bool = False
) -> Cell:
    """Check a config before any run exists. A `remote` cell will run on another machine.

    `gpu` says whether `device=auto` means CUDA; by default, it does if there is a GPU here.

    Raises InputError for a bad setting, and ImpossiblePairing for a cell that a sweep skips.
    """
    config = read_config(composed)
    check_choice("task", config.task, TASKS)
    task = TASKS[config.task]
    estimator = build_estimator(config.estimator)
    locate("model", config.model)
    locate("proposal", config.proposal)
    data_digest = task.settle(config)
    if estimator.min_particles > config.K:
        raise ImpossiblePairing(f"{estimator.name} needs K of at least {estimator.min_particles}.")

    obstacle = _rehearse(config)
    if obstacle is None and config.device.startswith("cuda"):
        obstacle = "it runs on the CPU only"
    if config.engine == "fused" and obstacle:
        raise InputError(f"engine=fused cannot run this: {obstacle}. Use engine=autograd or auto.")
    if config.engine == "auto":
        config.engine = "autograd" if obstacle else "fused"
    if config.device == "auto":
        gpu = torch.cuda.is_available() if gpu is None else gpu
        config.device = "cuda" if gpu and config.engine == "autograd" else "cpu"
    if not remote:
        _check_gpu(config.device)
        task.check_size(config)

    params = {**_flatten(asdict(config)), **group_choices(choices)}
    params["device"] = config.device.partition(":")[0]
    params["numbers_version"] = str(NUMBERS_VERSION)
    digests = {f"{g}.source_digest": source_digest(getattr(config, g)) for g in _CODE_GROUPS}
    digests["data.digest"] = data_digest
    params |= {key: digest for key, digest in digests.items() if digest}
    return Cell(config, params, task.work(config))


def _rehearse(config: Config) -> str | None:
    """Build a small copy to check options and pairing. Returns what bars the fused engine."""
    small = replace(config, device="cpu", replicates=config.replicates and 1)
    obstacle: str | None = "it knows only the Gaussian models"
    try:
        problem = TASKS[config.task](small).problem
        obstacle = why_not_fused(problem)
        if problem.estimator.needs_rsample:
            draw_reparametrised(problem.proposal(problem.prepare(problem.x[:2])), (1,))
    except (InputError, ImpossiblePairing):
        raise
    except Exception:
        pass  # the run meets the same fault, and records it with its traceback
    return obstacle


def _check_gpu(device: str) -> None:
    count = torch.cuda.device_count() if device != "cpu" else 0
    if device != "cpu" and int(device.partition(":")[2] or 0) >= count:
        raise InputError(
            f"device={device}, but PyTorch finds {count or 'no'} CUDA GPU here. "
            "Choose from device=auto, device=cpu."
        )


def _flatten(section: dict[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in section.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = str(value)
    return flat
