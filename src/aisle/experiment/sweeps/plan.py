"""Check every request, and find the cells that are still to run."""

import sys
from dataclasses import dataclass, field, replace

from aisle.experiment.runs.cell import Cell, check_cell
from aisle.experiment.runs.outcome import Outcome, headline
from aisle.experiment.runs.rehearsal import Rehearsal, check_footprint, check_machine
from aisle.experiment.runs.reuse import FinishedRuns
from aisle.experiment.store.client import Store
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.plans import PlannedCell, save_plan
from aisle.experiment.store.records import Run, now_ms
from aisle.experiment.sweeps.grid import Request
from aisle.experiment.sweeps.no_effect import idle_settings
from aisle.inference.estimator import ImpossiblePairing


@dataclass
class Plan:
    """Each mapping is keyed by the request's place in the grid."""

    requests: list[Request]
    cells: dict[int, Cell] = field(default_factory=dict)
    reused: dict[int, Run] = field(default_factory=dict)
    skipped: dict[int, str] = field(default_factory=dict)

    @property
    def pending(self) -> dict[int, Cell]:
        return {index: cell for index, cell in self.cells.items() if index not in self.reused}

    def label(self, index: int) -> str:
        request, cell = self.requests[index], self.cells.get(index)
        return request.label or (cell.name if cell else " ".join(request.overrides))

    def reuse(self, store: Store) -> dict[int, Outcome]:
        """Give each finished run its new tags, and make its version of the inputs the current."""
        outcomes = {}
        for index, run in self.reused.items():
            cell = self.cells[index]
            tags = {name: value for name, value in cell.tags.items() if run.tags.get(name) != value}
            if tags:
                store.set_tags(run, tags)
            outcomes[index] = Outcome("reused", headline(cell.task.headlines, run.metrics), run.id)
        return outcomes

    def save(self, store: Store, experiment: str) -> None:
        own = {i: cell for i, cell in self.cells.items() if cell.experiment == experiment}
        cells = [PlannedCell(self.label(i), cell.key) for i, cell in own.items()]
        cells += [PlannedCell(self.label(i), skipped=why) for i, why in self.skipped.items()]
        grid = [request.overrides for request in self.requests]
        save_plan(store, store.ensure_experiment(experiment), grid, cells)


def make_plan(
    requests: list[Request], location: StoreLocation, gpu: bool | None, remote: bool
) -> Plan:
    """No run is made. `remote` cells will run elsewhere.

    A finished cell builds no model, unless its data are known only from the model's `simulate`.
    """
    plan, finished, rehearse = Plan(requests), FinishedRuns(location), Rehearsal(location)
    seen, now = set(), now_ms()
    for index, request in enumerate(requests):
        try:
            cell = replace(
                check_cell(request.config, request.choices, gpu),
                varied=request.varied,
                asked_at=now,
            )
            cell = finished.with_stored_digests(cell)
            if cell.simulates_own_data or not (run := finished.of(cell)):
                if not remote:
                    check_machine(cell, cell.config.device)
                cell = rehearse(cell)
                cell = finished.recognised(cell) if cell.simulates_own_data else cell
                if not (run := finished.of(cell)) and not remote:
                    check_footprint(cell, cell.config.device)
        except ImpossiblePairing as pairing:
            plan.skipped[index] = str(pairing)
            continue
        if (identity := (cell.experiment, cell.key, cell.table_lines)) not in seen:
            seen.add(identity)
            plan.cells[index] = cell
            if run:
                plan.reused[index] = run
    for warning in idle_settings([(c, requests[i].overrides) for i, c in plan.cells.items()]):
        print(f"Warning: {warning}", file=sys.stderr)
    return plan
