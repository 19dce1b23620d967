"""Open a table by what the file holds, whatever it is called. Nothing is unpickled."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from aisle.data.tables.columns import blank_codes
from aisle.data.tables.delimited import read_delimited
from aisle.data.tables.numbers import DECIMALS, find_decimal
from aisle.data.tables.sheet import (
    Reading,
    Sheet,
    Stored,
    as_names,
    check_bytes,
    check_entries,
    chosen,
    listed_rows,
    numbered_names,
)
from aisle.data.tables.summaries import drop_summaries
from aisle.data.tables.workbook import read_workbook
from aisle.errors import InputError

FORMATS = "CSV, TSV, .xlsx, Parquet or .npy"
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF",
    **{bytes([0x80, protocol]): "a pickle" for protocol in range(2, 6)},
}


@contextmanager
def opened(path: str | None, **reading: Unpack[Reading]) -> Iterator[Sheet]:
    """An error in what is read from the sheet names the file."""
    if path is None:
        raise InputError(f"Name the table: data.path=FILE ({FORMATS}).")
    file = Path(str(path)).expanduser()
    try:
        yield _settled(_parsed(file, reading), reading)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error


def sheet_from_frame(frame: pd.DataFrame, **reading: Unpack[Reading]) -> Sheet:
    """Every row is kept, in order, so that results line up. The frame's index is no column."""
    check_entries(frame.size)
    reading |= {"keep_rows": list(range(1, len(frame) + 1)), "skip_rows": None}
    return _settled(_from_frame(frame), reading)


def _settled(sheet: Sheet, reading: Reading) -> Sheet:
    """The route of every format after parsing."""
    if skipped := sorted(listed_rows(reading, "skip_rows")):
        sheet.notes.append(f"Skipped data.skip_rows: {', '.join(map(str, skipped))}.")
    sheet.drop(skipped)
    stated = chosen(reading, "decimal", DECIMALS)
    sheet.decimal, doubt = (stated, None) if stated else find_decimal(sheet)
    kept = listed_rows(reading, "keep_rows")
    doubted = drop_summaries(sheet, kept)
    if doubt and (doubt := find_decimal(sheet)[1]):  # it may have left with a total
        raise InputError(
            f"{doubt} may be a decimal or a number of thousands. Set data.decimal=point or "
            "data.decimal=comma."
        )
    if any(isinstance(column, list) for column in sheet.columns):
        sheet.notes.append(f"The decimal mark is {sheet.decimal!r}; data.decimal overrules that.")
    if reading.get("missing") is not None:  # a summary may have been taken with or without codes
        blank_codes(sheet, reading["missing"])
        doubted = drop_summaries(sheet, kept)
    for line in doubted:
        doubt = "may be a summary (data.skip_rows or data.keep_rows settles it)"
        sheet.note(f"Kept what {doubt}", f"row {line}")
    sheet.keep = as_names(reading.get("keep"))
    return sheet


def _parsed(path: Path, reading: Reading) -> Sheet:
    if not path.is_file():
        raise InputError("there is no such file. Check data.path.")
    check_bytes(path.stat().st_size, "it")
    with path.open("rb") as file:
        start = file.read(8)
    for magic, kind in _UNREADABLE.items():
        if start.startswith(magic):
            raise InputError(f"it is {kind}. Save the table as {FORMATS}.")
    if start.startswith(b"PK\x03\x04"):
        return read_workbook(path, reading)
    if start.startswith(b"\x93NUMPY"):
        return _read_npy(path)
    if start.startswith(b"PAR1") and path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return _read_parquet(path, reading)
    return read_delimited(path.read_bytes(), reading)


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


def _read_parquet(path: Path, reading: Reading) -> Sheet:
    try:
        with pq.ParquetFile(path) as file:
            check_entries(file.metadata.num_rows * file.metadata.num_columns)
            table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is not a whole Parquet file: {error}") from error
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    kept = as_names(reading.get("keep"))
    index = [name for name in table.column_names if name in index and name not in kept]
    sheet = _from_frame(table.drop_columns(index).to_pandas(ignore_metadata=True))
    sheet.notes += [f"Left out the index {name!r}; data.keep keeps it." for name in index]
    return sheet


def _from_frame(frame: pd.DataFrame) -> Sheet:
    sheet = Sheet([str(name) for name in frame.columns], [], np.arange(1, len(frame) + 1))
    stored = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    for _, column in frame.items():
        column = column.astype(object) if column.dtype == "category" else column
        if pd.api.types.infer_dtype(column) in stored:
            sheet.columns.append(column.to_numpy(float, na_value=np.nan))
        else:
            cells = column.astype(object).fillna("")
            sheet.columns.append(
                [Stored(c) if isinstance(c, float) else str(c).strip() for c in cells]
            )
    return sheet
