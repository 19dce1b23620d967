"""The kinds of column that a model can have an output for."""

import re
from dataclasses import dataclass
from functools import cached_property

KINDS = ("numeric", "binary", "ordinal", "count", "categorical")
_EXACT_IN_FLOAT32 = re.compile(r"-?[0-9]{1,7}")


@dataclass(frozen=True)
class ColumnType:
    """`labels` are a column's possible answers, and `frequencies` count them in training rows."""

    kind: str
    labels: tuple[str, ...] = ()
    frequencies: tuple[int, ...] = ()

    @cached_property
    def levels(self) -> tuple[int, ...]:
        """What a row holds for each label: a whole number itself, or else its place from 0."""
        if self.kind != "binary" and all(map(_EXACT_IN_FLOAT32.fullmatch, self.labels)):
            numbers = tuple(map(int, self.labels))
            if len(set(numbers)) == len(numbers):
                return numbers
        return tuple(range(len(self.labels)))

    @property
    def is_one_hot(self) -> bool:
        return self.kind in ("ordinal", "categorical")

    @property
    def slots(self) -> int:
        """Its entries in a row that has one for each ordinal or categorical label."""
        return len(self.labels) if self.is_one_hot else 1

    @property
    def outputs(self) -> int:
        """How many numbers a decoder gives it."""
        return len(self.labels) if self.kind == "categorical" else 1
