"""Open a table by what the file holds, whatever it is called. Nothing is unpickled."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from aisle.data.tables.delimited import Dialect, read_delimited
from aisle.data.tables.sheet import MAX_BYTES, Reading, Sheet, check_entries, numbered_names
from aisle.errors import InputError

_UNREADABLE = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF",
    **{bytes([0x80, protocol]): "a pickle" for protocol in range(2, 6)},
}


@contextmanager
def opened(path: str | None, **reading: Unpack[Reading]) -> Iterator[Sheet]:
    """An error in what is read from the sheet names the file."""
    if path is None:
        raise InputError("Name the table: data.path=FILE (CSV, TSV, Parquet or .npy).")
    file = Path(str(path)).expanduser()
    try:
        yield read_table_file(file, Dialect(**reading))
    except InputError as error:
        raise InputError(f"{file}: {error}") from error


def read_table_file(path: Path, dialect: Dialect) -> Sheet:
    if not path.is_file():
        raise InputError("there is no such file. Check data.path.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(
            f"it is over {MAX_BYTES // 10**6} MB, the limit. Fit a sample of its rows."
        )
    with path.open("rb") as file:
        start = file.read(8)
    for magic, kind in _UNREADABLE.items():
        if start.startswith(magic):
            raise InputError(f"it is {kind}. Save the table as CSV, TSV, Parquet or .npy.")
    if start.startswith(b"\x93NUMPY"):
        return _read_npy(path)
    if start.startswith(b"PAR1") and path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return _read_parquet(path)
    return read_delimited(path.read_bytes(), dialect)


def _read_npy(path: Path) -> Sheet:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{error}. Save a whole array of numbers, not of objects.") from error
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"it holds {array.dtype} of shape {array.shape}. Save numbers of shape (rows, columns)."
        )
    check_entries(array.size)
    columns = array.reshape(len(array), -1).T.astype(float)
    return Sheet(numbered_names(len(columns)), list(columns), np.arange(1, len(array) + 1))


def _read_parquet(path: Path) -> Sheet:
    try:
        with pq.ParquetFile(path) as file:
            check_entries(file.metadata.num_rows * file.metadata.num_columns)
            table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is not a whole Parquet file: {error}") from error
    return _from_arrow(table)


def sheet_from_frame(frame: pd.DataFrame, **reading: Unpack[Reading]) -> Sheet:
    """Every row is kept, in order. The frame's index is no column."""
    return _from_arrow(pa.Table.from_pandas(frame, preserve_index=False))


def _from_arrow(table: pa.Table) -> Sheet:
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    sheet = Sheet([], [], np.arange(1, table.num_rows + 1))
    numeric = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in index:
            sheet.notes.append(f"Left out the index {name!r}.")
            continue
        sheet.names.append(name)
        if any(test(column.type) for test in numeric):
            sheet.columns.append(column.cast(pa.float64(), safe=False).to_numpy())
        else:
            sheet.columns.append(
                ["" if entry is None else str(entry) for entry in column.to_pylist()]
            )
    return sheet
