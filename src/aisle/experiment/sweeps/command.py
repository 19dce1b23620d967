"""What Hydra calls: it turns a run or a grid into requests, and hands them to `route.follow`."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig
from tqdm import tqdm

from aisle.experiment.config.validation import group_choices, read_config
from aisle.experiment.hydra_adapter import compose_grid
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.sweeps.request import Request

if TYPE_CHECKING:
    from aisle.experiment.sweeps.route import Conclusion


@dataclass(eq=False)
class Command:
    """Hydra's task function. It passes how the cells ended to `conclude`."""

    conclude: Callable[["Conclusion"], None]
    while_training: Callable[[], AbstractContextManager] = nullcontext  # may listen for signals

    def __call__(self, composed: DictConfig) -> float:
        """Run a single cell, or one job of another sweeper, and return its objective."""
        hydra = HydraConfig.get()
        overrides = list(hydra.overrides.task)
        varied = tuple(overrides) if hydra.mode == RunMode.MULTIRUN else ()
        choices = group_choices(hydra.runtime.choices)
        return self._follow([Request(overrides, read_config(composed), choices, varied)], hydra)

    def sweep(self, grid: list[list[str]], base: DictConfig, context: HydraContext) -> None:
        """Run a whole grid, which aisle's own sweeper hands over."""
        HydraConfig.instance().set_config(base)
        shared = set(grid[0]).intersection(*grid) if len(grid) > 1 else set()
        points = tqdm(grid, "Checking cells", unit="cell", leave=False, delay=2, mininterval=1)
        configs, requests = compose_grid(grid, base, context.config_loader), []
        for point, (composed, choices) in zip(points, configs, strict=True):
            varied = tuple(override for override in point if override not in shared)
            named, label = varied if len(grid) > 1 else (), " ".join(varied) or "default"
            config = read_config(composed)
            requests.append(Request(point, config, group_choices(choices), named, label))
        self._follow(requests, base.hydra, (base, context))

    def _follow(self, requests: list[Request], hydra: Any, sweep: tuple | None = None) -> float:
        StoreLocation.find().check()  # a server that is down at the start is not waited for
        # Imported late, so that a mistyped key is refused without waiting for torch.
        from aisle.experiment.sweeps.launchers import Launcher
        from aisle.experiment.sweeps.route import follow

        conclusion = follow(requests, Launcher(hydra, sweep), self.while_training)
        self.conclude(conclusion)
        return conclusion.objective
