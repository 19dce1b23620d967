"""Find the faults that only a built model shows, before any run is made."""

from dataclasses import replace
from typing import NamedTuple

import torch

from aisle.engines.choice import open_card
from aisle.engines.devices import check_gpu
from aisle.errors import InputError
from aisle.experiment.config.components import build_estimator
from aisle.experiment.runs.cell import Cell
from aisle.inference.estimator import ImpossiblePairing
from aisle.inference.sampling import draw_reparametrised


class _Findings(NamedTuple):
    separate_truth: bool = False
    why_no_path: str = ""


class Rehearsal:
    """Cells with the same model, proposal and data share one small copy of them."""

    def __init__(self) -> None:
        self._findings: dict[str, _Findings] = {}

    def __call__(self, cell: Cell) -> Cell:
        """The cell as it will run. Raises InputError, or ImpossiblePairing if it is skipped."""
        c = cell.config
        built_from = repr((c.task, c.model, c.proposal, c.data, c.D, c.N, c.dtype))
        if built_from not in self._findings:
            self._findings[built_from] = _build_and_draw(cell)
        findings = self._findings[built_from]
        if findings.why_no_path and build_estimator(c.estimator)[0].needs_rsample:
            raise ImpossiblePairing(findings.why_no_path)
        return cell.with_separate_truth() if findings.separate_truth else cell


def check_machine(cell: Cell, device: str) -> None:
    check_gpu(torch.device(device))
    if cell.config.engine == "fused" and device != "cpu":
        open_card(device)
    cell.task.check_size(replace(cell.config, device=device))


def _build_and_draw(cell: Cell) -> _Findings:
    small = replace(cell.config, device="cpu", replicates=cell.config.replicates and 1)
    findings = _Findings()
    try:
        task = cell.task(small)
        findings, problem = _Findings(task.separate_truth), task.problem
        draw_reparametrised(problem.proposal(problem.prepare(problem.x[:2])), (1,))
    except ImpossiblePairing as pairing:
        return findings._replace(why_no_path=str(pairing))
    except InputError:
        raise
    except (Exception, SystemExit):
        pass  # the run meets the same fault, and records it with its traceback
    return findings
