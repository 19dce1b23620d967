"""The errors that commands show without a traceback."""


class InputError(ValueError):
    """Something that the user can put right. The message names the cause and the cure."""


class StoreError(RuntimeError):
    """The store cannot be read or written just now."""


class DamagedFile(InputError):
    """A file that aisle wrote is missing, cut short or spoiled."""


class IncompleteSweep(RuntimeError):
    """A cell has no finished run. The other cells' runs are kept."""
