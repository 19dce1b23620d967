"""What a command's cells came to."""

from collections import Counter
from dataclasses import dataclass

from aisle.experiment.runs.outcome import Outcome


@dataclass(frozen=True)
class Ending:
    """`outcomes` has each cell's label, with None for a cell that was never reached."""

    outcomes: list[tuple[str, Outcome | None]]
    skipped: int
    experiment: str
    alone: bool  # a single run, or a job of another sweeper
    tuned: bool  # a sweeper reads `objective`, and expects that some settings fail
    objective: float
    interrupted: bool

    @property
    def complete(self) -> bool:
        return all(outcome and outcome.succeeded for _, outcome in self.outcomes)

    @property
    def faults(self) -> list[str]:
        failed = [
            (label, o) for label, o in self.outcomes if o and o.status in ("failed", "halted")
        ]
        return [f"{label}: {outcome.message}" for label, outcome in failed]

    def counts(self) -> str:
        counts = Counter[str](o.status if o else "not run" for _, o in self.outcomes)
        counts["skipped"] = self.skipped
        order = ("finished", "reused", "failed", "halted", "stopped", "not run", "skipped")
        return ", ".join(f"{counts[status]} {status}" for status in order if counts[status])
