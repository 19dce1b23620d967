"""Write CSV files in which a user's text stays text."""

from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        safe[name] = frame[name].map(_as_text)
    safe.rename(columns=_as_text).to_csv(path, index=False, encoding="utf-8")


def as_written(text: str) -> str:
    """The user's own text, from a cell or heading of such a file."""
    return text[1:] if text.startswith("'") and _as_text(text[1:]) == text else text


def _as_text(value: Any) -> Any:
    if not (isinstance(value, str) and value.startswith(_FORMULA_STARTS)):
        return value
    try:
        float(value)
    except ValueError:
        return f"'{value}"
    return value
