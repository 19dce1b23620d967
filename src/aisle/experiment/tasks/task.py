"""What the training loop needs from a kind of run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from aisle.data.dataset import Dataset, DataSummary
from aisle.data.rows import Rows, count, placed
from aisle.errors import InputError
from aisle.experiment.config.components import (
    build_estimator,
    build_method,
    build_regularisation,
    build_sampler,
    offered_to_modules,
    optimiser_choice,
    parameter_dtype,
    step_sizes,
)
from aisle.experiment.config.scheduled import Schedules, at_largest_K
from aisle.experiment.config.schema import Config
from aisle.exports.files import Extras
from aisle.inference.random_state import seed_torch
from aisle.scores.history import History
from aisle.streams import Stream, torch_seed
from aisle.training.engines.autograd import AutogradEngine
from aisle.training.engines.base import Engine
from aisle.training.engines.choice import make_engine
from aisle.training.problem import Problem

POINTS_PER_DECADE = 10

# Takes what is being done, and the share of it that is done. It raises Stopped if asked to stop.
ReportProgress = Callable[[str, float], None]


class Task(ABC):
    """A built run. The class methods that take a config answer before anything is built."""

    problem: Problem
    engine: Engine
    summary: DataSummary | None = None
    headlines: tuple[str, ...]
    # A tuner gets the first of these that a run has, and must never see the test score.
    objectives: tuple[str, ...]
    higher_is_better = True

    def __init__(self, config: Config) -> None:
        self.config = config
        # The modules' device. The fused engine keeps them on the CPU, wherever its kernel runs.
        self.device = torch.device("cpu" if config.engine == "fused" else config.device)
        self.schedules = Schedules(config)
        self.notes: list[str] = []
        self.tags: dict[str, str] = {}  # for the finished run
        self.extras = Extras()
        self.data_params: dict[str, str] = {}  # what only a built model tells of its data
        self.not_inherited: set[str] = set()  # the entries that `start_from` left as they were
        self.totals: dict[str, Any] = {}  # whatever else a checkpoint must hold

    @classmethod
    @abstractmethod
    def settle(cls, config: Config) -> Config:
        """Refuse the keys that this run would ignore, and fill in defaults. Build no model."""

    @classmethod
    def given_data(cls, config: Config) -> Dataset | None:
        """The data set that the config names, or None if the model draws its own."""
        return None

    @classmethod
    @abstractmethod
    def check_size(cls, config: Config) -> None:
        """Refuse a run whose settings alone show that it cannot fit in memory."""

    @classmethod
    def expected_seconds(cls, config: Config) -> float:
        """Guess the run's time, to weigh the cells of a sweep against one another."""
        config = at_largest_K(config)
        draws = (
            (config.replicates or 1) * (config.batch_size or 1) * (config.K + 3) * (config.D or 1)
        )
        return 0.5 + config.steps * (2e-3 + 3e-8 * draws)

    @classmethod
    def shared_noise(cls, config: Config) -> tuple | None:
        """A key that is equal for cells that can step together, or None if this one cannot."""
        return None

    @classmethod
    def largest_group(cls, config: Config) -> int:
        return 1

    def start_from(self, state: dict[str, Any]) -> None:
        """Take what another run trained. The rest follows from this run's settings and data."""
        modules = self.problem.modules
        ours = modules.state_dict()
        theirs = {
            f"{name}.{key}": v for name in ("model", "proposal") for key, v in state[name].items()
        }
        for key in sorted(ours.keys() | theirs.keys()):
            if not (key in ours and key in theirs and _same_shape(ours[key], theirs[key])):
                raise _mismatch(key)
        self.not_inherited = own = self._not_inherited(theirs, state)
        for key in sorted(own):
            is_mask = getattr(ours[key], "dtype", None) == torch.bool
            if is_mask and not torch.equal(ours[key].cpu(), theirs[key]):
                raise _mismatch(key)
        ours |= {key: value for key, value in theirs.items() if key not in own}
        modules.load_state_dict(ours)

    @abstractmethod
    def _not_inherited(self, theirs: dict[str, Any], stored: dict[str, Any]) -> set[str]:
        """The entries of `theirs` that this run leaves. `stored` is their whole file."""

    def origins(self) -> dict[str, Any]:
        """What is stored beside the parameters, for a run that starts from them."""
        return {}

    def start(self, threads: int) -> None:
        """Make the engine, and seed the particles."""
        config, mixed, self.threads = self.config, self.config.dtype == "mixed", threads
        self.engine = make_engine(config.engine, self.problem, config.device, threads, mixed)
        if config.compile and isinstance(self.engine, AutogradEngine):
            self.engine.compile(self.notes.append)
        seed_torch(torch_seed(config.seed, Stream.PARTICLES), self.device)

    def logged_steps(self) -> list[int]:
        steps = self.config.steps
        points = range(POINTS_PER_DECADE * len(str(steps)))
        grid = {round(10 ** (i / POINTS_PER_DECADE)) for i in points}
        return sorted({0, steps} | {step for step in grid if step < steps})

    @classmethod
    def advance(cls, group: Sequence[Self], span: range) -> None:
        group[0].engine.advance([task.engine for task in group], span)

    @classmethod
    @abstractmethod
    def measure(cls, group: Sequence[Self], step: int) -> list[dict[str, Tensor]]:
        """Each task's metrics, as CPU tensors with one value for each replicate.

        A task that gives none has put the step off, and settles it in `complete`.
        """

    def complete(self, history: History) -> None:  # noqa: B027
        """Measure or remove the steps that were put off. It is called after the last one."""

    def stops_early(self, history: History) -> bool:
        """Whether to stop here. It is asked after each measurement, before any further step."""
        return False

    def summarise(self, measured: dict[str, Tensor]) -> dict[str, float]:
        """The numbers that MLflow gets for one step."""
        return {name: value.item() for name, value in measured.items()}

    def keep_best(self, history: History) -> None:  # noqa: B027
        """Put in place the parameters that the run is to keep."""

    def finish(self, history: History, progress: ReportProgress) -> dict[str, float]:
        """The final metrics."""
        return {}

    def export(self, history: History, folder: Path, progress: ReportProgress) -> None:  # noqa: B027
        """Write plots and tables, each through `extras`. The result is stored by now."""

    def _set_problem(self, model: Any, proposal: Any, x: Rows, **extra: Any) -> None:
        config, dtype = self.config, parameter_dtype(self.config.dtype)
        (phi, theta), (estimator, sleep) = step_sizes(config), build_estimator(config.estimator)
        row_width = x.shape[-1] if isinstance(x, Tensor) and x.ndim > 1 else None
        offered = offered_to_modules(config.D, self.summary)
        offered |= {"features": offered["features"] or row_width, "N": count(x)}
        offered |= {"local_K": config.local_K, "seed": config.seed}
        seed = torch_seed(config.seed, Stream.METHOD_START)
        method = build_method(config.estimator, offered, seed, config.replicates or 1)
        self.problem = Problem(
            model.to(self.device, dtype),
            proposal.to(self.device, dtype),
            placed(x, self.device, dtype),
            estimator,
            build_regularisation(config),
            K=config.K,
            steps=config.steps,
            batch_size=config.batch_size or count(x),
            seed=config.seed,
            optimiser_choice=optimiser_choice(config),
            phi=phi,
            theta=theta,
            sleep=sleep,
            local_K=config.local_K,
            beta=1.0 if config.beta is None else config.beta,
            schedule=self.schedules if config.schedules else None,
            sampler=build_sampler(config.sampler, count(x)),
            method=method and method.to(self.device, dtype),
            **extra,
        )


def _same_shape(ours: Any, theirs: Any) -> bool:
    if not isinstance(ours, Tensor) or torch.nn.parameter.is_lazy(ours):
        return True
    return bool(ours.shape == theirs.shape)


def _mismatch(key: str) -> InputError:
    module, _, entry = key.partition(".")
    return InputError(
        f"start_from: the two runs differ in the {module}'s {entry}. Start from a run "
        "with the same model, proposal, sizes and kinds of column."
    )


def refuse_key(config: Config, key: str, reason: str) -> None:
    if getattr(config, key) is not None:
        raise InputError(f"{key}={getattr(config, key)} would be ignored: {reason}. Leave it out.")
