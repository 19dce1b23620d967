"""Time the table reader on 10,000 and 100,000 rows, beside `pandas.read_csv`.

A row has a label, ten ratings and nine measurements, and one entry in twenty is missing. Times are
the process's CPU time. Memory is the peak that `tracemalloc` sees, which leaves out what pandas
holds in its C parser and in Arrow, so it is given for aisle alone.
"""

import sys
import tempfile
import tracemalloc
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import cpu_seconds, publish

from aisle.data.tables.columns import select_columns
from aisle.data.tables.formats import opened
from aisle.errors import InputError


def survey(rows: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    values = np.hstack([random.integers(1, 7, (rows, 10)), random.normal(size=(rows, 9)).round(4)])
    values[random.random(values.shape) < 0.05] = np.nan
    return pd.DataFrame(values).add_prefix("q").assign(site=random.choice(["north", "south"], rows))


def read(path: Path) -> None:
    with opened(str(path)) as sheet:
        select_columns(sheet, [])


def refuse(path: Path) -> None:
    with suppress(InputError):
        read(path)
        sys.exit("The table past the limit was read.")


def main(folder: Path) -> None:
    results = {}
    for rows in (10_000, 100_000):
        survey(rows).to_csv(path := folder / "survey.csv", index=False, float_format="%g")
        ours, theirs = cpu_seconds([partial(read, path), partial(pd.read_csv, path)], rounds=3)
        tracemalloc.start()
        read(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        results[f"{rows:,} rows of 20"] = ours, theirs, f"{ours / theirs:.1f}", f"{peak / 1e6:.0f}"
    path.write_text(("1,2," * 9 + "3,4\n") * 2_400_000)
    ours, theirs = cpu_seconds([partial(refuse, path), partial(pd.read_csv, path)], rounds=1)
    results["2,400,000 rows of 20, refused"] = ours, theirs, f"{ours / theirs:.1f}", ""
    columns = ["aisle, s", "pandas, s", "ratio", "aisle's peak, MB"]
    table = pd.DataFrame(results.values(), index=list(results), columns=columns).round(3)
    publish("tables", table, "--write" in sys.argv)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
