"""Small tables that the reader's tests share."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest

from aisle.data.tables.load import load_table
from aisle.errors import InputError

CLEAN = "größe,mass,ok\n1.5,1200,1\n-2.25,NA,0\n3.0,3400.5,1\n0.5,900,0\n4.0,1000,1\n"
VALUES = [[1.5, 1200, 1], [-2.25, np.nan, 0], [3, 3400.5, 1], [0.5, 900, 0], [4, 1000, 1]]
FRAME = pd.DataFrame(VALUES, columns=["größe", "mass", "ok"])
CASES = Path(__file__).parent / "cases"
PLOTS = pd.read_csv(CASES / "avg_sd_n.csv")[:12]
AB = PLOTS[["a", "b"]].to_numpy()


def load(source, **keys):
    """The data set in a file, given its Path or its content."""
    if isinstance(source, Path):
        return load_table(str(source), **keys)
    with TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(source.encode() if isinstance(source, str) else source)
        return load_table(str(path), **keys)


def read(source, **keys):
    """A file's table, and its notes as one text."""
    dataset = load(source, **keys)
    return dataset.table, "\n".join(dataset.notes)


def asked(source, **keys):
    """The message that lists a file's doubts."""
    with pytest.raises(InputError, match="more than one way") as caught:
        load(source, **keys)
    return str(caught.value)
