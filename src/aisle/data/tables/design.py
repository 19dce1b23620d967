"""A regression's terms, written as in R: `a`, the product `a:b`, or `a*b` for all three."""

import itertools
import math

import numpy as np

from aisle.data.tables.columns import read_numbers
from aisle.data.tables.numbers import parse_number
from aisle.data.tables.sheet import Sheet
from aisle.errors import InputError

MOST_COEFFICIENTS = 200


def read_column(sheet: Sheet, name: str, as_labels: bool = False) -> np.ndarray:
    """Floats with NaN for a missing entry, or else labels with the empty one."""
    if sheet.names.count(name) != 1:
        raise InputError(f"it needs one column named {name!r}, and has {', '.join(sheet.names)}.")
    entries = sheet.columns[sheet.names.index(name)]
    if not as_labels and (numbers := read_numbers(entries, name, sheet)) is not None:
        return numbers
    texts = [str(entry).strip() for entry in entries]
    missing = {text for text in set(texts) if math.isnan(parse_number(text, sheet.decimal) or 0)}
    return np.array(["" if text in missing else text for text in texts])


def design_matrix(
    sheet: Sheet, terms: list[str], complete: np.ndarray
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """The columns without the intercept, their names, and which rows they were taken from."""
    products: dict[tuple[str, ...], tuple[str, ...]] = {}
    for product in (product for term in terms for product in _expanded(term, sheet.names)):
        products.setdefault(tuple(sorted(product)), product)
    used = {name: read_column(sheet, name) for product in products.values() for name in product}
    for column in used.values():
        complete = complete & (~np.isnan(column) if column.dtype.kind == "f" else column != "")
    levels = {name: _levels(column[complete]) for name, column in used.items()}
    if sum(math.prod(len(levels[name]) for name in p) for p in products) > MOST_COEFFICIENTS:
        widest = max(levels, key=lambda name: len(levels[name]))
        raise InputError(
            f"its terms have over {MOST_COEFFICIENTS} coefficients, the limit, and {widest!r} has "
            "the most. List fewer in data.terms."
        )
    columns = {}
    for product in products.values():
        for chosen in itertools.product(*(levels[name] for name in product)):
            pairs = list(zip(product, chosen, strict=True))
            factors = [used[n][complete] if c is None else used[n][complete] == c for n, c in pairs]
            label = ":".join(n if c is None else f"{n}[{c}]" for n, c in pairs)
            columns[label] = np.prod(factors, 0)
    matrix = np.array(list(columns.values()), float).reshape(len(columns), complete.sum())
    return matrix.T, list(columns), complete


def _expanded(term: str, names: list[str]) -> list[tuple[str, ...]]:
    if term in names:
        return [(term,)]
    parts = [tuple(name.strip() for name in part.split(":")) for part in term.split("*")]
    sizes = range(1, len(parts) + 1)
    return [sum(some, ()) for size in sizes for some in itertools.combinations(parts, size)]


def _levels(column: np.ndarray) -> list[str | None]:
    """Each label but the first in the alphabet, which is the baseline. None stands for a number."""
    return [None] if column.dtype.kind == "f" else np.unique(column)[1:].tolist()
