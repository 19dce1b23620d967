"""The code and packages behind a run."""

import platform
import subprocess
from functools import cache
from importlib.metadata import version
from pathlib import Path

import aisle

PACKAGES = ("torch", "numpy", "numba", "hydra-core", "mlflow")


@cache
def provenance() -> dict[str, str]:
    tags = {f"version.{package}": version(package) for package in PACKAGES}
    tags |= {"version.aisle": aisle.__version__, "version.python": platform.python_version()}
    tags |= {"aisle.platform": platform.platform(), "mlflow.source.name": "aisle-train"}
    checkout = Path(aisle.__file__).resolve().parents[2]
    if (checkout / ".git").exists() and (commit := _git(checkout, "rev-parse", "HEAD")):
        changes = _git(checkout, "status", "--porcelain", "--", "src", "conf")
        tags |= {"mlflow.source.git.commit": commit, "aisle.uncommitted": str(bool(changes))}
    return tags


def _git(folder: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", *arguments]
    try:
        return subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout.strip()
    except OSError:
        return ""
