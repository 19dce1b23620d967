"""A table's entries as a file holds them, the keys that say how to read it, and its limits."""

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, TypedDict

import numpy as np

from aisle.errors import InputError

MAX_BYTES = 100_000_000
MAX_ENTRIES = 10_000_000

Entries = np.ndarray | list[str]


class Stored(str):
    """A cell that holds a number among cells of text. No decimal mark applies to it."""


class Reading(TypedDict, total=False):
    """The keys under `data` that every table takes. What is absent or None is worked out."""

    missing: Any
    keep: Any
    keep_rows: Any
    skip_rows: Any
    sheet: Any
    header: bool | None
    row_names: bool | None
    separator: str | None
    quotes: bool | None
    decimal: str | None
    encoding: str | None


@dataclass
class Sheet:
    """A column is an array of numbers or a list of strings. Messages cite `row_numbers`."""

    names: list[str]
    columns: list[Entries]
    row_numbers: np.ndarray
    decimal: str = "."
    notes: list[str] = field(default_factory=list)
    separator: str | None = None  # of a text file
    keep: list[str] = field(default_factory=list)  # columns that the user says are no index

    def note(self, kind: str, item: str) -> None:
        """Columns of one kind share a note."""
        for index, note in enumerate(self.notes):
            if note.startswith(kind):
                known = f": {item}," in f"{note[:-1]}," or f", {item}," in f"{note[:-1]},"
                self.notes[index] = note if known else f"{note[:-1]}, {item}."
                return
        self.notes.append(f"{kind}: {item}.")

    def drop(self, lines: Collection[int]) -> None:
        if not (left := ~np.isin(self.row_numbers, list(lines))).all():
            self.row_numbers = self.row_numbers[left]
            self.columns = [
                list(compress(c, left)) if isinstance(c, list) else c[left] for c in self.columns
            ]


def check_bytes(count: int, subject: str) -> None:
    if count > MAX_BYTES:
        raise InputError(f"{subject} is over {MAX_BYTES // 10**6} MB, the limit. Fit fewer rows.")


def check_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise InputError(f"it has over {MAX_ENTRIES:,} entries, the limit. Fit fewer rows.")


def column_names(sheet: Sheet) -> list[str]:
    return [heading or f"column_{i + 1}" for i, heading in enumerate(sheet.names)]


def numbered_names(count: int) -> list[str]:
    return [f"column_{i + 1}" for i in range(count)]


def as_names(value: Any) -> list[str]:
    return [
        str(name) for name in (value if isinstance(value, list) else [value]) if name is not None
    ]


def listed_rows(reading: Reading, key: str) -> set[int]:
    rows = as_names(reading.get(key))
    if not all(row.isdecimal() for row in rows):
        raise InputError(f"data.{key} takes rows by their lines in the file, such as [2,14].")
    return set(map(int, rows))


def chosen(reading: Reading, key: str, choices: dict[str, str]) -> str | None:
    value = reading.get(key)
    if value is not None and value not in (*choices, *choices.values()):
        raise InputError(f"unknown data.{key} {value!r}. Choose from {', '.join(choices)}.")
    return None if value is None else choices.get(str(value), str(value))


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())
