"""Check every request, and find the cells that are still to run."""

from dataclasses import dataclass, field

from aisle.experiment.runs.cell import Cell, check_cell
from aisle.experiment.runs.outcome import Outcome, headline
from aisle.experiment.runs.rehearsal import Rehearsal, check_machine
from aisle.experiment.runs.reuse import FinishedRuns
from aisle.experiment.store.client import Store
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.plans import PlannedCell, save_plan
from aisle.experiment.store.records import SIZES_TAG, Run
from aisle.experiment.sweeps.grid import Request
from aisle.inference.estimator import ImpossiblePairing


@dataclass
class Plan:
    """Each mapping is keyed by the request's place in the grid."""

    requests: list[Request]
    cells: dict[int, Cell] = field(default_factory=dict)
    reused: dict[int, Outcome] = field(default_factory=dict)
    skipped: dict[int, str] = field(default_factory=dict)

    @property
    def pending(self) -> dict[int, Cell]:
        return {index: cell for index, cell in self.cells.items() if index not in self.reused}

    def label(self, index: int) -> str:
        request, cell = self.requests[index], self.cells.get(index)
        return request.label or (cell.name if cell else " ".join(request.overrides))

    def save(self, store: Store, experiment: str) -> None:
        own = {i: cell for i, cell in self.cells.items() if cell.experiment == experiment}
        cells = [PlannedCell(self.label(i), cell.key) for i, cell in own.items()]
        cells += [PlannedCell(self.label(i), skipped=why) for i, why in self.skipped.items()]
        grid = [request.overrides for request in self.requests]
        save_plan(store, store.ensure_experiment(experiment), grid, cells)


def make_plan(
    requests: list[Request], location: StoreLocation, gpu: bool | None, remote: bool
) -> Plan:
    """No run is made, and a finished cell builds no model. `remote` cells will run elsewhere."""
    plan, finished, rehearse, seen = Plan(requests), FinishedRuns(location), Rehearsal(), set()
    for index, request in enumerate(requests):
        try:
            cell = check_cell(request.config, request.choices, gpu)
            # Whether the truth is separate shows in a built model, or in the run that one left.
            if run := finished.of(cell.with_separate_truth()):
                cell = cell.with_separate_truth()
            elif not (run := finished.of(cell)) or _may_have_begun_at_the_truth(run):
                if not remote:
                    check_machine(cell, cell.config.device)
                run = finished.of(cell := rehearse(cell))
        except ImpossiblePairing as pairing:
            plan.skipped[index] = str(pairing)
            continue
        if (identity := (cell.experiment, cell.key, cell.table_lines)) not in seen:
            seen.add(identity)
            plan.cells[index] = cell
            if run:
                plan.reused[index] = Outcome(
                    "reused", headline(cell.task.headlines, run.metrics), run.id
                )
    return plan


def _may_have_begun_at_the_truth(run: Run) -> bool:
    """Release 0.1.0, which recorded no sizes, drew a user's data from the model's own start."""
    own_simulation = "model.source_digest" in run.params and "data.digest" not in run.params
    return own_simulation and SIZES_TAG not in run.tags
