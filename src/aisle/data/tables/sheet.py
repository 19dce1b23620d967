"""A table's entries as a file holds them, the keys that say how to read it, and its limits."""

import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, TypedDict

import numpy as np

from aisle.data.tables.doubts import Answer, Doubt
from aisle.errors import InputError

MAX_BYTES = 100_000_000
MAX_ENTRIES = 10_000_000

Entries = np.ndarray | list[str]


class StoredNumber(str):
    """An entry that the file stores as a number, so that no decimal mark applies to it."""


class Reading(TypedDict, total=False):
    """The keys under `data` that every table takes. What is absent or None is worked out."""

    missing: Any
    keep: Any
    merge: Any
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
class Note:
    """What the reader tells the user: a sentence, or a heading and its items."""

    text: str
    items: list[str] = field(default_factory=list)
    routine: bool = False  # it says how the table was read, and leaves nothing out

    def __str__(self) -> str:
        return f"{self.text}: {', '.join(self.items)}." if self.items else self.text


@dataclass
class Sheet:
    """A table before it is read as numbers. Each column is an array or a list of strings."""

    names: list[str]
    columns: list[Entries]
    row_numbers: np.ndarray  # each row's line in the file, which messages cite
    decimal: str = "."
    notes: list[Note] = field(default_factory=list)
    separator: str | None = None  # of a text file
    kept_rows: set[int] = field(default_factory=set)
    keep: list[str] = field(default_factory=list)  # columns that the user vouches for
    merge: list[str] = field(default_factory=list)  # those whose like labels are the same
    doubts: list[Doubt] = field(default_factory=list)
    codes: dict[str, list[str]] = field(default_factory=dict)  # each far value's columns
    index: dict[str, Entries] = field(default_factory=dict)  # a Parquet file's, which may be dates

    def note(self, text: str, *, routine: bool = False) -> None:
        self.notes.append(Note(text, routine=routine))

    def note_item(self, heading: str, item: str, *, routine: bool = False) -> None:
        """Add `item` to the note that has this heading, or start that note."""
        for note in self.notes:
            if note.text == heading:
                if item not in note.items:
                    note.items.append(item)
                return
        self.notes.append(Note(heading, [item], routine))

    def doubt(self, question: str, *answers: tuple[str, str, Any]) -> None:
        """Record a doubt, with each answer's meaning, key and value."""
        if all(question != doubt.question for doubt in self.doubts):
            self.doubts.append(Doubt(question, tuple(Answer(*answer) for answer in answers)))

    def doubt_rows(self, lines: list[int], may_be: str) -> None:
        rows = f"Rows {listing(lines)}" if len(lines) > 1 else f"Row {lines[0]}"
        skip, keep = ("if so", "skip_rows", lines), ("if that is data", "keep_rows", lines)
        self.doubt(f"{rows} may be {may_be}.", skip, keep)

    def sentences(self) -> list[str]:
        """The notes as the user reads them."""
        return [str(note) for note in self.notes]

    def drop_rows(self, numbers: Collection[int]) -> None:
        if not (left := ~np.isin(self.row_numbers, list(numbers))).all():
            self.row_numbers = self.row_numbers[left]
            self.columns = [_taken(column, left) for column in self.columns]
            self.index = {name: _taken(column, left) for name, column in self.index.items()}


def _taken(entries: Entries, rows: np.ndarray) -> Entries:
    return list(compress(entries, rows)) if isinstance(entries, list) else entries[rows]


def column_names(sheet: Sheet) -> list[str]:
    return [heading or f"column_{i + 1}" for i, heading in enumerate(sheet.names)]


def numbered_names(count: int) -> list[str]:
    return [f"column_{i + 1}" for i in range(count)]


def as_strings(value: Any) -> list[str]:
    """A key's value, which may be one item, a list or None, as a list of strings."""
    items = value if isinstance(value, list) else [value]
    return [str(item) for item in items if item is not None]


def listed_rows(reading: Reading, key: str) -> set[int]:
    rows = as_strings(reading.get(key))
    if not all(row.isdecimal() for row in rows):
        raise InputError(f"data.{key} takes rows by their lines in the file, such as [2,14].")
    return set(map(int, rows))


def stated_character(reading: Reading, key: str, choices: dict[str, str]) -> str | None:
    """The character that `data.KEY` gives by name or as itself, or None if it is not set."""
    value = reading.get(key)
    if value is not None and value not in (*choices, *choices.values()):
        raise InputError(f"unknown data.{key} {value!r}. Choose from {', '.join(choices)}.")
    return None if value is None else choices.get(str(value), str(value))


def check_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise InputError(f"it has over {MAX_ENTRIES:,} entries, the limit. Fit fewer rows.")


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def listing(items: Sequence[object], separator: str = ", ", most: int = 12) -> str:
    """Join the first items for a message, and count the rest."""
    shown = separator.join(str(item)[:40] for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
