"""Compose each point of a grid, once."""

import copy
from dataclasses import dataclass
from functools import cache
from itertools import filterfalse
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, open_dict
from tqdm import tqdm

from aisle.experiment.config.schema import Config
from aisle.experiment.config.validation import group_choices, read_config

Grid = list[list[str]]


@dataclass(frozen=True)
class Request:
    """What the user asked for at one point. `varied` has the overrides that set it apart."""

    overrides: list[str]
    config: Config
    choices: dict[str, str]
    varied: tuple[str, ...]
    label: str = ""


def read_request(composed: DictConfig, hydra: Any) -> Request:
    choices = group_choices(hydra.runtime.choices)
    overrides = list(hydra.overrides.task)
    varied = tuple(overrides) if hydra.mode == RunMode.MULTIRUN else ()  # another sweeper's job
    return Request(overrides, read_config(composed), choices, varied)


def read_grid(grid: Grid, base: DictConfig, loader: Any) -> list[Request]:
    """Composing is slow, so the points that choose the same files share it."""
    parse = cache(OverridesParser.create(loader).parse_override)

    @cache
    def is_value(text: str) -> bool:
        override = parse(text)
        is_group = (
            override.key_or_group in base.hydra.runtime.choices
            or loader.repository.group_exists(override.key_or_group)
        )
        return not override.is_hydra_override() and (
            isinstance(override.value(), dict) or not is_group
        )

    @cache
    def compose(*files: str) -> tuple[DictConfig, dict[str, str]]:
        composed = loader.load_sweep_config(base, list(files))
        choices = group_choices(composed.hydra.runtime.choices)
        with open_dict(composed):
            del composed["hydra"]
        return composed, choices

    shared = set(grid[0]).intersection(*grid) if len(grid) > 1 else set()
    requests = []
    for point in tqdm(grid, "Checking cells", unit="cell", leave=False, delay=2, mininterval=1):
        composed, choices = copy.deepcopy(compose(*filterfalse(is_value, point)))
        loader._apply_overrides_to_config([parse(o) for o in point if is_value(o)], composed)
        varied = tuple(o for o in point if o not in shared)
        label = " ".join(varied) or "default"
        named = varied if len(grid) > 1 else ()
        requests.append(Request(point, read_config(composed), choices, named, label))
    return requests
