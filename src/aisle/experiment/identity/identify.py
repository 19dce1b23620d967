"""Take a config through the stages, to a cell with its final key."""

from dataclasses import replace

from aisle.experiment import legacy
from aisle.experiment.config.components import option_values, used_files
from aisle.experiment.config.schema import Config
from aisle.experiment.config.user_files import watching
from aisle.experiment.identity.cell import Cell
from aisle.experiment.identity.gradient_check import GradientCheck
from aisle.experiment.identity.machine import check_footprint, check_machine
from aisle.experiment.identity.rehearsal import Rehearsal
from aisle.experiment.identity.settings import check_cell
from aisle.experiment.identity.stored import StoredRuns
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import Run


class Identifier:
    """Makes one command's cells, which share their trials and one reading of the store.

    `gpu` says whether `device=auto` means CUDA; if None, it does where a GPU works.
    `remote` cells will run on another machine, so this one's size does not matter.
    """

    def __init__(self, location: StoreLocation, gpu: bool | None, remote: bool) -> None:
        self.location, self.gpu, self.remote = location, gpu, remote
        self._rehearse = Rehearsal(location)
        self._check_gradient = GradientCheck()
        self._experiments: dict[str, StoredRuns] = {}

    def __call__(self, config: Config, choices: dict[str, str]) -> tuple[Cell, Run | None]:
        """The cell, and its finished run if that may be reused. No run is made.

        Raises InputError for a bad setting, and ImpossiblePairing for a cell that a sweep skips.
        """
        stored = self._stored(config.tracking.experiment)
        config = replace(config, tracking=replace(config.tracking, experiment=stored.name))
        with used_files(config).importing():
            cell = check_cell(config, choices, self.gpu)
        with watching(option_values(config)):
            # A shortcut: a finished run spares the rehearsal, unless that could change the key.
            found, run = (cell, None) if cell.simulates_own_data else stored.find(cell)
            if run and (not cell.may_be_revised or legacy.knows_all_revisions(run)):
                return found, run
            if not (run or self.remote):
                check_machine(cell, cell.config.device)
            cell, run = stored.find(self._rehearse(cell))
            if not (run or self.remote):
                check_footprint(cell, cell.config.device)
            if not run:
                self._check_gradient(cell)
        return cell, run

    def _stored(self, experiment: str) -> StoredRuns:
        if experiment not in self._experiments:
            self._experiments[experiment] = StoredRuns(self.location, experiment)
        return self._experiments[experiment]
