"""Check every request, and find the cells that are still to run."""

import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

from aisle.experiment.config.components import option_values
from aisle.experiment.config.scheduled import overruled_keys
from aisle.experiment.config.schema import GROUPS, Config
from aisle.experiment.config.user_files import watching
from aisle.experiment.identity.cell import Cell, check_cell
from aisle.experiment.identity.key import REVISION, deciding_settings
from aisle.experiment.identity.rehearsal import Rehearsal, check_footprint, check_machine
from aisle.experiment.identity.stored import StoredRuns
from aisle.experiment.runs.runner import Outcome, headline
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import PlannedCell, save_plan
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import REVISION_TAG, Experiment, Run, now_ms
from aisle.experiment.sweeps.command import Request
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
    names = dict.fromkeys(request.config.tracking.experiment for request in requests)
    experiments = {name: StoredRuns(location, name) for name in names}
    plan, rehearse, seen, now = Plan(requests), Rehearsal(location), set(), now_ms()
    for index, request in enumerate(requests):
        stored = experiments[request.config.tracking.experiment]
        tracking = replace(request.config.tracking, experiment=stored.name)
        config = replace(request.config, tracking=tracking)
        try:
            with watching(option_values(config)):
                cell = check_cell(config, request.choices, gpu)
                cell = replace(cell, varied=request.varied, asked_at=now)
                cell, run = _find_run(cell, stored, rehearse, remote)
        except ImpossiblePairing as pairing:
            plan.skipped[index] = str(pairing)
            continue
        if (identity := (cell.experiment, cell.key, cell.table_lines)) not in seen:
            seen.add(identity)
            plan.cells[index] = cell
            if run:
                plan.reused[index] = run
    for advice in dict.fromkeys(cell.advice for cell in plan.pending.values() if cell.advice):
        print(advice, file=sys.stderr)
    for warning in idle_settings([(c, requests[i].overrides) for i, c in plan.cells.items()]):
        print(f"Warning: {warning}", file=sys.stderr)
    return plan


def _find_run(
    cell: Cell, stored: StoredRuns, rehearse: Rehearsal, remote: bool
) -> tuple[Cell, Run | None]:
    """The cell under its final key, and its finished run. It builds a model only if it must."""
    found, run = (cell, None) if cell.simulates_own_data else stored.find(cell)
    if run and (not cell.may_be_revised or run.tags.get(REVISION_TAG) == REVISION):
        return found, run
    if not (run or remote):
        check_machine(cell, cell.config.device)
    cell, run = stored.find(rehearse(cell))
    if not (run or remote):
        check_footprint(cell, cell.config.device)
    return cell, run


def idle_settings(cells: list[tuple[Cell, list[str]]]) -> list[str]:
    """A warning for each setting that changes a key but not the training.

    Each cell comes with its overrides. A setting is named if cells differ in nothing else, or if
    it was given and no cell uses it.
    """
    twins: dict[tuple, list[tuple[dict[str, str], dict[str, str]]]] = defaultdict(list)
    given, used = {}, set()
    for cell, overrides in cells:
        settings = deciding_settings(cell.params)
        ignored = _reasons(cell.params, _ignored(cell.config))
        idle = _reasons(cell.params, _equivalent(cell.config)) | ignored
        effective = frozenset(item for item in settings.items() if item[0] not in idle)
        twins[cell.experiment, effective].append((settings, idle))
        for key in (word.lstrip("+").partition("=")[0] for word in overrides):
            if key in ignored:
                given[key] = ignored[key]
            else:
                used.add(key)

    reasons = {key: reason for key, reason in given.items() if key not in used}
    repeated: dict[str, int] = defaultdict(int)
    for alike in twins.values():
        idle = {key: reason for _, own in alike for key, reason in own.items()}
        differing = [key for key in idle if len({settings.get(key) for settings, _ in alike}) > 1]
        # A group's name differs along with the keys that it sets, and one of them says enough.
        named = [k for k in differing if k in given] or [k for k in differing if k not in GROUPS]
        for key in named or differing:
            reasons[key] = idle[key]
            repeated[key] += len(alike)
    return [
        f"{key} has no effect {reason}"
        + (f", so {repeated[key]} cells train as duplicates." if key in repeated else ".")
        for key, reason in reasons.items()
    ]


def _ignored(config: Config) -> Iterator[tuple[str, str]]:
    """Yield the patterns of keys that nothing reads, whatever their value, each with a reason."""
    optimiser, weights = config.optimiser, config.weights
    if config.task == "snr":
        yield "optimiser*", "under task=snr, which takes no steps"
    if optimiser._target_:
        yield "optimiser", "beside optimiser._target_"
    if optimiser.name == "sga":
        for pattern in ("optimiser*.betas", "optimiser*.eps", "optimiser.clip"):
            yield pattern, "under optimiser=sga"
    if config.task == "study" and not config.model.get("learn"):
        yield "optimiser.theta.*", "unless model.learn=true"
    yield from overruled_keys(config)
    now = vars(weights) | config.schedules
    if now["ess_target"] is None and now["exponent"] is None:
        yield "weights.regularise", "without weights.ess_target or weights.exponent"


def _equivalent(config: Config) -> Iterator[tuple[str, str]]:
    """Yield the patterns of keys whose value here acts as some other does, each with a reason."""
    for group in GROUPS:
        yield group, "where other settings overrule what it chooses"
    if config.engine == "autograd" and config.dtype != "float32":
        yield "dtype", "on the autograd engine, where mixed is float64"
    if (config.optimiser.warmup or 0) <= 1:
        yield "optimiser.warmup", "below 2"
    if config.task == "study" and not config.model.get("learn"):
        yield "weights.regularise", "unless model.learn=true"


def _reasons(params: dict[str, str], rules: Iterator[tuple[str, str]]) -> dict[str, str]:
    """Each param that a rule matches, with the reason of the first rule that does."""
    reasons: dict[str, str] = {}
    for pattern, reason in rules:
        reasons = {key: reason for key in params if fnmatchcase(key, pattern)} | reasons
    return reasons
