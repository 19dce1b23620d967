"""What `data.types`, `data.order` and the lists of names ask for."""

from dataclasses import dataclass
from typing import Any

from aisle.data.tables.sheet import as_names, tidy
from aisle.errors import InputError


@dataclass(frozen=True)
class TypeChoices:
    auto: bool
    listed: dict[str, str]  # a column's kind, by its name
    scales: list[list[str]]  # each a list of labels, from low to high

    @classmethod
    def from_keys(cls, types: Any, order: Any, **lists: Any) -> "TypeChoices":
        if types not in (None, "auto"):
            raise InputError(
                f"data.types is auto or null, not {types!r}. To set a column's type, list it, "
                "as in data.ordinal=[q1,q2]."
            )
        listed: dict[str, str] = {}
        for kind, names in lists.items():
            for name in as_names(names):
                if listed.setdefault(name, kind) != kind:
                    raise InputError(f"{name!r} is in data.{listed[name]} and in data.{kind}.")
        several = isinstance(order, list) and all(isinstance(scale, list) for scale in order)
        given = [] if order is None else order if several else [order]
        scales = [list(map(tidy, as_names(scale))) for scale in given]
        if any(len(set(scale)) < max(2, len(scale)) for scale in scales):
            raise InputError(
                "data.order lists two or more labels from low to high, each once, as in "
                "[never,often,always]. Several scales are a list of such lists."
            )
        return cls(types == "auto", listed, scales)

    def __bool__(self) -> bool:
        return bool(self.auto or self.listed or self.scales)
