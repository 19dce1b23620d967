"""A table's entries as a file holds them, and the limits on its size."""

import unicodedata
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from aisle.errors import InputError

MAX_BYTES = 100_000_000
MAX_ENTRIES = 10_000_000


class Reading(TypedDict, total=False):
    """The keys under `data` that every table takes. What is absent or None is worked out."""

    header: bool | None
    separator: str | None
    decimal: str | None
    encoding: str | None


@dataclass
class Sheet:
    """A column is an array of numbers or a list of strings. Messages cite `row_numbers`."""

    names: list[str]
    columns: list[np.ndarray | list[str]]
    row_numbers: np.ndarray
    decimal: str = "."
    notes: list[str] = field(default_factory=list)


def check_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise InputError(
            f"it has over {MAX_ENTRIES:,} entries, the limit. Fit a sample of its rows."
        )


def numbered_names(count: int) -> list[str]:
    return [f"column_{i + 1}" for i in range(count)]


def as_names(value: Any) -> list[str]:
    return [
        str(name) for name in (value if isinstance(value, list) else [value]) if name is not None
    ]


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())
