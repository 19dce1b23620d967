"""How a cell ended."""

from dataclasses import dataclass
from typing import Literal

# `halted` is for a fault of the store or the disk, which ends the whole sweep.
Status = Literal["started", "finished", "reused", "busy", "stopped", "failed", "halted"]


@dataclass(frozen=True)
class Outcome:
    status: Status
    message: str = ""
    run_id: str = ""

    @property
    def succeeded(self) -> bool:
        return self.status in ("finished", "reused")


def headline(names: tuple[str, ...], metrics: dict[str, float]) -> str:
    """The named metrics on one line, for the message of a finished cell."""
    text = ", ".join(f"{name} = {metrics[name]:.5g}" for name in names if name in metrics)
    return text + (" (with divergence)" if metrics.get("diverged") else "")
