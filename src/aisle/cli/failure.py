"""End a command with a short message when the user can put things right."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from aisle.errors import InputError, StoreError


@contextmanager
def short_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except (StoreError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        sys.exit(130)
