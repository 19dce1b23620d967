"""What Hydra calls: it turns a run or a grid into requests, and hands them to `route.follow`."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig
from tqdm import tqdm

from aisle.experiment.config.schema import config_folder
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
        folder = _config_dir(hydra)
        request = Request(overrides, read_config(composed), choices, varied, config_dir=folder)
        return self._follow([request], hydra)

    def sweep(self, grid: list[list[str]], base: DictConfig, context: HydraContext) -> None:
        """Run a whole grid, which aisle's own sweeper hands over."""
        HydraConfig.instance().set_config(base)
        shared = set(grid[0]).intersection(*grid) if len(grid) > 1 else set()
        points = tqdm(grid, "Checking cells", unit="cell", leave=False, delay=2, mininterval=1)
        configs, requests = compose_grid(grid, base, context.config_loader), []
        folder = _config_dir(base.hydra)
        for point, (composed, choices) in zip(points, configs, strict=True):
            varied = tuple(override for override in point if override not in shared)
            named, label = varied if len(grid) > 1 else (), " ".join(varied) or "default"
            config = read_config(composed)
            requests.append(Request(point, config, group_choices(choices), named, label, folder))
        self._follow(requests, base.hydra, (base, context))

    def _follow(self, requests: list[Request], hydra: Any, sweep: tuple | None = None) -> float:
        StoreLocation.find().check()  # a server that is down at the start is not waited for
        # Imported late, so that a mistyped key is refused without waiting for torch.
        from aisle.experiment.sweeps.launchers import Launcher
        from aisle.experiment.sweeps.route import follow

        conclusion = follow(requests, Launcher(hydra, sweep), self.while_training)
        self.conclude(conclusion)
        return conclusion.objective


def _config_dir(hydra: Any) -> str:
    """The user's folder on Hydra's search path, from the working folder if it lies in there."""
    for source in hydra.runtime.config_sources:
        folder = Path(source.path).resolve()
        if source.schema == "file" and folder != config_folder().resolve():
            here = Path.cwd()
            return str(folder.relative_to(here) if folder.is_relative_to(here) else folder)
    return ""
