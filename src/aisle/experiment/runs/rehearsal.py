"""Find the faults that only a built model shows, before any run is made."""

from dataclasses import replace
from typing import NamedTuple

import torch

from aisle.data.rows import take
from aisle.engines.choice import open_card
from aisle.engines.devices import check_gpu
from aisle.engines.kinds import INDEPENDENT, kind_of
from aisle.errors import InputError
from aisle.experiment.config.components import build_estimator, locate
from aisle.experiment.runs.cell import Cell
from aisle.experiment.runs.load import finished_parameters
from aisle.experiment.store.client import Store
from aisle.experiment.store.location import StoreLocation
from aisle.inference.estimator import ImpossiblePairing
from aisle.inference.sampling import draw_reparametrised


class _Findings(NamedTuple):
    params: dict[str, str]
    refusal: str = ""


class Rehearsal:
    """Cells with the same model, proposal, data and optimiser share one small copy of them."""

    def __init__(self, location: StoreLocation) -> None:
        self.location = location
        self._findings: dict[str, _Findings] = {}

    def __call__(self, cell: Cell) -> Cell:
        """The cell as it will run. Raises InputError, or ImpossiblePairing if it is skipped."""
        c = cell.config
        optimiser = (
            c.optimiser._target_,
            c.optimiser.options and c.optimiser.name,
            c.optimiser.options,
        )
        start = c.start_from and (c.start_from, c.replicates)
        # For independent draws, one draw tells of every estimator.
        tried = kind_of(locate("model", c.model)) is not INDEPENDENT and (c.estimator, c.weights)
        built_from = repr(tried) + repr(
            (c.task, c.model, c.proposal, c.data, c.D, c.N, c.dtype, optimiser, start)
        )
        if built_from not in self._findings:
            self._findings[built_from] = self._build_and_draw(cell)
        findings = self._findings[built_from]
        if findings.refusal and (tried or build_estimator(c.estimator)[0].needs_rsample):
            raise ImpossiblePairing(findings.refusal)
        return cell.with_params(findings.params) if cell.simulates_own_data else cell

    def _build_and_draw(self, cell: Cell) -> _Findings:
        config, findings = replace(cell.config, device="cpu"), _Findings({})
        start = config.start_from and finished_parameters(Store(self.location), config.start_from)
        try:
            task = cell.task(
                config if start else replace(config, replicates=config.replicates and 1)
            )
            findings, problem = _Findings(task.data_params), task.problem
            if start:
                task.start_from(start)
            x = problem.prepare(take(problem.x, slice(2)))
            if problem.kind is INDEPENDENT:
                draw_reparametrised(problem.proposal(x), (1,))
            else:
                problem.estimate(x, min(config.K, 2))
        except ImpossiblePairing as pairing:
            return findings._replace(refusal=str(pairing))
        except InputError:
            raise
        except (Exception, SystemExit):
            pass  # the run meets the same fault, and records it with its traceback
        return findings


def check_machine(cell: Cell, device: str) -> None:
    check_gpu(torch.device(device))
    if cell.config.engine == "fused" and device != "cpu":
        open_card(device)
    cell.task.check_size(replace(cell.config, device=device))
