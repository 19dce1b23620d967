"""What a sweep must know about each of Hydra's launchers."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import joblib
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from aisle.errors import InputError
from aisle.experiment.runs.cell import Cell
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.sweeps.job import Jobs, this_process

# Slurm refuses an array beyond its MaxArraySize, which is 1,001 by default.
LARGEST_ARRAY = 1000


class Launcher:
    """With no `sweep`, Hydra has already launched this process, and its one job runs here."""

    def __init__(self, hydra: Any, sweep: tuple[DictConfig, HydraContext] | None) -> None:
        self.hydra, self.sweep, self.launched, self.workers = hydra, sweep, 0, 1
        # basic, joblib, local (submitit's), slurm, or another launcher's own name
        self.kind = str(hydra.launcher._target_).rpartition(".")[2].removesuffix("Launcher").lower()
        if hydra.mode != RunMode.MULTIRUN:
            self.kind = "basic"
        self.in_process = sweep is None or self.kind == "basic"
        self.batch_size: int | None = hydra.sweeper.max_batch_size if sweep else None
        if self.batch_size is not None and self.batch_size < 1:
            raise InputError(
                f"hydra.sweeper.max_batch_size must be at least 1, or null, not {self.batch_size}."
            )

    @property
    def threads(self) -> int:
        """Share the cores that this process may use among the jobs that run beside it."""
        if self.kind == "joblib":
            return _fitting(joblib.effective_n_jobs(self.hydra.launcher.n_jobs))
        if self.kind in ("local", "slurm"):
            return int(self.hydra.launcher.cpus_per_task or 1)
        return _fitting(1)

    @property
    def requests_gpu(self) -> bool | None:
        """What `device=auto` means on a cluster, where the submitting host's GPUs do not count."""
        if self.kind != "slurm":
            return None
        asked = self.hydra.launcher
        return bool(asked.gpus_per_node or asked.gpus_per_task or "gpu" in (asked.gres or ""))

    @contextmanager
    def job_folder(self) -> Iterator[Path]:
        """A new one each time. Workers share the sweep's folder, and may outlive the command."""
        if self.in_process:
            with tempfile.TemporaryDirectory() as folder:
                yield Path(folder)
        else:
            (shared := Path(self.hydra.sweep.dir).resolve()).mkdir(parents=True, exist_ok=True)
            yield Path(tempfile.mkdtemp(prefix="jobs-", dir=shared))

    def prepare(
        self,
        folder: Path,
        location: StoreLocation,
        launch: str,
        code_folders: list[str],
        cells: list[Cell],
    ) -> Jobs:
        self.workers = self._count_workers(max(cell.config.threads or 0 for cell in cells))
        beside = 1 if self.kind == "slurm" else min(self.workers, len(cells))
        if self.sweep is None and self.kind == "joblib":  # another sweeper launched this job
            beside = joblib.effective_n_jobs(self.hydra.launcher.n_jobs)
        self.jobs = Jobs(
            folder, location, launch, self.threads, beside, code_folders, this_process()
        )
        if self.sweep:
            base, context = self.sweep
            context = HydraContext(self.jobs, context.callbacks)  # type: ignore[arg-type]
            plugin: Any = Plugins.instance().instantiate_launcher(context, self.jobs, base)
            if self.kind == "joblib":
                plugin.joblib["n_jobs"] = self.workers
            self.plugin = plugin
        return self.jobs

    def _count_workers(self, threads: int) -> int:
        """`threads` is the most that a cell asks for, or 0."""
        if self.in_process:
            return 1
        if self.kind == "slurm":
            return int(self.hydra.launcher.array_parallelism)
        if self.kind == "joblib" and self.hydra.launcher.n_jobs != -1:
            return int(joblib.effective_n_jobs(self.hydra.launcher.n_jobs))
        return _fitting(threads or self.threads)

    @property
    def jobs_to_a_launch(self) -> int | None:
        """None for all. submitit's local launcher starts every job that it is given at once."""
        if self.in_process or self.kind == "local":
            return min(self.workers, self.batch_size or self.workers)
        return self.batch_size or (LARGEST_ARRAY if self.kind == "slurm" else None)

    def launch(self, batch: list[list[str]]) -> str:
        """Returns what went wrong, in case a job leaves no outcome."""
        if self.sweep is None:
            self.jobs.run(*batch)
            return ""
        first, self.launched = self.launched, self.launched + len(batch)
        try:
            faults = [job._return_value for job in self.plugin.launch(batch, initial_job_idx=first)]
        except Exception as error:
            faults = [error]
        return next(((str(f).strip() or repr(f)).splitlines()[0] for f in faults if f), "")


def _fitting(cores_each: int) -> int:
    return max(1, int(joblib.cpu_count()) // cores_each)
