"""Refuse bad arguments."""

from numbers import Integral, Real
from typing import Any

from aisle.inference.protocols import is_proposal


def check_number(name: str, value: Any, expected: str = "a number") -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {expected}, not {value!r}.")


def check_count(name: str, value: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")


def check_proposal(q: Any) -> None:
    if not is_proposal(q):
        raise TypeError(
            "The proposal must be a distribution, with log_prob and rsample or sample, "
            f"not {type(q).__name__}."
        )


def check_function(name: str, function: Any, of: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function of {of}, not {type(function).__name__}.")
