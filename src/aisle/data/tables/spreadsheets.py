"""Write CSV files in which a user's text stays text."""

from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        safe[name] = frame[name].map(_escape)
    safe.rename(columns=_escape).to_csv(path, index=False, encoding="utf-8")


def as_written(text: str) -> str:
    """Undo `write_csv`'s escaping of a cell or heading."""
    return text[1:] if text.startswith("'") and _escape(text[1:]) == text else text


def _escape(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not (isinstance(value, str) and value.startswith(_FORMULA_STARTS)):
        return value
    try:
        float(value)
    except ValueError:
        return f"'{value}"
    return value
