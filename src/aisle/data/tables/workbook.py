"""One sheet of an Excel workbook, with each formula's stored result."""

import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from aisle.data.tables.layout import Row, filled_rows, find_table
from aisle.data.tables.sheet import Reading, Sheet, Stored, check_bytes, check_entries
from aisle.errors import InputError


def read_workbook(path: Path, reading: Reading) -> Sheet:
    notes: list[str] = []
    try:
        with zipfile.ZipFile(path) as archive:  # it unpacks no more than these declared sizes
            check_bytes(sum(part.file_size for part in archive.infolist()), "unpacked, it")
        with warnings.catch_warnings(action="ignore"):  # of styles and the like
            rows = filled_rows(_rows(path, reading.get("sheet"), notes), reading)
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


def _rows(path: Path, name: Any, notes: list[str]) -> Iterator[Row]:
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
