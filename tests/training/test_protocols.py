"""The page on custom models agrees with the written contracts."""

import inspect
import re
from pathlib import Path
from typing import get_args

from aisle.training import protocols
from aisle.training.protocols import OptionalMethod, OptionalMethods, methods_of

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "own-model.md").read_text(encoding="utf-8")
CONTRACTS = [
    c for c in vars(protocols).values() if inspect.isclass(c) and c.__module__ == protocols.__name__
]


def signatures():
    for contract in CONTRACTS:
        for name in methods_of(contract):
            arguments = list(inspect.signature(getattr(contract, name)).parameters)[1:]
            yield f"{name}({', '.join(arguments)})"


def test_the_page_shows_every_method_with_its_arguments():
    shown = set(re.findall(r"`(?:model\.|proposal\.)?(\w+\([\w, ]*\))`", PAGE))
    assert set(signatures()) - shown == {"forward(model, proposal, x, K, rows)"}
    assert "`forward(model, proposal, x, *, K, rows)`" in (DOCS / "methods.md").read_text("utf-8")


def test_every_method_in_the_pages_tables_has_a_contract():
    tables = "\n".join(line for line in PAGE.splitlines() if line.startswith("|"))
    shown = set(re.findall(r"`(?:model\.|proposal\.)?(\w+\([\w, ]*\))`", tables))
    assert len(shown) > 15
    assert shown <= set(signatures())


def test_each_optional_method_can_be_asked_for():
    assert list(get_args(OptionalMethod)) == methods_of(OptionalMethods)
