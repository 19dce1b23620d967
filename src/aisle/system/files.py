"""Write a file so that it appears whole or not at all, and tell when one last changed."""

import os
import sys
from pathlib import Path


def write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def last_change(path: Path) -> int:
    """When a file was last written, or moved or copied into place, in nanoseconds."""
    status = path.stat()
    if sys.platform == "win32":  # there st_ctime is the time of creation
        return max(status.st_ctime_ns, status.st_mtime_ns)
    return status.st_ctime_ns
