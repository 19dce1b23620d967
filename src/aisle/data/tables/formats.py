"""Open a table's file, or a DataFrame, as a sheet. Nothing is unpickled."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Unpack

import chardetng_py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import webencodings

from aisle.data.tables.columns import blank_missing_codes, doubt_codes
from aisle.data.tables.doubts import STORED, refuse
from aisle.data.tables.layout import Row, filled_rows, find_table
from aisle.data.tables.numbers import DECIMALS, find_decimal, is_number
from aisle.data.tables.sheet import (
    MAX_BYTES,
    Note,
    Reading,
    Sheet,
    StoredNumber,
    as_strings,
    check_entries,
    column_names,
    listed_rows,
    numbered_names,
    stated_character,
)
from aisle.data.tables.summaries import find_summaries
from aisle.errors import InputError

FORMATS = "CSV, TSV, .xlsx, Parquet, Stata's .dta or .npy"
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\x89HDF": "an HDF5 file",
    b"%PDF": "a PDF",
    **dict.fromkeys((b"$FL2", b"$FL3"), "an SPSS file"),
    **dict.fromkeys((bytes(12) + b"\xc2\xea\x81\x60", b"HEADER RECORD***"), "a SAS file"),
    **{bytes([0x80, protocol]): "a pickle" for protocol in range(2, 6)},
}
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\0-\2]\x01")  # from Stata 13 on, and before

# In order of preference: a tab or semicolon on every line is hardly ever part of an entry.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_QUOTED = re.compile(r'(?<![^\s,;|])"([^"]*)"')


@contextmanager
def opened(
    source: str | pd.DataFrame | None, given: Mapping[str, Any] = {}, **reading: Unpack[Reading]
) -> Iterator[Sheet]:
    """Read a file or a DataFrame as a sheet, and refuse it if the `with` block leaves a doubt.

    `given` has the caller's own keys under `data`. An InputError gets the file's name.
    """
    if source is None:
        raise InputError(f"Name the table: data.path=FILE ({FORMATS}).")
    is_frame = isinstance(source, pd.DataFrame)
    name = "The frame" if is_frame else Path(str(source)).expanduser()
    try:
        sheet = (
            sheet_from_frame(source, **reading)
            if is_frame
            else _clean(_read_file(Path(name), reading), reading)
        )
        try:
            yield sheet
        except InputError:
            _refuse_doubts(sheet, {**given, **reading})  # which may be this error's cause
            raise
        _refuse_doubts(sheet, {**given, **reading})
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def sheet_from_frame(frame: pd.DataFrame, **reading: Unpack[Reading]) -> Sheet:
    """Read a DataFrame, without its index. Every row is kept, so that results line up."""
    check_entries(frame.size)
    reading |= {"keep_rows": list(range(1, len(frame) + 1)), "skip_rows": None}
    return _clean(_read_frame(frame), reading)


def _refuse_doubts(sheet: Sheet, given: Mapping[str, Any]) -> None:
    doubt_codes(sheet)
    refuse(sheet.doubts, given, column_names(sheet))


def _clean(sheet: Sheet, reading: Reading) -> Sheet:
    """Drop skipped rows and summaries, find the decimal mark, and blank the missing codes."""
    if skipped := sorted(listed_rows(reading, "skip_rows")):
        sheet.note(f"Skipped data.skip_rows: {', '.join(map(str, skipped))}.")
    sheet.drop_rows(skipped)
    stated = stated_character(reading, "decimal", DECIMALS)
    if stated:
        sheet.decimal, ambiguous = stated, None
    else:
        sheet.decimal, ambiguous = find_decimal(sheet)
    sheet.kept_rows = listed_rows(reading, "keep_rows")
    doubted = find_summaries(sheet)
    if ambiguous:  # it may have been in a dropped total
        _, ambiguous = find_decimal(sheet)
    if ambiguous:
        raise InputError(
            f"{ambiguous} may be a decimal or a number of thousands. Set data.decimal=point or "
            "data.decimal=comma."
        )
    if any(isinstance(column, list) for column in sheet.columns):
        sheet.note(
            f"The decimal mark is {sheet.decimal!r}; data.decimal overrules that.", routine=True
        )
    if reading.get("missing") is not None:  # a summary may have been taken with or without codes
        blank_missing_codes(sheet, reading["missing"])
        doubted = find_summaries(sheet)
    if STORED.get():
        sheet.drop_rows(doubted)
    elif doubted:
        sheet.doubt_rows(doubted, "a total or another summary of the other rows")
    sheet.keep, sheet.merge = as_strings(reading.get("keep")), as_strings(reading.get("merge"))
    return sheet


def _read_file(path: Path, reading: Reading) -> Sheet:
    """Parse a file in the format that its first bytes show, whatever it is called."""
    if not path.is_file():
        raise InputError("there is no such file. Check data.path.")
    _check_bytes(path.stat().st_size, "it")
    with path.open("rb") as file:
        start = file.read(16)
    for magic, kind in _UNREADABLE.items():
        if start.startswith(magic):
            raise InputError(f"it is {kind}. Save the table as {FORMATS}.")
    if start.startswith(b"PK\x03\x04"):
        return _read_workbook(path, reading)
    if start.startswith(b"\x93NUMPY"):
        return _read_npy(path)
    if _STATA.match(start):
        return _read_stata(path)
    if start.startswith(b"PAR1") and path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return _read_parquet(path, reading)
    return _read_text(path.read_bytes(), reading)


def _read_text(content: bytes, reading: Reading) -> Sheet:
    try:
        text, encoding = _decode(content, reading.get("encoding"))
    except (LookupError, UnicodeDecodeError) as error:
        raise InputError(f"{error}. Set data.encoding, or save it as UTF-8.") from error
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it holds null characters. Set data.encoding, such as utf-16-le.")
    separator = stated_character(reading, "separator", SEPARATORS) or _find_separator(text)
    if separator != " " and '"' not in text:  # then each separator ends an entry
        check_entries(text.count(separator))
    rows = filled_rows(_text_rows(text, separator, reading.get("quotes")), reading)
    sheet = find_table(rows, reading | {"separator": separator})
    how = f"The text is {encoding}, split at {separator!r}"
    cure = "data.encoding and data.separator overrule that"
    sheet.notes.insert(0, Note(f"{how}; {cure}.", routine=True))
    sheet.separator = separator
    return sheet


def _decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text and its encoding's name, which is guessed as in a browser if none is given."""
    if encoding:
        return content.decode(encoding), encoding
    # The domain is a hint that lone accents and signs are Western European.
    guess = chardetng_py.detect(content, allow_utf8=True, tld=b"uk")
    label = guess.replace("cp874", "windows-874")  # the one guess that is no label of the web's
    # Unlike bytes.decode, this obeys a byte-order mark, and reads Shift_JIS as Windows writes it.
    text, used = webencodings.decode(content, label, errors="strict")
    return text, used.name


