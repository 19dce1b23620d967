"""Keep the runs that have given settings or tags."""

import ast
import difflib
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from aisle.errors import InputError
from aisle.experiment.config.params import relabelled
from aisle.experiment.store.records import Run

_OUR_TAGS = ("aisle.", "mlflow.", "version.")
_COMMA_OUTSIDE_A_LIST = re.compile(r",(?![^\[]*\])")
_SPELLINGS = {"true": "True", "false": "False", "null": "None"}
_VALUES_LISTED = 12


@dataclass(frozen=True)
class Condition:
    key: str
    text: str

    @classmethod
    def parse(cls, written: str) -> "Condition":
        key, _, text = written.partition("=")
        if not (key and text):
            raise InputError(f"--where takes KEY=VALUE or KEY=VALUE,VALUE, and got {written!r}.")
        return cls(key, text)

    def accepts(self, value: str) -> bool:
        wanted = (self.text, *_COMMA_OUTSIDE_A_LIST.split(self.text))
        return _meaning(value) in [_meaning(text) for text in wanted]

    def __str__(self) -> str:
        return f"{self.key}={self.text}"


def user_tags(run: Run) -> dict[str, str]:
    return {f"tags.{k}": v for k, v in run.tags.items() if not k.startswith(_OUR_TAGS)}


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
    """A cell that has no run is known only by the overrides in its label."""
    stated = dict(word.lstrip("+").partition("=")[::2] for word in label.split())
    return any(c.key in stated and not c.accepts(stated[c.key]) for c in where)


def check_known(flag: str, key: str, known: Collection[str]) -> None:
    if key not in known:
        close = [name for name in sorted(known) if name.endswith(f".{key}")]
        close += difflib.get_close_matches(key, known, n=1)
        cure = f"Did you mean {close[0]}?" if close else "Use a column of summary.csv."
        raise InputError(f"{flag}: no run has {key!r}. {cure}")


def _meaning(text: str) -> object:
    """0.001 is 1e-3, and [1,2] is [1, 2]."""
    with suppress(ValueError, SyntaxError, TypeError):
        return ast.literal_eval(_SPELLINGS.get(text, text))
    return text
