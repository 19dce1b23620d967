"""A regression's terms, written as in R: `a`, the product `a:b`, or `a*b` for all three."""

import itertools
import math
from collections.abc import Container

import numpy as np

from aisle.data.tables.columns import read_labels, read_numbers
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
    return read_labels(entries)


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
    coded = {p: [_coded(name, levels[name], p, products) for name in p] for p in products.values()}
    if sum(math.prod(map(len, factors)) for factors in coded.values()) > MOST_COEFFICIENTS:
        widest = max(levels, key=lambda name: len(levels[name]))
        raise InputError(
            f"its terms have over {MOST_COEFFICIENTS} coefficients, the limit, and {widest!r} has "
            "the most. List fewer in data.terms."
        )
    columns = {}
    for product, choices in coded.items():
        for chosen in itertools.product(*choices):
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
    """None stands for a number."""
    return [None] if column.dtype.kind == "f" else np.unique(column).tolist()


def _coded(name: str, levels: list, product: tuple[str, ...], products: Container) -> list:
    """The first label is the baseline if the rest of the product is a term that stands for it."""
    rest = tuple(sorted(other for other in product if other != name))
    return levels[1:] if levels != [None] and (not rest or rest in products) else levels
