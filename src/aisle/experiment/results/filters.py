"""Keep the runs that have given settings or tags."""

import ast
import difflib
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from aisle.errors import InputError
from aisle.experiment.config.params import relabelled
from aisle.experiment.config.quoting import is_text, split, stored_text
from aisle.experiment.config.validation import RESERVED_TAGS
from aisle.experiment.store.records import Run

_VALUES_LISTED = 12


@dataclass(frozen=True)
class Condition:
    """One KEY=VALUES of `--where`."""

    key: str
    text: str

    @classmethod
    def parse(cls, written: str) -> "Condition":
        key, _, text = written.partition("=")
        if not (key and text):
            raise InputError(f"--where takes KEY=VALUE or KEY=VALUE,VALUE, and got {written!r}.")
        return cls(key, text)

    def accepts(self, value: str) -> bool:
        return self._meaning(value) in self._wanted

    @property
    def config_key(self) -> str:
        return f"tracking.{self.key}" if self.key.startswith("tags.") else self.key

    @cached_property
    def _wanted(self) -> list[object]:
        """The accepted values, each as aisle-train takes it and as summary.csv shows it."""
        typed = [self.text, *split(self.text)]
        stored = [stored_text(self.config_key, text) for text in typed]
        return [self._meaning(text) for text in (*typed, *stored)]

    def _meaning(self, text: str) -> object:
        """The value that a text spells: 0.001 is 1e-3, but the name 1.10 is not 1.1."""
        with suppress(ValueError, SyntaxError, TypeError):
            return text if is_text(self.config_key) else ast.literal_eval(text)
        return text

    def __str__(self) -> str:
        return f"{self.key}={self.text}"


def user_tags(run: Run) -> dict[str, str]:
    return {f"tags.{k}": v for k, v in run.tags.items() if not k.startswith(RESERVED_TAGS)}


def matching(runs: Iterable[Run], where: Sequence[Condition]) -> set[str]:
    """The ids of the runs that meet every condition."""
    if not where:
        return {run.id for run in runs}
    fields = {run.id: relabelled(run.params) | user_tags(run) for run in runs}
    known = set().union(*fields.values())
    for condition in where:
        check_known("--where", condition.key, known)
        values = {id: own.get(condition.key, "None") for id, own in fields.items()}
        accepted = set(filter(condition.accepts, set(values.values())))
        if not accepted:
            choices = ", ".join(sorted(set(values.values()))[:_VALUES_LISTED])
            raise InputError(f"--where {condition} leaves no run. Choose from {choices}.")
        fields = {id: own for id, own in fields.items() if values[id] in accepted}
    return set(fields)


def contradicts(label: str, where: Sequence[Condition]) -> bool:
    """Whether a cell's label breaks a condition. A cell with no run has nothing else to go by."""
    stated = dict(word.lstrip("+").partition("=")[::2] for word in split(label, " "))
    keyed = ((c, c.config_key) for c in where)
    return any(k in stated and not c.accepts(stored_text(k, stated[k])) for c, k in keyed)


def check_known(flag: str, key: str, known: Collection[str]) -> None:
    if key not in known:
        close = [name for name in sorted(known) if name.endswith(f".{key}")]
        close += difflib.get_close_matches(key, known, n=1)
        cure = f"Did you mean {close[0]}?" if close else "Use a column of summary.csv."
        raise InputError(f"{flag}: no run has {key!r}. {cure}")
