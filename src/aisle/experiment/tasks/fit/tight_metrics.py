"""The metrics and the record that a split's tight scores give a run."""

from torch import Tensor

from aisle.experiment.store.scores import CORRECTED, TIGHT, Record
from aisle.scores.slack import corrected, slack
from aisle.scores.tight import TIGHT_VERSION, Tight, has_impossible_bound


def tight_metrics(
    split: str, tight: Tight, bounds: Tensor, whole_bound: float, rows: int
) -> dict[str, float]:
    """The metrics from some of a split's `rows`, all of which have the mean bound `whole_bound`."""
    pairs = {
        TIGHT: (tight.values.mean().item(), tight.errors.norm().item() / len(bounds)),
        "slack": slack(tight, bounds),
        CORRECTED: corrected(tight, bounds, whole_bound, rows),
    }
    metrics: dict[str, float] = {}
    for stem, (value, error) in pairs.items():
        metrics |= {f"{stem}/{split}": value, f"{stem}/{split}_se": error}
    return metrics


def split_record(tight: Tight, bounds: Tensor, rows: int) -> Record:
    return {
        "method": tight.method,
        "start": tight.start,
        "rows": len(bounds),
        "of": rows,
        "impossible_bound": has_impossible_bound(tight, bounds),
    }


def tight_record(splits: dict[str, Record]) -> Record:
    """The part of the score's tag that tells what was done, from each split's record."""
    method = list(splits.values())[-1]["method"]
    rows = max(split["rows"] for split in splits.values())
    return {"version": TIGHT_VERSION, "method": method, "rows": rows, "splits": splits}
