"""Every config key, with its type and default. docs/configuration.md explains them."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

GROUPS = ("model", "proposal", "estimator", "sampler", "optimiser", "weights", "data")
CODE_GROUPS = ("model", "proposal", "estimator")
PRESET_GROUPS = ("variant", "experiment")
DEFAULT_SAMPLER = "independent"  # it leaves no param, so that runs keep their keys
REFERENCES = ("kl", "chi2", "elbo", "iwae")
SCHEDULED = ("K", "exponent", "ess_target", "beta")  # besides an estimator's own arguments


@dataclass
class ThetaOptimiser:
    """The optimiser's settings for the model. None means the same as for the proposal."""

    rate: float | None = None
    schedule: str | None = None
    betas: list[float] | None = None
    eps: float | None = None
    warmup: int | None = None


@dataclass
class Optimiser:
    name: str = "adam"
    rate: float | None = None  # 1 under inverse_sqrt, else 0.001
    schedule: str = "constant"
    betas: list[float] = field(default_factory=lambda: [0.9, 0.999])
    eps: float = 1e-8
    warmup: int | None = None
    clip: float | None = None
    _target_: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    theta: ThetaOptimiser = field(default_factory=ThetaOptimiser)


@dataclass
class WeightSettings:
    ess_target: float | None = None
    exponent: float | None = None
    regularise: str = "both"


@dataclass
class Tracking:
    experiment: str = "aisle"
    checkpoint_seconds: float = 30.0
    patience_seconds: float = 120.0
    tags: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Config:
    K: int = 10
    local_K: int | None = None
    D: int | None = None
    N: int | None = None
    steps: int = 2000
    replicates: int | None = None
    batch_size: int | None = None
    evaluation_K: int | None = None
    patience: int | None = None
    start_from: str | None = None
    measure: list[str] | None = None
    reference: str | None = None
    particle_budget: int | None = None
    beta: float | None = None
    schedules: dict[str, Any] = field(default_factory=dict)
    compile: bool | None = None
    check_gradients: bool | None = None
    seed: int = 0
    device: str = "auto"
    threads: int | None = None
    dtype: str = "float32"
    engine: str = "auto"
    task: str = "fit"
    force: bool = False
    # These five are checked against the signature of whatever they name.
    model: dict[str, Any] = field(default_factory=dict)
    proposal: dict[str, Any] = field(default_factory=dict)
    estimator: dict[str, Any] = field(default_factory=dict)
    sampler: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    optimiser: Optimiser = field(default_factory=Optimiser)
    weights: WeightSettings = field(default_factory=WeightSettings)
    tracking: Tracking = field(default_factory=Tracking)


@dataclass
class Sweeper:
    _target_: str = "hydra_plugins.aisle_sweeper.AisleSweeper"
    max_batch_size: int | None = None
    params: dict[str, str] | None = None


@cache
def schema() -> DictConfig:
    """`Config` as a node that Hydra can compose into, and so not read-only."""
    node: DictConfig = OmegaConf.structured(Config)
    OmegaConf.set_readonly(node, None)
    return node


def config_folder() -> Path:
    """The folder of built-in configs: the wheel's copy of conf/, or the checkout's."""
    package = Path(__file__).resolve().parents[2]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"
