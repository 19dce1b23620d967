"""Doubts about a table that could change a result. They stop the command, all in one message."""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from aisle.data.dataset import KINDS
from aisle.errors import InputError

# While a finished run's table is read again: whether its possible summaries are dropped.
STORED: ContextVar[bool | None] = ContextVar("stored", default=None)
MOST_SHOWN = 30


class Answer(NamedTuple):
    """What the user may know, and the value that a key under `data` then needs."""

    meaning: str
    key: str
    value: Any  # a list or a dict adds to what the key has


class Doubt(NamedTuple):
    question: str
    answers: tuple[Answer, ...]


@contextmanager
def as_stored(drops_summaries: bool) -> Iterator[None]:
    """A block that reads a finished run's table again. Its digest vouches for the reading."""
    token = STORED.set(drops_summaries)
    try:
        yield
    finally:
        STORED.reset(token)


def refuse(doubts: Sequence[Doubt], given: Mapping[str, Any], names: Sequence[str]) -> None:
    """Raise one error for all the doubts. Each override includes what its key was `given`."""
    if not doubts or STORED.get() is not None:
        return
    doubts = [Doubt(d.question, _possible(d.answers, given)) for d in doubts]
    lines = [f"it can be read in more than one way. Add one override for each of {len(doubts)}:"]
    if len(doubts) == 1:
        lines = ["it can be read in more than one way. Add one of these overrides:"]
    for doubt in doubts[:MOST_SHOWN]:
        lines.append(f"- {doubt.question}")
        lines += [f"    {a.meaning}: {_overrides([a], given, names)}" for a in doubt.answers]
        if len(doubt.answers) == 1:
            lines.append("    otherwise, correct the file")
    if len(doubts) > 1:
        lines.append("Give each key once, with its lists joined. So to answer them all alike:")
        for words, place in (("the first way", 0), ("the last way", -1)):
            answers = [doubt.answers[place] for doubt in doubts]
            lines.append(f"    {words}: {_overrides(answers, given, names)}")
    raise InputError("\n".join(lines))


def _possible(answers: Iterable[Answer], given: Mapping[str, Any]) -> tuple[Answer, ...]:
    """The answers that this loader has a key for: only `data=table` gives columns a type."""
    return tuple(answer for answer in answers if answer.key in given or answer.key not in KINDS)


def _overrides(answers: Iterable[Answer], given: Mapping[str, Any], names: Sequence[str]) -> str:
    values = defaultdict(list)
    for answer in answers:
        values[answer.key].append(answer.value)
    joined = {key: _joined([given.get(key), *parts], names) for key, parts in values.items()}
    return " ".join(shlex.quote(f"data.{key}={_written(value)}") for key, value in joined.items())


def _joined(parts: list[Any], names: Sequence[str]) -> Any:
    if not isinstance(parts[-1], list | dict):
        return parts[-1]
    parts = [p if isinstance(p, list | dict) else [p] for p in parts if p is not None]
    if all(isinstance(part, list) for part in parts):
        return list({str(item): item for part in parts for item in part}.values())
    by_name = [part if isinstance(part, dict) else dict.fromkeys(names, part) for part in parts]
    keys = dict.fromkeys(name for part in by_name for name in part)
    return {name: _joined([*(part.get(name) for part in by_name), []], names) for name in keys}


def _written(value: Any) -> str:
    """A value in Hydra's syntax."""
    if isinstance(value, list):
        return f"[{','.join(map(_written, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{_written(k)}:{_written(v)}" for k, v in value.items()) + "}"
    if isinstance(value, bool):
        return str(value).lower()
    is_plain = re.fullmatch(r"[\w./%-]+", str(value)) and value not in ("null", "true", "false")
    return str(value) if is_plain else '"' + str(value).replace('"', '\\"') + '"'
