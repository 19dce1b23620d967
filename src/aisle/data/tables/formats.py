"""Open a table by what the file holds, whatever it is called. Nothing is unpickled."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Unpack

import chardetng_py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import webencodings

from aisle.data.tables.columns import blank_codes
from aisle.data.tables.layout import Row, filled_rows, find_table
from aisle.data.tables.numbers import DECIMALS, find_decimal, is_number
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
from aisle.errors import InputError

FORMATS = "CSV, TSV, .xlsx, Parquet or .npy"
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF",
    **{bytes([0x80, protocol]): "a pickle" for protocol in range(2, 6)},
}

# In order of preference: a tab or semicolon on every line is hardly ever part of an entry.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}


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


def read_delimited(content: bytes, reading: Reading) -> Sheet:
    try:
        text, encoding = _decoded(content, reading.get("encoding"))
    except (LookupError, UnicodeDecodeError) as error:
        raise InputError(f"{error}. Set data.encoding, or save it as UTF-8.") from error
    if "\0" in (text := text.lstrip("\ufeff").rstrip("\x1a\0")):
        raise InputError("it holds null characters. Set data.encoding, such as utf-16-le.")
    separator = chosen(reading, "separator", SEPARATORS) or _find_separator(text)
    if separator != " " and '"' not in text:  # then each separator ends an entry
        check_entries(text.count(separator))
    rows = filled_rows(_delimited_rows(text, separator, reading.get("quotes")), reading)
    sheet = find_table(rows, reading | {"separator": separator})
    how = f"The text is {encoding}, split at {separator!r}"
    sheet.notes.insert(0, f"{how}; data.encoding and data.separator overrule that.")
    sheet.separator = separator
    return sheet


def _decoded(content: bytes, encoding: str | None) -> tuple[str, str]:
    if encoding:
        return content.decode(encoding), encoding
    # As a browser does. The domain is a hint that lone accents and signs are Western European.
    guess = chardetng_py.detect(content, allow_utf8=True, tld=b"uk")
    text, used = webencodings.decode(content, guess, errors="strict")
    return text, used.name


def _find_separator(text: str) -> str:
    if declared := re.match(r"\"?sep=(.)\"?\s*[\r\n]", text):
        return declared[1]
    unquoted = re.sub(r'(?<![^\s,;|])"([^"]*)"', _as_one_word, text[:1_000_000])
    lines = [re.sub(" +", " ", line.strip(" ")) for line in unquoted.splitlines()[:300]]
    lines = [line for line in lines if line and not line.startswith("# ")]
    lines = lines[len(lines) // 3 :]  # below the titles

    def merit(separator: str) -> tuple[bool, bool, bool]:
        rows = [line.split(separator) for line in lines if separator in line]
        regular = max(Counter(map(len, rows)).values(), default=0) > len(lines) / 2
        numbers = any(is_number(entry) for row in rows for entry in row[:50])
        return regular, separator != " ", numbers

    best = max(SEPARATORS.values(), key=merit)
    return best if merit(best)[0] else ","


def _as_one_word(quoted: re.Match[str]) -> str:
    return "0" if is_number(quoted[1]) else "word"


def _delimited_rows(text: str, separator: str, quotes: bool | None) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    quoting: Any = csv.QUOTE_NONE if quotes is False else csv.QUOTE_MINIMAL
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, quoting=quoting)
    number = 1
    try:
        for entries in reader:
            if reader.line_num > number and not quotes and _swallows_rows(entries, separator):
                raise csv.Error(f"a quoted entry runs on to row {reader.line_num}")
            yield Row(number, list(map(str.strip, entries)))
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"row {number}: {error}. Set data.quotes=false if its quotation mark is a mere "
            "character, or data.quotes=true if the entry is meant."
        ) from error


def _swallows_rows(entries: list[str], separator: str) -> bool:
    """Unlike prose, swallowed rows bring a whole row's separators with each line break."""
    for entry in entries:
        breaks = max(len(re.findall(r"\n\s*\S", entry)), 1)
        if "\n" in entry and entry.count(separator) >= 0.75 * breaks * (len(entries) - 1):
            return True
    return False


def read_workbook(path: Path, reading: Reading) -> Sheet:
    notes: list[str] = []
    try:
        with zipfile.ZipFile(path) as archive:  # it unpacks no more than these declared sizes
            check_bytes(sum(part.file_size for part in archive.infolist()), "unpacked, it")
        with warnings.catch_warnings(action="ignore"):  # of styles and the like
            rows = filled_rows(_workbook_rows(path, reading.get("sheet"), notes), reading)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises errors of many kinds
        raise InputError(f"it is no whole .xlsx workbook ({error}). Save it as CSV.") from error
    width = max((len(row.entries) for row in rows), default=0)
    check_entries(width * len(rows))
    margin = next((i for i in range(width) if any(any(r.entries[i : i + 1]) for r in rows)), 0)
    padded = [Row(number, (cells + [""] * (width - len(cells)))[margin:]) for number, cells in rows]
    sheet = find_table(padded, reading)
    sheet.notes[:0] = notes
    return sheet


def _workbook_rows(path: Path, name: Any, notes: list[str]) -> Iterator[Row]:
    from openpyxl import load_workbook  # slow to import, and most runs never need it

    with path.open("rb") as file:  # given a path, openpyxl would go by its suffix
        books = [load_workbook(file, read_only=True, data_only=only) for only in (True, False)]
        sheets = sorted(books[0].worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        titles = [sheet.title for sheet in sheets]
        if (title := titles[0] if name is None else str(name)) not in titles:
            raise InputError(f"it has no sheet {title!r}. Choose data.sheet from {titles}.")
        notes.append(f"Read the sheet {title!r}; data.sheet chooses from {titles}.")
        for book in books:
            book[title].reset_dimensions()  # some programs declare too few rows
        pairs = zip(books[0][title].rows, books[1][title].rows, strict=True)
        for number, (cells, formulas) in enumerate(pairs, 1):
            entries = list(map(_entry, cells, formulas))
            while entries and not entries[-1]:
                entries.pop()
            yield Row(number, entries)


def _entry(cell: Any, formula: Any) -> str:
    if cell.value is None and cell.data_type == "n" and formula.data_type == "f":
        raise InputError(
            f"the formula in {formula.coordinate} has no stored result. Open the workbook in a "
            "spreadsheet program and save it."
        )
    if type(cell.value) in (int, float):
        return Stored(cell.value)
    return "" if cell.value is None else str(cell.value).strip()
