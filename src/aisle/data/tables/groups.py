"""Load a long table, with a group column and an outcome of two values, for a regression."""

import itertools
import math
import re
from collections.abc import Container
from typing import Any, Unpack

import numpy as np
import torch
from torch.nn.functional import normalize

from aisle.data.dataset import Dataset, DataSummary
from aisle.data.rows import Packed, count, take
from aisle.data.tables.columns import (
    is_index,
    may_be_identifier,
    read_answers,
    read_labels,
    read_numbers,
)
from aisle.data.tables.formats import opened
from aisle.data.tables.load import hold_out
from aisle.data.tables.separation import without_estimate
from aisle.data.tables.sheet import MAX_ENTRIES, Entries, Reading, Sheet, as_strings
from aisle.errors import InputError

MOST_COEFFICIENTS = 200
_NO_AND_YES = {("0", "1"), ("no", "yes"), ("n", "y"), ("f", "t")}


def load_groups(
    path: str | None = None,
    group: Any = None,
    outcome: Any = None,
    event: Any = None,
    terms: list[str] | None = None,
    validation: float = 0.0,
    test: float = 0.0,
    **reading: Unpack[Reading],
) -> Dataset:
    """Load each group as one data row, packed. `aisle.data.tables.padding` lays them out."""
    with opened(path, **reading) as sheet:
        if group is None or outcome is None:
            raise InputError(f"name data.group and data.outcome, from {', '.join(sheet.names)}.")
        group, outcome = str(group), str(outcome)
        terms = _default_terms(sheet, group, outcome) if terms is None else as_strings(terms)
        if any(outcome in map(str.strip, re.split("[*:]", term)) for term in terms):
            raise InputError(f"{outcome!r} is the outcome. Take it out of data.terms.")
        members = read_answers(_entries(sheet, group), group, sheet)
        y, event = _outcomes(sheet, outcome, event)
        complete = ~np.isnan(y) & (members != "")
        design, names, complete = _design_matrix(sheet, terms, complete, members)
        if lost := sheet.row_numbers[~complete].tolist():
            sheet.note(f"Left out {len(lost):,} rows with a missing entry, from row {lost[0]}.")
        rows = _packed_by_group(members[complete], y[complete], design)
    held, tested, trained = (
        take(rows, torch.as_tensor(chosen))
        for chosen in hold_out(np.arange(count(rows)), validation, test)
    )
    seen = trained.design
    with_intercept = torch.cat([seen.new_ones(len(seen), 1), seen], 1)
    if not len(seen) or torch.linalg.matrix_rank(normalize(with_intercept, dim=0)) <= len(names):
        raise InputError(
            f"{path}: in the training rows, one of the terms {', '.join(names)} is constant or "
            "follows from the others. List fewer in data.terms."
        )
    every = torch.ones(len(names), dtype=torch.bool)
    spread = seen.std(0) if names else seen.new_zeros(0)
    lost = tuple(without_estimate(seen.numpy(), trained.outcomes.numpy(), names))
    said = f"{outcome} is {event}"
    summary = DataSummary(
        seen.mean(0), spread, ~every, every, tuple(names), event=said, separated=lost
    )
    shape = f"Fitting {len(seen):,} rows in {count(trained):,} groups, with the terms "
    notes = [(shape + ", ".join(["intercept", *names]))[:500] + ".", *sheet.sentences()]
    if lost:
        notes.append(
            f"Warning: {', '.join(lost)[:500]} {'has' if len(lost) == 1 else 'have'} no finite "
            "estimate, as the terms predict some outcomes without error (separation). Use the "
            "prior of model=two_level_intercept, merge rare labels, or list fewer data.terms."
        )
    return Dataset(trained, held, tested, described=summary, notes=notes)


def _default_terms(sheet: Sheet, *taken: str) -> list[str]:
    names, suspects = [], []
    for position, name in enumerate(sheet.names):
        if name and name not in taken:
            column = _read_column(sheet, name)
            is_checked = column.dtype.kind == "f" and name not in sheet.keep
            if is_checked and is_index(name, column, position):
                sheet.note(f"Left out the index {name!r}; data.terms can name it.")
                continue
            names.append(name)
            # Rows are often sorted by a real term, which has repeats.
            if (
                is_checked
                and len(np.unique(column)) == len(column)
                and may_be_identifier(name, column)
            ):
                suspects.append(name)
    if suspects:
        sheet.doubt(
            f"Column {suspects[0]!r} may hold identifiers.",
            ("if so", "terms", [name for name in names if name not in suspects]),
            ("to fit it", "keep", suspects),
        )
    return names