def _find_separator(text: str) -> str:
    """The separator that splits most lines into equally many entries, or else a comma.

    csv.Sniffer fails below titles, and may split rows at their decimal commas.
    """
    if declared := re.match(r"\"?sep=(.)\"?\s*[\r\n]", text):
        return declared[1]
    unquoted = _QUOTED.sub(lambda entry: "0" if is_number(entry[1]) else "word", text[:1_000_000])
    lines = [re.sub(" +", " ", line.strip(" ")) for line in unquoted.splitlines()[:300]]
    lines = [line for line in lines if line and not line.startswith("# ")]
    lines = lines[len(lines) // 3 :]  # below the titles

    def rank(separator: str) -> tuple[bool, bool, bool]:
        rows = [line.split(separator) for line in lines if separator in line]
        regular = max(Counter(map(len, rows)).values(), default=0) > len(lines) / 2
        numbers = any(is_number(entry) for row in rows for entry in row[:50])
        return regular, separator != " ", numbers

    best = max(SEPARATORS.values(), key=rank)
    return best if rank(best)[0] else ","


def _text_rows(text: str, separator: str, quotes: bool | None) -> Iterator[Row]:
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
    """Whether a quoted entry holds whole rows: about a row's separators for each line break."""
    for entry in entries:
        breaks = max(len(re.findall(r"\n\s*\S", entry)), 1)
        if "\n" in entry and entry.count(separator) >= 0.75 * breaks * (len(entries) - 1):
            return True
    return False


def _read_workbook(path: Path, reading: Reading) -> Sheet:
    notes: list[Note] = []
    try:
        with zipfile.ZipFile(path) as archive:  # it unpacks no more than these declared sizes
            _check_bytes(sum(part.file_size for part in archive.infolist()), "unpacked, it")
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
    sheet.notes = notes + sheet.notes
    return sheet


def _workbook_rows(path: Path, name: Any, notes: list[Note]) -> Iterator[Row]:
    """Yield a worksheet's rows, reading each cell's stored result beside its formula."""
    from openpyxl import load_workbook  # slow to import, and most runs never need it

    with path.open("rb") as file:  # given a path, openpyxl would go by its suffix
        books = [load_workbook(file, read_only=True, data_only=only) for only in (True, False)]
        sheets = sorted(books[0].worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        titles = [sheet.title for sheet in sheets]
        title = titles[0] if name is None else str(name)
        if title not in titles:
            raise InputError(f"it has no sheet {title!r}. Choose data.sheet from {titles}.")
        notes.append(Note(f"Read the sheet {title!r}; data.sheet chooses from {titles}."))
        for book in books:
            book[title].reset_dimensions()  # some programs declare too few rows
        pairs = zip(books[0][title].rows, books[1][title].rows, strict=True)
        for number, (cells, formulas) in enumerate(pairs, 1):
            entries = list(map(_cell_text, cells, formulas))
            while entries and not entries[-1]:
                entries.pop()
            yield Row(number, entries)


def _cell_text(cell: Any, formula: Any) -> str:
    if cell.value is None and cell.data_type == "n" and formula.data_type == "f":
        raise InputError(
            f"the formula in {formula.coordinate} has no stored result. Open the workbook in a "
            "spreadsheet program and save it."
        )
    if type(cell.value) in (int, float):
        return StoredNumber(cell.value)
    return "" if cell.value is None else str(cell.value).strip()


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
        frame = pd.read_parquet(path)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is not a whole Parquet file: {error}") from error
    index = frame.index.to_frame(index=False)
    index.columns = [name or f"__index_level_{i}__" for i, name in enumerate(frame.index.names)]
    labels = _read_frame(index[[]] if isinstance(frame.index, pd.RangeIndex) else index)
    sheet = _read_frame(frame)
    for name, entries in zip(labels.names, labels.columns, strict=True):
        if name in as_strings(reading.get("keep")):
            sheet.names.append(name)
            sheet.columns.append(entries)
        else:
            sheet.index[name] = entries
            sheet.note(f"Left out the index {name!r}; data.keep keeps it.")
    return sheet


def _read_stata(path: Path) -> Sheet:
    try:
        with path.open("rb") as file:  # given a path, pandas would go by its suffix
            frame = pd.read_stata(file, convert_categoricals=False)
    except Exception as error:  # a damaged file raises errors of many kinds
        raise InputError(f"it is no whole Stata file ({error}). Save it as CSV.") from error
    check_entries(frame.size)
    sheet = _read_frame(frame)
    sheet.note("Read Stata's numbers, not their labels; data.categorical marks groups.")
    return sheet


def _read_frame(frame: pd.DataFrame) -> Sheet:
    levels = (name if isinstance(name, tuple) else [name] for name in frame.columns)
    names = [" ".join(filter(None, map(str, parts))) for parts in levels]
    sheet = Sheet(names, [], np.arange(1, len(frame) + 1))
    numeric = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    for _, column in frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        column = column.astype(object) if column.dtype == "category" else column
        kind = pd.api.types.infer_dtype(column)
        is_long = kind == "integer" and (column.abs() >= 10**15).any()  # floats would merge IDs
        if kind in numeric and not is_long:
            sheet.columns.append(column.to_numpy(float, na_value=np.nan))
        else:
            cells = column.astype(object).fillna("")
            sheet.columns.append(
                [StoredNumber(c) if isinstance(c, float) else str(c).strip() for c in cells]
            )
    return sheet


def _check_bytes(count: int, subject: str) -> None:
    if count > MAX_BYTES:
        raise InputError(f"{subject} is over {MAX_BYTES // 10**6} MB, the limit. Fit fewer rows.")
