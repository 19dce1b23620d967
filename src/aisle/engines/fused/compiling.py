"""Compile an entry point for the CPU once, and keep it on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

_sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_sources).hexdigest()[:12]


def compiled(function: Callable) -> Any:
    """Numba watches only the function's own file, and fails on an older release's cache.

    So the cache's file is named after every source in this folder.
    """
    function.__qualname__ += f"_{_DIGEST}"
    return njit(cache=True, nogil=True, error_model="numpy", _nrt=False)(function)
