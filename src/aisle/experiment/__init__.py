"""Configure, run, track and resume experiments."""

from aisle.system.lazy import lazy_names

_HOMES = {
    "load_curves": "results.frames",
    "load_summary": "results.frames",
    "LoadedRun": "runs.load",
    "load_run": "runs.load",
    "score": "scoring.command",
    "train": "sweeps.from_python",
}

__getattr__, __dir__, __all__ = lazy_names(__name__, _HOMES)
