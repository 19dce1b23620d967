"""Hydra loads sweepers only from this namespace. Every Hydra program imports this small file."""

from typing import Any

from hydra._internal.core_plugins import basic_sweeper
from hydra.core.override_parser.overrides_parser import OverridesParser


class AisleSweeper(basic_sweeper.BasicSweeper):
    """Hydra's own grid, run by `aisle.experiment.sweep`."""

    def sweep(self, arguments: list[str]) -> Any:
        from aisle.experiment.sweep import run_sweep

        assert self.hydra_context and self.config and self.launcher
        loader = self.hydra_context.config_loader
        overrides = OverridesParser.create(loader).parse_overrides(self._parse_config() + arguments)
        (grid,) = self.split_arguments(overrides, None)
        return run_sweep(grid, self.config, loader, self.launcher)
