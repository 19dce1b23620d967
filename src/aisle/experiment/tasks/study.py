"""The paper's study: many replicates of the Gaussian model, scored against the exact posterior."""

import copy
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from aisle.errors import InputError
from aisle.experiment.config.components import (
    build_model,
    build_proposal,
    locate,
    optimiser_choice,
    parameter_dtype,
)
from aisle.experiment.config.limits import lower_the_largest
from aisle.experiment.config.scheduled import CURVE_PREFIX, at_largest_K
from aisle.experiment.config.schema import Config
from aisle.experiment.tasks.task import ReportProgress, Task, refuse_key
from aisle.exports.plots import CURVES_PLOT, plot_curves
from aisle.models.gaussian import Gaussian
from aisle.proposals.affine import Affine, exact_divergences, parameter_errors
from aisle.scores.history import QUARTILES, History, quartiles
from aisle.training.devices import check_memory
from aisle.training.engines.base import WeightSummary
from aisle.training.state import fixed_state

# A diverged replicate stays in every quantile, with the worst value that the metric can take.
WORST = {"ess": 0.0, "exponent": 0.0}

# Each cell of a group holds a lock and a thread.
LARGEST_GROUP, GROUP_BYTES = 64, 2**30
# With fewer numbers in the data, torch's operations are too short for threads to overlap.
WORTH_THREADS = 10_000


