"""How much memory this process may count on."""

from contextlib import suppress
from pathlib import Path

import psutil


def host_memory() -> float:
    """The machine's bytes, or fewer in a container or under `ulimit`. Not what is free just now."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if psutil.LINUX:
        limits += [psutil.Process().rlimit(k)[0] for k in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
    return float(min(limit for limit in limits if limit > 0))


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{0 if size >= 1e11 else 1}f} GB"
