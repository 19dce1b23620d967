"""Check every request, and find the cells that are still to run."""

import sys
from dataclasses import dataclass, field, replace

from aisle.experiment.identity.cell import Cell
from aisle.experiment.identity.identify import Identifier
from aisle.experiment.runs.runner import Outcome, headline
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import PlannedCell, save_plan
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import Experiment, Run, now_ms
from aisle.experiment.sweeps.idle_settings import idle_settings
from aisle.experiment.sweeps.request import Request
from aisle.inference.estimators.base import ImpossiblePairing


@dataclass
class Plan:
    """A command's cells, and which are finished or skipped, by their index in `requests`."""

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
        """Return the finished cells' outcomes, and update their runs' tags."""
        outcomes = {}
        for index, run in self.reused.items():
            cell = self.cells[index]
            tags = {name: value for name, value in cell.tags.items() if run.tags.get(name) != value}
            if tags:
                store.set_tags(run, tags)
            outcomes[index] = Outcome("reused", headline(cell.task.headlines, run.metrics), run.id)
        return outcomes

    def save(self, store: Store, experiment: Experiment) -> None:
        """Store the grid and its cells with the experiment."""
        own = {i: cell for i, cell in self.cells.items() if cell.experiment == experiment.name}
        cells = [PlannedCell(self.label(i), cell.key) for i, cell in own.items()]
        cells += [PlannedCell(self.label(i), skipped=why) for i, why in self.skipped.items()]
        grid = [request.overrides for request in self.requests]
        save_plan(store, experiment, grid, cells)


def make_plan(
    requests: list[Request], location: StoreLocation, gpu: bool | None, remote: bool
) -> Plan:
    """Check each request and look for its finished run. `remote` cells will run elsewhere.

    No run is made. A finished cell builds no model, unless only `simulate` shows its data.
    """
    plan, identify, seen, now = Plan(requests), Identifier(location, gpu, remote), set(), now_ms()
    for index, request in enumerate(requests):
        try:
            cell, run = identify(request.config, request.choices)
        except ImpossiblePairing as pairing:
            plan.skipped[index] = str(pairing)
            continue
        cell = replace(
            cell,
            overrides=tuple(request.overrides),
            config_dir=request.config_dir,
            varied=request.varied,
            asked_at=now,
        )
        if (identity := (cell.experiment, cell.key, cell.table_lines)) not in seen:
            seen.add(identity)
            plan.cells[index] = cell
            if run:
                plan.reused[index] = run
    for advice in dict.fromkeys(cell.advice for cell in plan.pending.values() if cell.advice):
        print(advice, file=sys.stderr)
    for warning in idle_settings(plan.cells.values()):
        print(f"Warning: {warning}", file=sys.stderr)
    return plan
