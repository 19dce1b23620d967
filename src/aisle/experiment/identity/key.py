"""The key by which a run is known. Stored runs depend on every detail of it."""

import hashlib
import inspect
import json
from collections.abc import Collection, Iterator

from aisle.experiment.config.schema import CODE_GROUPS, PRESET_GROUPS
from aisle.inference.estimators import catalogue
from aisle.inference.estimators.base import Estimator, is_original, rules_of
from aisle.inference.estimators.table import TABLE

# Raise this when a change alters the numbers that a run produces.
NUMBERS_VERSION = 1
# Raise this when a change alters only some models' numbers, which then get a `revision.*` param.
# A finished run with a lower one has its model built once more, to see whether it is among them.
REVISION = "1"

# The data enter through their digest, so where they lie and how they were spelled do not matter.
_WHEREABOUTS = ["path", "folder", "separator", "decimal", "encoding", "header"]
_WHEREABOUTS += ["sheet", "quotes", "row_names", "keep", "keep_rows", "skip_rows"]
_WHEREABOUTS += ["date", "date_format"]
EXCLUDED_FROM_KEY = {"force", *PRESET_GROUPS, *(f"data.{name}" for name in _WHEREABOUTS)}

IMPORT_PATHS = ("._target_", ".schedule")  # how the keys end that can name a user's code
SEPARATE_TRUTH = {"data.truth": "separate"}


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


def null_options(params: dict[str, str]) -> set[str]:
    """The names of the options that reach a constructor as null, which may mean something to it."""
    sections = (*(f"{group}." for group in CODE_GROUPS), "optimiser.options.")
    return {name for name, value in params.items() if value == "None" and name.startswith(sections)}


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


def ignored_a_replaced_rule(estimator: Estimator, fused: bool) -> bool:
    """Whether release 0.2.0 gave φ a built-in's gradient in spite of a replaced rule.

    Its autograd engine took p + s = 0 for a copy of a plain form, and its fused engine ran the
    original for a copy of one of the nine. That engine has no use for t but in p = (p / t) · t.
    """
    copies = [each for each in _made_from(estimator) if not is_original(each)]
    if estimator.needs_rsample and any("plain" in copy._traits for copy in copies):
        return True
    used = 3 if estimator.path_over_weight is None else 4
    was_quadratic = any(rules_of(known) == estimator._proved for known in TABLE)
    return fused and was_quadratic and rules_of(estimator)[:used] != estimator._proved[:used]


def _made_from(value: object) -> Iterator[Estimator]:
    """An estimator, and those that `grouped` and `sleep` built it from."""
    if isinstance(value, Estimator):
        yield value
        for rule in rules_of(value)[:3]:
            yield from _made_from(rule)
    elif inspect.isfunction(value) and value.__module__ == catalogue.__name__:
        for held in inspect.getclosurevars(value).nonlocals.values():
            yield from _made_from(held)
