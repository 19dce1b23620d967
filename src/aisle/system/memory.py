"""How much memory this process may count on, and how to tell that it ran out."""

from contextlib import suppress
from pathlib import Path

# What torch and NumPy say of a size that the device, or any machine, cannot hold.
_TOO_LARGE = (
    "out of memory",
    "can't allocate memory",
    "not enough memory",  # on Windows
    "array is too big",
    "maximum allowed dimension",
    "size calculation overflowed",
    "multiplication overflow",
    "overflow when unpacking",
)


def host_memory() -> float:
    """The machine's bytes, or fewer in a container or under `ulimit`. Not what is free just now."""
    import psutil  # the GPU check runs without it

    limits = [psutil.virtual_memory().total]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if psutil.LINUX:
        limits += [psutil.Process().rlimit(k)[0] for k in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
    return float(min(limit for limit in limits if limit > 0))


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in _TOO_LARGE)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{0 if size >= 1e11 else 1}f} GB"
