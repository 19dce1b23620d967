"""Say how a command's cells ended, and set its exit status."""

import shlex
import sys
import time

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from tqdm import tqdm

from aisle.errors import IncompleteSweep
from aisle.experiment.runs.stopping import STOP
from aisle.experiment.sweeps.ending import Ending

_BEGAN = time.monotonic()


def conclude(ending: Ending) -> None:
    (_print_run if ending.alone else _print_sweep)(ending)
    if STOP.signal and (ending.alone or not ending.complete):
        raise SystemExit(128 + STOP.signal)
    if ending.complete:
        return
    failed_alone = ending.alone and all(o and o.status == "failed" for _, o in ending.outcomes)
    if not (failed_alone and HydraConfig.get().mode == RunMode.MULTIRUN):
        raise SystemExit(1)
    if not ending.tuned:
        raise IncompleteSweep  # an exit would keep the sweeper from its other jobs


def _print_run(ending: Ending) -> None:
    for name, outcome in ending.outcomes:
        lines = [f"{name}: {outcome.status}. {outcome.message}" if outcome else f"{name}: stopped."]
        if outcome and outcome.status == "reused":
            lines.append("This run was already finished. Add force=true to train it again.")
        if outcome and outcome.run_id:
            lines.append(f"Run {outcome.run_id} in experiment {ending.experiment!r}.")
        print("\n".join(lines), file=sys.stdout if ending.complete else sys.stderr, flush=True)


def _print_sweep(ending: Ending) -> None:
    print(
        f"Sweep ended after {tqdm.format_interval(time.monotonic() - _BEGAN)}: {ending.counts()}.",
        flush=True,
    )
    if ending.complete:
        joint = "=" if ending.experiment.startswith("-") else " "  # else it reads as an option
        print("aisle-ui shows the runs.")
        print(f"Next: aisle-report --experiment{joint}{shlex.quote(ending.experiment)}")
        return
    for fault in ending.faults:
        print(f"  {fault}", file=sys.stderr)
    print("The sweep is incomplete. The same command continues it.", file=sys.stderr)
