"""Start jobs through any of Hydra's launchers, and share the cores among them."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import joblib
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, read_write

from aisle.errors import InputError
from aisle.experiment.hydra_adapter import raise_first_fault
from aisle.experiment.identity.cell import Cell
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.sweeps.job import Jobs, this_process


class LauncherSpec(NamedTuple):
    """What a sweep must know about a launcher. The defaults serve one that is not in the table."""

    in_process: bool = False
    on_cluster: bool = False
    workers_key: str = ""  # the setting for how many jobs run at once
    threads_key: str = ""  # the setting for each job's cores
    queues: bool = True  # if not, it is given no more jobs than should run at once
    largest_launch: int | None = None


LAUNCHERS = {
    "BasicLauncher": LauncherSpec(in_process=True, queues=False),
    "JoblibLauncher": LauncherSpec(workers_key="n_jobs"),
    "LocalLauncher": LauncherSpec(threads_key="cpus_per_task", queues=False),  # submitit's
    "SlurmLauncher": LauncherSpec(
        on_cluster=True,
        workers_key="array_parallelism",
        threads_key="cpus_per_task",
        largest_launch=1000,  # Slurm's MaxArraySize is 1,001 by default
    ),
}


class Launcher:
    """The launcher that `hydra` names.

    With no `sweep`, Hydra has already launched this process, and its one job runs here.
    """

    def __init__(self, hydra: Any, sweep: tuple[DictConfig, HydraContext] | None) -> None:
        self.hydra, self.sweep, self.launched, self.workers = hydra, sweep, 0, 1
        name = str(hydra.launcher._target_).rpartition(".")[2]
        is_used = hydra.mode == RunMode.MULTIRUN
        self.spec = LAUNCHERS.get(name if is_used else "BasicLauncher", LauncherSpec())
        self.in_process = sweep is None or self.spec.in_process
        self.batch_size: int | None = hydra.sweeper.max_batch_size if sweep else None
        if self.batch_size is not None and self.batch_size < 1:
            raise InputError(
                f"hydra.sweeper.max_batch_size must be at least 1, or null, not {self.batch_size}."
            )

    @property
    def threads(self) -> int:
        """Each job's cores: as the launcher is set, or else an equal share of this process's."""
        if key := self.spec.threads_key:
            return int(self.hydra.launcher[key] or 1)
        return _cores_divided_by(self._workers_asked_for())

    @property
    def requests_gpu(self) -> bool | None:
        """Whether a cluster's jobs ask for a GPU. None if this host's own GPUs decide."""
        if not self.spec.on_cluster:
            return None
        asked = self.hydra.launcher
        options = [(key, asked[key]) for key in ("gpus_per_node", "gpus_per_task", "gres")]
        options += (asked.get("additional_parameters") or {}).items()
        return any(_asks_for_gpu(str(key), value) for key, value in options)

    @property
    def largest_launch(self) -> int | None:
        """The most jobs to hand over at once, or None for all."""
        if self.spec.queues:
            return self.batch_size or self.spec.largest_launch
        return min(self.workers, self.batch_size or self.workers)

    @contextmanager
    def jobs(
        self, cells: list[Cell], location: StoreLocation, launch_id: str, code_folders: list[str]
    ) -> Iterator[Jobs]:
        """Get ready to launch these cells, and yield what their workers will be given."""
        threads = self.threads
        self.workers = self._count_workers(max(c.config.threads or 0 for c in cells) or threads)
        at_once = min(self.workers, len(cells)) if self.sweep else self._workers_asked_for()
        at_once = 1 if self.spec.on_cluster else at_once
        with tempfile.TemporaryDirectory() as private:
            folder = Path(private) if self.in_process else self._shared_folder()
            jobs = Jobs(folder, location, launch_id, threads, at_once, code_folders, this_process())
            self._jobs, self.plugin = jobs, self.sweep and self._plugin(jobs, *self.sweep)
            yield jobs

    def launch(self, batch: list[list[str]]) -> str:
        """Run these jobs, each given by its overrides. Return the first fault's text, if any."""
        if self.plugin is None:
            self._jobs.run(*batch)
            return ""
        first, self.launched = self.launched, self.launched + len(batch)
        try:
            raise_first_fault(self.plugin.launch(batch, initial_job_idx=first))
        except Exception as error:
            return (str(error).strip() or repr(error)).splitlines()[0]
        return ""

    def _plugin(self, jobs: Jobs, base: DictConfig, context: HydraContext) -> Any:
        if key := self.spec.workers_key:
            with read_write(base.hydra.launcher):
                base.hydra.launcher[key] = self.workers
        context = HydraContext(jobs, context.callbacks)  # type: ignore[arg-type]
        return Plugins.instance().instantiate_launcher(context, jobs, base)

    def _shared_folder(self) -> Path:
        """Make a folder that the workers can reach. It stays, as they may outlive the command."""
        (sweep := Path(self.hydra.sweep.dir).resolve()).mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix="jobs-", dir=sweep))

    def _workers_asked_for(self) -> int:
        key = self.spec.workers_key
        return int(joblib.effective_n_jobs(self.hydra.launcher[key])) if key else 1

    def _count_workers(self, threads: int) -> int:
        """As many as were asked for, or else as many as fit with `threads` cores each."""
        if self.in_process:
            return 1
        if (key := self.spec.workers_key) and self.hydra.launcher[key] != -1:
            return self._workers_asked_for()
        return _cores_divided_by(threads)


def _asks_for_gpu(option: str, value: Any) -> bool:
    """Whether this option of sbatch does, as --gpus=1, --gres=gpu:1 and --tres-per-task can."""
    if option.startswith("gpus"):
        return bool(value) and value != "0"
    return option.startswith(("gres", "tres")) and "gpu" in str(value)


def _cores_divided_by(count: int) -> int:
    return max(1, int(joblib.cpu_count()) // count)
