"""What goes into the route of a sweep."""

from dataclasses import dataclass

from aisle.experiment.config.schema import Config


@dataclass(frozen=True)
class Request:
    """What the user asked for at one point of a grid."""

    overrides: list[str]
    config: Config
    choices: dict[str, str]  # the option chosen in each config group
    varied: tuple[str, ...]  # the overrides that set it apart from the other points
    label: str = ""
    config_dir: str = ""  # the folder of the user's own configs, if Hydra had one
