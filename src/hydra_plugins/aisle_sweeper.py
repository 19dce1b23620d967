"""Hydra loads sweepers only from this namespace. Every Hydra program imports this small file."""

from typing import Any

from hydra._internal.core_plugins import basic_sweeper
from hydra.core.override_parser.overrides_parser import OverridesParser


class AisleSweeper(basic_sweeper.BasicSweeper):
    """Hydra's own grid, handed whole to an `aisle.experiment.sweeps.command.Command`."""

    def setup(self, *, hydra_context: Any, task_function: Any, config: Any) -> None:
        self.hydra_context, self.command, self.config = hydra_context, task_function, config

    def sweep(self, arguments: list[str]) -> Any:
        assert self.hydra_context
        parser = OverridesParser.create(self.hydra_context.config_loader)
        (grid,) = self.split_arguments(
            parser.parse_overrides(self._parse_config() + arguments), None
        )
        return self.command.sweep(grid, self.config, self.hydra_context)
