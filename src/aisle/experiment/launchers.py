"""What a sweep must know about each of Hydra's launchers."""

from typing import Any

import joblib


def launcher_kind(launcher: Any) -> str:
    """basic, joblib, local (submitit's), slurm, or another launcher's own name."""
    return str(launcher._target_).rpartition(".")[2].removesuffix("Launcher").lower()


def threads_per_job(launcher: Any) -> int:
    """Share the cores that this process may use among the jobs that run beside it."""
    kind = launcher_kind(launcher) if launcher else "basic"
    if kind == "joblib":
        return max(1, joblib.cpu_count() // joblib.effective_n_jobs(launcher.n_jobs))
    if kind in ("local", "slurm"):
        return int(launcher.cpus_per_task or 1)
    return int(joblib.cpu_count())


def requests_gpu(launcher: Any) -> bool | None:
    """What `device=auto` means on a cluster, where the submitting host's own GPUs do not count."""
    if launcher_kind(launcher) != "slurm":
        return None
    return bool(launcher.gpus_per_node or launcher.gpus_per_task or "gpu" in (launcher.gres or ""))


def jobs_that_fit(threads: int) -> int:
    return max(1, int(joblib.cpu_count()) // threads)
