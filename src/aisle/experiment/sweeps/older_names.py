"""Release 0.1.0 read the experiment name 1.10 as a number, and kept its runs under 1.1."""

from dataclasses import replace

from aisle.experiment.config.quoting import hydras_reading
from aisle.experiment.store.client import Store
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.sweeps.command import Request


def in_their_experiments(requests: list[Request], location: StoreLocation) -> list[Request]:
    """A command goes on where that release began it, until the experiment is renamed."""
    typed = dict.fromkeys(request.config.tracking.experiment for request in requests)
    older = {name: found for name in typed if (found := _older_name(name, location))}
    for name, found in older.items():
        print(
            f"Continuing in the experiment {found!r}, where release 0.1.0 put the runs of "
            f"{name!r}. To end that, rename the experiment in aisle-ui."
        )
    return [_moved(r, older.get(r.config.tracking.experiment)) for r in requests]


def _older_name(name: str, location: StoreLocation) -> str | None:
    number = hydras_reading(name)
    if not (isinstance(number, int | float) and str(number) != name and location.exists):
        return None
    stored = {experiment.name: experiment for experiment in Store(location).experiments()}
    older = stored.get(str(number))
    return older.name if older and not older.named_as_typed and name not in stored else None


def _moved(request: Request, experiment: str | None) -> Request:
    if experiment is None:
        return request
    tracking = replace(request.config.tracking, experiment=experiment)
    return replace(request, config=replace(request.config, tracking=tracking))
