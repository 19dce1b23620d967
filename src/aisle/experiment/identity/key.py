"""The key by which a run is known. Stored runs depend on every detail of it."""

import hashlib
import json
from collections.abc import Collection

from aisle.experiment.config.params import null_options
from aisle.experiment.config.schema import PRESET_GROUPS

# Raise this when a change alters the numbers that a run produces.
NUMBERS_VERSION = 1

# The data enter through their digest, so where they lie and how they were spelled do not matter.
_WHEREABOUTS = ["path", "folder", "separator", "decimal", "encoding", "header"]
_WHEREABOUTS += ["sheet", "quotes", "row_names", "keep", "keep_rows", "skip_rows"]
_WHEREABOUTS += ["date", "date_format"]
EXCLUDED_FROM_KEY = {"force", *PRESET_GROUPS, *(f"data.{name}" for name in _WHEREABOUTS)}

IMPORT_PATHS = ("._target_", ".schedule")  # how the keys end that can name a user's code


def deciding_settings(params: dict[str, str]) -> dict[str, str]:
    """The params that decide a run's result. Unset ones are left out, so keys can be added."""
    ignored = EXCLUDED_FROM_KEY | ({"threads"} if params.get("engine") == "fused" else set())
    nulls = null_options(params)
    return {
        name: value
        for name, value in params.items()
        if name not in ignored
        and not name.startswith("tracking.")
        and (value != "None" or name in nulls)
    }


def run_key(params: dict[str, str], left_out: Collection[str]) -> str:
    """Hash the deciding settings, apart from those named in `left_out`."""
    settings = {k: v for k, v in deciding_settings(params).items() if k not in left_out}
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:24]


def names_code(name: str, value: str) -> bool:
    """Whether this param may hold an import path. A schedule that is a pair does not."""
    return name.endswith(IMPORT_PATHS) or (name.startswith("schedules.") and value[:1] != "[")


def named_modules(group: str, params: dict[str, str]) -> frozenset[str]:
    """The user's modules that a config group's import paths name."""
    return frozenset(
        target.partition(":")[0] if ":" in target else target.rpartition(".")[0]
        for name, target in params.items()
        if name.startswith(f"{group}.") and names_code(name, target)
        if "." in target and not target.startswith(("aisle.", "torch.optim."))
    )