def _outcomes(sheet: Sheet, name: str, event: Any) -> tuple[np.ndarray, str]:
    """The outcome as 1, 0 or NaN, and the event: by default 1 or yes, or else the rarer label."""
    column = _read_column(sheet, name)
    if column.dtype.kind == "f":
        column = read_labels(column)
    labels, counts = (part.tolist() for part in np.unique(column[column != ""], return_counts=True))
    if len(labels) != 2:
        raise InputError(
            f"the outcome {name!r} must have two values, and has {len(labels):,}: "
            f"{', '.join(labels[:6])}. Correct them, or name another data.outcome."
        )
    no, yes = sorted(labels, key=str.lower)
    is_a_question = (no.lower(), yes.lower()) in _NO_AND_YES
    if event is None:
        event = yes if is_a_question else labels[int(np.argmin(counts))]
    elif is_a_question and isinstance(event, bool):
        event = yes if event else no
    event = str(event)
    if event not in labels:
        raise InputError(f"data.event must be {labels[0]!r} or {labels[1]!r}, not {event!r}.")
    sheet.note(f"Modelling the chance that {name} is {event!r}; data.event chooses that.")
    return np.where(column == "", np.nan, column == event), event


def _design_matrix(
    sheet: Sheet, terms: list[str], complete: np.ndarray, members: np.ndarray
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """The terms' columns without the intercept, their names, and the mask of complete rows."""
    products: dict[tuple[str, ...], tuple[str, ...]] = {}
    for product in (product for term in terms for product in _expand_term(term, sheet.names)):
        products.setdefault(tuple(sorted(product)), product)
    used = {name: _read_column(sheet, name) for product in products.values() for name in product}
    for name, column in used.items():
        is_known = ~np.isnan(column) if column.dtype.kind == "f" else column != ""
        if 2 * is_known.sum() <= len(column) and len(set(members[is_known])) == is_known.sum():
            raise InputError(
                f"column {name!r} is filled in only once for each group. Copy its value to the "
                "group's other rows, or list the other columns in data.terms."
            )
        if not is_known.all() and len(set(column[is_known])) == 1:
            raise InputError(
                f"column {name!r} has only one value and blanks. If a blank means no, fill it in. "
                "Otherwise list the other columns in data.terms."
            )
        complete = complete & is_known
    levels = {  # a numeric column has the one level None
        name: [None] if column.dtype.kind == "f" else np.unique(column[complete]).tolist()
        for name, column in used.items()
    }
    coded = {p: [_fitted_levels(n, levels[n], p, products) for n in p] for p in products.values()}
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


def _expand_term(term: str, names: list[str]) -> list[tuple[str, ...]]:
    """The products of columns that a term stands for, as in R: `a*b` is a, b and a:b."""
    if term in names:
        return [(term,)]
    parts = [tuple(name.strip() for name in part.split(":")) for part in term.split("*")]
    sizes = range(1, len(parts) + 1)
    return [sum(some, ()) for size in sizes for some in itertools.combinations(parts, size)]


def _fitted_levels(name: str, levels: list, product: tuple[str, ...], products: Container) -> list:
    """A factor's levels in a product, less the first if the rest of the product is a term."""
    rest = tuple(sorted(other for other in product if other != name))
    return levels[1:] if levels != [None] and (not rest or rest in products) else levels


def _packed_by_group(members: np.ndarray, y: np.ndarray, design: np.ndarray) -> Packed:
    labels, number, sizes = np.unique(members, return_inverse=True, return_counts=True)
    if not 1 < len(labels) < len(members):
        raise InputError(
            f"it has {len(members):,} whole rows in {len(labels):,} groups. Name a data.group "
            "that has several groups, and several rows in some."
        )
    if y.size + design.size > MAX_ENTRIES:
        raise InputError(
            f"its outcome and terms have over {MAX_ENTRIES:,} entries, the limit. Fit fewer rows, "
            "or list fewer in data.terms."
        )
    order = np.argsort(number, kind="stable")
    return Packed(*map(torch.from_numpy, (sizes, y[order], np.ascontiguousarray(design[order]))))


def _read_column(sheet: Sheet, name: str) -> np.ndarray:
    """Read a column as floats, with NaN for a gap, or else as labels, with the empty one."""
    entries = _entries(sheet, name)
    numbers = read_numbers(entries, name, sheet)
    return read_answers(entries, name, sheet) if numbers is None else numbers


def _entries(sheet: Sheet, name: str) -> Entries:
    if sheet.names.count(name) != 1:
        raise InputError(f"it needs one column named {name!r}, and has {', '.join(sheet.names)}.")
    return sheet.columns[sheet.names.index(name)]
