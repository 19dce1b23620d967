"""Configure, run, track and resume experiments."""

from aisle.experiment.load import LoadedRun, load_run

__all__ = ["LoadedRun", "load_run"]