class Study(Task):
    """Trains every replicate at once, and measures each against its exact posterior."""

    headlines = objectives = ("b_error/median",)
    higher_is_better = False
    _evidence: Tensor | None = None

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        offered = {"D": config.D, "replicates": config.replicates, "seed": config.seed}
        # Metrics come from float64 CPU copies, whatever the run's own precision and device.
        self.exact_model = build_model(config.model, offered)
        self.exact_proposal = build_proposal(config.proposal, offered, self.exact_model)
        self.x = self._place()
        model, proposal = copy.deepcopy((self.exact_model, self.exact_proposal))
        self._set_problem(model, proposal, self.x, replicates=config.replicates)

    def _place(self) -> Tensor:
        """Draw the data, and put the exact modules at their starting point."""
        x: Tensor = self.exact_model.simulate(self.config.N, self.config.seed)
        if not self.exact_model.mu.requires_grad:
            self.exact_model.fit_mean(x)
        return x

    @classmethod
    def settle(cls, config: Config) -> Config:
        for group, base, cure in (
            ("model", Gaussian, "model=gaussian_diagonal or gaussian_correlated"),
            ("proposal", Affine, "proposal=affine, affine_fixed or affine_full"),
        ):
            target = locate(group, getattr(config, group))
            if not (isinstance(target, type) and issubclass(target, base)):
                raise InputError(f"task={config.task} needs an exact posterior. Use {cure}.")
        if config.data != {"source": "synthetic"}:
            raise InputError("The Gaussian models draw their own data. Use data=synthetic.")
        refuse_key(config, "evaluation_K", "the Gaussian models have an exact evidence")
        refuse_key(config, "local_K", "the Gaussian models have one level")
        refuse_key(config, "patience", "the Gaussian models have no validation rows")
        refuse_key(config, "measure", "task=snr measures the Gaussian models' gradients")
        if config.task == "study":
            refuse_key(config, "reference", "only task=snr and measure=[gradients] measure a bias")
        if config.beta is not None or "beta" in config.schedules:
            raise InputError(
                "The Gaussian study is scored against the exact posterior, which a beta other "
                "than 1 does not aim at. Leave out beta, or use a model such as model=vae."
            )
        if (
            config.optimiser._target_
            and config.replicates != 1
            and optimiser_choice(config).couples_replicates()
        ):
            raise InputError(
                f"{config.optimiser._target_} is not elementwise, so the replicates would affect "
                "one another. Use replicates=1 and sweep over seed."
            )
        if not (config.D and config.N and config.replicates):
            raise InputError("The Gaussian models need values for D, N and replicates.")
        if (config.batch_size or 0) > config.N:
            raise InputError(f"batch_size must be at most N = {config.N}, not {config.batch_size}.")
        return replace(config, batch_size=config.batch_size or config.N)

    @classmethod
    def check_size(cls, config: Config) -> None:
        cure = lower_the_largest(config, "K", "D", "N", "batch_size", "replicates")
        cure += " A sweep over seed can stand in for replicates."
        # On a GPU, the rest of its group and the noise drawn ahead may each take GROUP_BYTES.
        beside = 2 * GROUP_BYTES if config.engine == "fused" and config.device != "cpu" else 0
        check_memory(_bytes_needed(config) + beside, torch.device(config.device), cure)

    @classmethod
    def expected_seconds(cls, config: Config) -> float:
        if config.engine != "fused":
            return super().expected_seconds(config)
        config = at_largest_K(config)
        assert config.D and config.replicates and config.batch_size
        per_particle = 2 * config.D + (10 if config.weights.ess_target else 4)
        observations = config.steps * config.replicates * config.batch_size
        return 0.3 + 5e-11 * observations * (config.K * per_particle + config.D**2 + 20)

    @classmethod
    def shared_noise(cls, config: Config) -> tuple | None:
        c = config
        # A schedule depends on the run's length too.
        K = (str(c.schedules["K"]), c.steps) if "K" in c.schedules else c.K
        shape = (K, c.D, c.N, c.batch_size, c.replicates, c.sampler.get("name"))
        return (
            (c.task, c.seed, shape, c.dtype, c.device, c.threads) if c.engine == "fused" else None
        )

    @classmethod
    def largest_group(cls, config: Config) -> int:
        return max(1, min(LARGEST_GROUP, GROUP_BYTES // _bytes_needed(at_largest_K(config))))

    def _not_inherited(self, theirs: dict[str, Any], stored: dict[str, Any]) -> set[str]:
        return set(fixed_state(self.problem.modules))

    @classmethod
    def measure(cls, group: Sequence[Self], step: int) -> list[dict[str, Tensor]]:
        first = group[0]
        weights = first.engine.summarise_weights([task.engine for task in group], step)
        with ThreadPoolExecutor(first.threads if first.x.numel() >= WORTH_THREADS else 1) as pool:
            measured = list(pool.map(cls._errors, group, weights))
        for task, values in zip(group, measured, strict=True):
            for name, value in task.schedules.curves(step).items():
                values[name] = torch.full_like(values["ess"], value)
        return measured

    @torch.no_grad()
    def _errors(self, weights: WeightSummary) -> dict[str, Tensor]:
        model, proposal = self.exact_model, self.exact_proposal
        proposal.load_state_dict(self.problem.proposal.state_dict())
        if model.mu.requires_grad:
            model.mu.copy_(self.problem.model.mu)
        if model.mu.requires_grad or self._evidence is None:
            self._evidence = model.log_evidence(self.x).mean(0)
        values = {
            **parameter_errors(model, proposal, self.x),
            "ess": weights.ess.double(),
            "exponent": weights.exponent.double(),
            "evidence_gap": self._evidence - weights.log_evidence,
            **exact_divergences(model, proposal, self.x),
        }
        errors = torch.stack([v for name, v in values.items() if name.endswith("_error")])
        diverged = ~(errors.isfinite().all(0) & values["evidence_gap"].isfinite())
        values = {
            name: value.masked_fill(diverged | value.isnan(), WORST.get(name, math.inf))
            for name, value in values.items()
        }
        return {**values, "diverged": diverged}

    def summarise(self, measured: dict[str, Tensor]) -> dict[str, float]:
        shared = {n: float(v[0]) for n, v in measured.items() if n.startswith(CURVE_PREFIX)}
        names = [name for name in measured if name != "diverged" and name not in shared]
        found = quartiles(torch.stack([measured[name] for name in names]).numpy()).T.tolist()
        return {"diverged": float(measured["diverged"].sum()), **shared} | {
            f"{name}/{label}": value
            for name, values in zip(names, found, strict=True)
            for label, value in zip(QUARTILES, values, strict=True)
        }

    def finish(self, history: History, progress: ReportProgress) -> dict[str, float]:
        if diverged := int(history[self.config.steps]["diverged"].sum()):
            self.notes.append(f"{diverged} of {self.config.replicates} replicates diverged.")
        return {}

    def export(self, history: History, folder: Path, progress: ReportProgress) -> None:
        with self.extras.file(folder / CURVES_PLOT) as path:
            errors = ["b_error", "A_error", "c_error"]
            plot_curves(history, errors, path, "mean absolute error", log=True)


def _bytes_needed(config: Config) -> int:
    """The memory of one cell: its state, and one step's work on its engine."""
    assert config.D and config.N and config.replicates and config.batch_size
    K, D, replicates, batch_size = config.K, config.D, config.replicates, config.batch_size
    state = 8 * replicates * D * (14 * D + 10 * config.N)  # with the exact copies, in float64
    if config.engine != "fused":
        return state + 12 * parameter_dtype(config.dtype).itemsize * K * batch_size * replicates * D
    size = 8 if config.dtype == "float64" else 4  # of a number in the kernel's work
    if config.device == "cpu":
        lanes = 16 * math.ceil(min(replicates / 16, config.threads or 16))
        return state + lanes * K * (4 * D + 2 * size)  # the noise is always float32
    # On a GPU, each slot has its own sums and particles, and a step's noise is drawn whole.
    return state + replicates * (size * min(batch_size, 32) * (K + D * D) + 4 * batch_size * K * D)
