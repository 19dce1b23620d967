"""The file that `--style` names: a report's names, colours, titles, width and font."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import yaml
from matplotlib.colors import is_color_like
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.mathtext import MathTextParser

from aisle.errors import InputError
from aisle.report.words import MATH

SIZES = {"width": (2.5, 20), "font_size": (4, 24)}


@dataclass(frozen=True)
class Style:
    names: Mapping[str, str] = field(default_factory=dict)
    colours: Mapping[str, str] = field(default_factory=dict)  # by estimator
    titles: Mapping[str, str] = field(default_factory=dict)  # by a figure's file name
    width: float = 7.0  # in inches
    font: str = "sans-serif"
    font_size: float = 8.0

    @property
    def has_mathematics(self) -> bool:
        return any(MATH in text for text in (*self.names.values(), *self.titles.values()))


def read_style(path: Path) -> Style:
    try:
        # Every value is text, so that a method called `no` or `1.10` keeps its name.
        given = yaml.load(path.read_bytes(), yaml.BaseLoader) or {}
        if not isinstance(given, dict):
            raise InputError("it must hold keys such as names: and colours:.")
        keys = {key.replace("colors", "colours"): value for key, value in given.items()}
        return Style(**{key: _checked(key, value) for key, value in keys.items()})
    except (OSError, yaml.YAMLError, InputError) as error:
        cure = " Put mathematics in single quotes." if isinstance(error, yaml.YAMLError) else ""
        raise InputError(f"--style {path}: {' '.join(str(error).split())}{cure}") from error


def _checked(key: str, value: Any) -> Any:
    known = [each.name for each in fields(Style)]
    if key not in known:
        near = difflib.get_close_matches(key, known) or known
        raise InputError(f"it has no key {key!r}. Use {' or '.join(near)}.")
    if key in SIZES:
        low, high = SIZES[key]
        if not (re.fullmatch(r"\d+\.?\d*", str(value)) and low <= float(value) <= high):
            raise InputError(f"{key} must be a number from {low} to {high}, not {value!r}.")
        return float(value)
    if key == "font":
        try:
            findfont(FontProperties(family=[str(value)]), fallback_to_default=False)
        except ValueError:
            raise InputError(f"the font {value!r} is not installed. Try serif.") from None
        return value
    if not (isinstance(value, dict) and all(isinstance(text, str) for text in value.values())):
        raise InputError(f"{key} must have lines such as `rws: ...` beneath it.")
    if key == "names" and (empty := [name for name, text in value.items() if not text]):
        raise InputError(f"{empty[0]} has no name after it. Give one, or remove that line.")
    if key != "colours":
        return {name: re.sub(r"\$([^$]+)\$", _marked, text) for name, text in value.items()}
    for name, colour in value.items():
        if not is_color_like(colour):
            raise InputError(f"{colour!r} is no colour for {name}. Write '#cc0000', in quotes.")
    return value


def _marked(formula: re.Match) -> str:
    try:
        MathTextParser("path").parse(formula[0])
    except ValueError:
        raise InputError(f"matplotlib cannot draw {formula[0]}. Use simpler mathematics.") from None
    return MATH + formula[1] + MATH
