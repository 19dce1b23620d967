"""What Hydra calls. Every way in leads to `route.follow`."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import HydraContext
from omegaconf import DictConfig

from aisle.experiment.store.location import StoreLocation
from aisle.experiment.sweeps.ending import Ending
from aisle.experiment.sweeps.grid import Grid, Request, read_grid, read_request


@dataclass(eq=False)
class Command:
    """`conclude` gets each ending. `while_training` lets a command listen for signals."""

    conclude: Callable[[Ending], None]
    while_training: Callable[[], AbstractContextManager] = nullcontext

    def __call__(self, composed: DictConfig) -> float:
        """A single run, or one job of another sweeper, to which it returns its objective."""
        hydra = HydraConfig.get()
        return self._follow([read_request(composed, hydra)], hydra, None).objective

    def sweep(self, grid: Grid, base: DictConfig, context: HydraContext) -> None:
        """A whole grid, from aisle's own sweeper."""
        HydraConfig.instance().set_config(base)
        self._follow(read_grid(grid, base, context.config_loader), base.hydra, (base, context))

    def _follow(self, requests: list[Request], hydra: Any, sweep: tuple | None) -> Ending:
        StoreLocation.find().check()  # a server that is down at the start is not waited for
        # Only now is torch worth its import.
        from aisle.experiment.sweeps.launchers import Launcher
        from aisle.experiment.sweeps.route import follow

        ending = follow(requests, Launcher(hydra, sweep), self.while_training)
        self.conclude(ending)
        return ending
