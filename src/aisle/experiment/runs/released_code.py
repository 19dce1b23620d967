"""Recognise the user's code in runs of release 0.1.0, which hashed other environments' packages."""

from dataclasses import replace

from aisle.experiment.config.components import named_code
from aisle.experiment.config.fingerprints import released_digest
from aisle.experiment.runs.cell import Cell
from aisle.experiment.store.client import Store
from aisle.experiment.store.records import USED_TAG, Run


class ReleasedCode:
    """An experiment keeps the digest that its runs have, until the user's own files change."""

    def __init__(self, store: Store, runs: list[Run]) -> None:
        self.store, self.runs = store, runs
        self._stored: dict[tuple[str, str], str] = {}

    def recognised(self, cell: Cell) -> Cell:
        own = {name: d for name, d in cell.params.items() if name.endswith(".source_digest")}
        for name, digest in own.items() - self._stored.keys():
            self._stored[name, digest] = self._find(cell, name, digest)
        stored = {name: self._stored[name, digest] for name, digest in own.items()}
        return replace(cell, params=cell.params | stored, code_digests=own)

    def _find(self, cell: Cell, name: str, digest: str) -> str:
        """The old digest is slow to work out, so a tag remembers what it stands for."""
        tag, runs = f"aisle.{name}", [run for run in self.runs if name in run.params]
        if known := [run for run in runs if digest in (run.params[name], run.tags.get(tag))]:
            return known[-1].params[name]
        if released := [run for run in runs if USED_TAG not in run.tags]:
            older = released_digest(named_code(cell.config)[name.partition(".")[0]])
            if same := [run for run in released if run.params[name] == older]:
                for run in same:
                    self.store.set_tags(run, {tag: digest})
                return older
        return digest
