"""Check a sweep before any sweeper lists its cells: its size, and that it can be continued."""

import math
from itertools import islice
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, RangeSweep
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from aisle.errors import InputError
from aisle.system.memory import host_memory

MOST_CELLS = 50_000
MOST_JOBS = 1024
WORKER_BYTES = 250e6  # less than a worker's libraries take


class Refusal(BaseException):
    """Carries an InputError out of a callback, where Hydra would make a warning of it."""


class SweepLimits(Callback):
    """The Hydra callback that checks a sweep. conf/config.yaml names it."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            _check_workers(config.hydra)
            _make_repeatable(config.hydra.sweeper)
            _check_grid(config.hydra)
        except InputError as error:
            raise Refusal(error) from None
        except (HydraException, ValueError):
            pass  # the sweeper meets the same fault, and raises it


def _check_workers(hydra: DictConfig) -> None:
    fitting = min(MOST_JOBS, int(host_memory() // WORKER_BYTES))
    for section, name, largest in (
        ("launcher", "n_jobs", fitting),
        ("launcher", "cpus_per_task", MOST_JOBS),
        ("sweeper", "n_jobs", MOST_JOBS),
    ):
        value, key = hydra[section].get(name), f"hydra.{section}.{name}"
        if isinstance(value, int) and value > largest:
            raise InputError(f"{key} may be at most {largest:,} here, not {value:,}. Lower {key}.")


def _make_repeatable(sweeper: DictConfig) -> None:
    """Seed Optuna's sampler, so that the same command draws the same trials and reuses them."""
    if not str(sweeper._target_).endswith(".OptunaSweeper"):
        return
    if sweeper.storage is not None:
        raise InputError(
            "Optuna 2, which Hydra's sweeper needs, cannot use its storage with today's "
            "SQLAlchemy. Leave out hydra.sweeper.storage: the same command continues a search "
            "from its finished runs."
        )
    if "seed" in sweeper.sampler and sweeper.sampler.seed is None:  # the grid sampler has none
        sweeper.sampler.seed = 0


def _check_grid(hydra: DictConfig) -> None:
    """Refuse a grid of too many cells, or one axis of too many values.

    A sweeper that samples, as Optuna's does, lists only the ranges that are shuffled.
    """
    sweeper = hydra.sweeper
    is_grid = str(sweeper._target_).endswith((".AisleSweeper", ".BasicSweeper"))
    preset = [f"{key}={value}" for key, value in (sweeper.get("params") or {}).items()]
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    overrides = parser.parse_overrides([*preset, *hydra.overrides.task])
    axes = {override.get_key_element(): override for override in overrides}  # the last one wins
    lengths = {
        key: _length(axis)
        for key, axis in axes.items()
        if axis.is_discrete_sweep() and (is_grid or getattr(axis.value(), "shuffle", False))
    }
    longest = sorted(lengths, key=lengths.__getitem__, reverse=True)[:3]
    if longest and lengths[longest[0]] > MOST_CELLS:
        raise InputError(
            f"A sweep may have {MOST_CELLS:,} cells, and {longest[0]} alone has more values than "
            f"that. Give {longest[0]} fewer."
        )
    if is_grid and (cells := math.prod(lengths.values())) > MOST_CELLS:
        named = " or ".join(f"{key} ({lengths[key]:,})" for key in longest)
        raise InputError(
            f"A sweep may have {MOST_CELLS:,} cells, and this one has {cells:,}. Give fewer "
            f"values of {named}, or split the sweep."
        )


def _length(axis: Override) -> int:
    """Count the axis's values, stopping once they are too many."""
    sweep = axis.value()
    values = sweep.range() if isinstance(sweep, RangeSweep) else axis.sweep_iterator()
    return sum(1 for _ in islice(values, MOST_CELLS + 1))
