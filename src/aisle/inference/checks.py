"""Refuse bad arguments."""

import math
from numbers import Integral, Real
from typing import Any

from aisle.inference.protocols import is_proposal

# As in docs/configuration.md. More would fill the memory, or never end.
MOST_DRAWS, MOST_STEPS, MOST_LEAPFROGS, MOST_NUMBERS = 10**8, 10**6, 10**4, 10**10
UNLIMITED = math.inf


def check_number(name: str, value: Any, expected: str = "a number") -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {expected}, not {value!r}.")


def check_count(name: str, value: int, most: float = MOST_DRAWS) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")
    if value > most:
        raise ValueError(
            f"{name} may be at most {most:,}, not {value:,}: more would take too much memory or "
            f"time. Lower {name}."
        )


def check_size(name: str, value: int, each: int) -> None:
    """Refuse a count whose result, with so many numbers for each, would fill the memory."""
    if int(value) * each > MOST_NUMBERS:
        raise ValueError(
            f"With {name}={value:,} the result would hold {int(value) * each:,} numbers, and it "
            f"may hold at most {MOST_NUMBERS:,}. Lower {name}, or split the batch."
        )


def check_proposal(q: Any) -> None:
    if not is_proposal(q):
        raise TypeError(
            "The proposal must be a distribution, with log_prob and rsample or sample, "
            f"not {type(q).__name__}."
        )


def check_function(name: str, function: Any, of: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function of {of}, not {type(function).__name__}.")
