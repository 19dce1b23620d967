"""A part of a report that cannot be made is left out and named, and the rest is written."""

from collections.abc import Iterator
from contextlib import contextmanager

from aisle.errors import users_fault


class Omissions(list[str]):
    @contextmanager
    def attempt(self, part: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.append(f"{part} could not be made. {users_fault(error)}")
