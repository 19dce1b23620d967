"""Find a store, check it and open it.

The stores import MLflow, so they are imported late: --help and a missing store answer at once.
"""

from typing import TYPE_CHECKING

from aisle.errors import InputError
from aisle.experiment.store.address import StoreAddress

if TYPE_CHECKING:
    from aisle.experiment.store.client import Store


class StoreLocation(StoreAddress):
    """An address that can open its store. `StoreLocation.find` gives one."""

    def open(self, create: bool = False) -> "Store":
        """Connect to the store. Without `create`, a missing one is an error."""
        self.check(must_exist=not create)
        from aisle.experiment.store import local, server

        if self.database:
            return local.LocalStore(self)
        return server.ServerStore(self)

    def check(self, must_exist: bool = False) -> None:
        """Refuse a server that does not answer, a plain folder, or a database that must exist."""
        if self.is_http:
            from aisle.experiment.store.server import check_server

            check_server(self.uri, str(self))
        elif must_exist and not self.exists:
            raise InputError(
                f"There is no store at {self}. Run `aisle-train experiment=quick` first, "
                "change to the folder that holds mlruns/, or set MLFLOW_TRACKING_URI."
            )
        elif self.scheme == "file":
            raise InputError(
                f"MLFLOW_TRACKING_URI is {self}, but MLflow no longer keeps runs in plain "
                "folders. Use sqlite:///PATH/mlflow.db or a server's http address."
            )
