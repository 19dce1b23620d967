"""Match a column's entries to known labels."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from aisle.data.tables.numbers import parse_number


def meaning(label: str, decimal: str = ".") -> float | str:
    """Equal for 3 and 3.0, for true and 1, and for Agree and agree."""
    number = parse_number(label, decimal)
    return label.casefold() if number is None or math.isnan(number) else number


def places(found: Iterable[str], labels: Sequence[str], decimal: str) -> dict[str, int]:
    """Where each found label stands among `labels`, exactly or else by its meaning, if at all."""
    exact, alike = {label: place for place, label in enumerate(labels)}, defaultdict(list)
    for place, label in enumerate(labels):
        alike[meaning(label)].append(place)
    matches = {f: [exact[f]] if f in exact else alike[meaning(f, decimal)] for f in found}
    return {label: match[0] for label, match in matches.items() if len(match) == 1}


def coded(entries: np.ndarray, codes: dict[str, int]) -> np.ndarray:
    return np.array([codes.get(entry, math.nan) for entry in entries], dtype=float)


def listing(items: Sequence[object], separator: str = ", ", most: int = 12) -> str:
    shown = separator.join(str(item)[:40] for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
