"""The largest value of each size, as in docs/configuration.md. Memory sets limits of its own."""

from collections.abc import Iterator
from typing import Any

from aisle.errors import InputError
from aisle.experiment.config.schema import Config

LARGEST = {
    "K": 10**7,
    "local_K": 10**7,
    "evaluation_K": 10**7,
    "D": 10**6,
    "N": 10**8,
    "replicates": 10**5,
    "steps": 10**9,
    "particle_budget": 10**15,
    "patience": 10**9,
    "optimiser.warmup": 10**9,
    "optimiser.theta.warmup": 10**9,
    "threads": 1024,
}
LONGEST_SCHEDULE = 10**7  # steps; each one's value is checked and kept
# Each is the length of a loop. In a user's own model, the same names may mean anything.
LARGEST_BUILT_IN = {"model.layers": 1000, "model.length": 20_000}
# These proposals come with D × D matrices, and factoring one takes D³ operations.
LARGEST_DENSE_D, DENSE = 2000, ("aisle.proposals.affine.", "aisle.proposals.experts.")
NAMED_IN_A_CURE = 4


def check_limits(config: Config) -> None:
    """Refuse a size that is past its fixed limit."""
    largest = LARGEST | (LARGEST_BUILT_IN if _is_built_in(config.model) else {})
    largest |= {"D": LARGEST_DENSE_D} if _target(config.proposal).startswith(DENSE) else {}
    for key, value in _whole_numbers(config):
        if key in largest and value > largest[key]:
            raise InputError(f"{key} may be at most {largest[key]:,}, not {value:,}. Lower {key}.")


def known_length(config: Config) -> int:
    """The steps in a built-in model's sequences, or 1 where the settings do not tell."""
    length = config.model.get("length")
    return length if _is_built_in(config.model) and isinstance(length, int) else 1


def lower_the_largest(config: Config, *keys: str) -> str:
    """A cure that names the largest among these keys and the model's and proposal's options."""
    sizes = {
        key: value
        for key, value in sorted(_whole_numbers(config), key=lambda item: item[1])
        if (key in keys or key.startswith(("model.", "proposal."))) and value > 1
    }
    largest = sorted(sizes, key=sizes.__getitem__, reverse=True)[:NAMED_IN_A_CURE]
    names = {"K": "K and schedules.K"} if "K" in config.schedules else {}
    named = " or ".join(f"{names.get(key, key)} ({sizes[key]:,})" for key in largest)
    return f"Lower {named or 'the sizes in the model or the proposal'}."


def _is_built_in(section: dict[str, Any]) -> bool:
    return _target(section).startswith("aisle.")


def _target(section: dict[str, Any]) -> str:
    return str(section.get("_target_"))


def _whole_numbers(value: Any, key: str = "") -> Iterator[tuple[str, int]]:
    """Every integer in the settings, with its dotted key. Those in a list share its key."""
    if type(value) is int:
        yield key, value
    elif isinstance(value, list):
        for entry in value:
            yield from _whole_numbers(entry, key)
    elif isinstance(value, dict) or hasattr(value, "__dataclass_fields__"):
        for name, entry in (value if isinstance(value, dict) else vars(value)).items():
            yield from _whole_numbers(entry, f"{key}.{name}" if key else name)
