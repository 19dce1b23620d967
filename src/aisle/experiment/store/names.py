"""Fit names and values into what MLflow accepts, without making two of them alike."""

import re
import zlib
from collections import Counter
from collections.abc import Iterable

LONGEST_VALUE = 6000


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """MLflow refuses most punctuation in the names of metrics and params."""
    cleaned = {name: _cleaned(name) for name in names}
    uses = Counter(cleaned.values())
    return {
        name: safe if safe == name or uses[safe] == 1 else f"{safe}_{_checksum(name)}"
        for name, safe in cleaned.items()
    }


def shortened(value: str, limit: int = LONGEST_VALUE - 1) -> str:
    return value if len(value) <= limit else f"{value[: limit - 9]}…{_checksum(value)}"


def _cleaned(name: str) -> str:
    parts = re.sub(r"[^\w\-. /]", "_", name)[:240].split("/")
    return "/".join(part if part.strip(".") else "_" for part in parts)


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"
