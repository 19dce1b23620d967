"""Time several contenders in turn, so that a machine's drift falls on all of them alike."""

import itertools
import platform
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd
import torch


def median_seconds(
    contenders: Mapping[str, Callable[[], object]],
    rounds: int,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, run in contenders.items():
            began = clock()
            run()
            times[name].append(clock() - began)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def cpu_seconds(contenders: list[Callable[[], object]], rounds: int) -> list[float]:
    named = {str(place): run for place, run in enumerate(contenders)}
    return list(median_seconds(named, rounds, time.process_time).values())


def peak_bytes(run: Callable[[], object]) -> int:
    with torch.profiler.profile(profile_memory=True) as profile:
        run()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    return max(itertools.accumulate(e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())))


def markdown(table: pd.DataFrame) -> str:
    rows = [["", *table.columns], ["---"] * (table.shape[1] + 1), *table.itertuples()]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def publish(name: str, table: pd.DataFrame, write: bool, page_name: str = "performance") -> None:
    """Print the table and, if asked, put it between its markers in a page of the docs."""
    print(f"{processor()}\n\n{markdown(table)}")
    if write:
        page = Path(__file__).resolve().parents[2] / f"docs/{page_name}.md"
        before, _, after = page.read_text().split(marker := f"<!-- {name} -->\n")
        page.write_text(before + marker + markdown(table) + marker + after)
