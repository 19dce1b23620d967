"""Score the runs whose choice or rank is in doubt, until none is that more work could settle."""

import sys
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import cast

from aisle.errors import InputError, StoreError
from aisle.experiment.results.collect import Result, read_result
from aisle.experiment.scoring.on_demand import Scorer, Wanted
from aisle.experiment.scoring.options import Options
from aisle.experiment.store.client import Store
from aisle.experiment.store.location import StoreLocation
from aisle.report.analysis.doubts import Need
from aisle.report.analysis.likelihood import tight_splits

# Tells which runs' splits to score next, given the runs that cannot be scored.
Needs = Callable[[Collection[Result]], list[Need]]


def settle(
    store: Store, runs: Sequence[Result], needs: Needs, options: Options | None = None
) -> dict[Result, str]:
    """Store the scores that some of these `runs` need, and add them to their results.

    Returns the runs that could not be scored, each with the reason.
    """
    faults: dict[Result, str] = {}
    scorer = Scorer(cast(StoreLocation, store.location))
    while needed := needs(faults):
        by_id = {result.run.id: result for result, _ in needed}
        _say(f"Scoring {len(by_id)} of {len(runs)} runs, whose ranks are in doubt.")
        answers = scorer([Wanted(result.run, split, options) for result, split in needed])
        for done, answer in enumerate(answers, 1):
            result, split = by_id[answer.wanted.run.id], answer.wanted.split
            if answer.is_stores_fault:
                _say(f"  No score can be stored. {answer.fault}")
                return dict.fromkeys(runs, answer.fault)
            before = tight_splits(result).get(split)
            with suppress(InputError, StoreError):  # it may have been deleted
                fresh = read_result(store, store.run(result.run.id))
                result.run, result.metrics = fresh.run, fresh.metrics
            record = tight_splits(result).get(split)
            if answer.fault or not record or record == before:
                faults[result] = answer.fault or "Its score was not stored."
                outcome = f"cannot be scored. {faults[result]}"
            else:
                outcome = f"{record['rows']:,} {split} rows, by {record['method']}"
            _say(f"  [{done}/{len(needed)}] {result.run.name}: {outcome}")
    return faults


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
