"""Plots, exports and a model's optional methods. A fault in one is a warning, and loses no run."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aisle.errors import Stopped, is_full_disk, users_fault
from aisle.inference.draw_guard import guarded_draws

WARNINGS_FILE = "warnings.txt"


class Extras:
    """`hook` is the model's method whose result is in use, to be named if that result is unfit."""

    def __init__(self) -> None:
        # For each thing that was left out, its first fault and that fault's traceback.
        self.faults: dict[str, tuple[str, str]] = {}

    @property
    def warnings(self) -> list[str]:
        return [f"Warning: going on without {k}. {fault}" for k, (fault, _) in self.faults.items()]

    @contextmanager
    def optional(self, what: str, hook: Callable | None = None) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            if isinstance(error, Stopped) or is_full_disk(error):  # the same command makes it later
                raise
            trace = "".join(traceback.format_exception(error))
            self.faults.setdefault(what, (users_fault(error, hook), trace))

    @contextmanager
    def file(self, path: Path, hook: Callable | None = None) -> Iterator[Path]:
        """It is whole, or it is not there."""
        with self.optional(path.name, hook):
            try:
                with valid_draws():
                    yield path
            except BaseException:
                path.unlink(missing_ok=True)
                raise

    def call(self, model: Any, method: str, *arguments: Any) -> dict[Any, Any]:
        """What the method returns, or nothing if it fails."""
        hook = getattr(model, method)
        with self.optional(f"model.{method}", hook), valid_draws():
            result = hook(*arguments)
            if not hasattr(result, "items"):
                raise TypeError(f"It must return a dict, not {type(result).__name__}")
            return dict(result.items())
        return {}

    def write_warnings(self, folder: Path) -> None:
        parts = zip(self.warnings, self.faults.values(), strict=True)
        if text := "\n".join(f"{warning}\n{trace}" for warning, (_, trace) in parts):
            (folder / WARNINGS_FILE).write_text(text, encoding="utf-8", errors="backslashreplace")


@contextmanager
def valid_draws() -> Iterator[None]:
    """A GPU raises no error of its own for these."""
    with guarded_draws() as guard:
        yield
    if not guard.all_valid():
        raise FloatingPointError(
            "The model or the proposal drew from a distribution whose probabilities are NaN "
            "or out of range. Lower optimiser.rate, or find the draw with device=cpu."
        )
