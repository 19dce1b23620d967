"""Start a command, or say what to install if aisle was installed without its dependencies."""

import re
import sys
from functools import partial
from importlib import import_module, metadata


def _launch(command: str) -> None:
    try:
        import_module(f"aisle.cli.{command}").main()
    except ModuleNotFoundError:
        if not (missing := _missing_packages()):
            raise
        sys.exit(
            f"Error: aisle-{command} needs packages that are not installed: {', '.join(missing)}.\n"
            "Repeat the `pip install` that installed aisle, without --no-deps."
        )


def _missing_packages() -> list[str]:
    required = (line for line in metadata.requires("aisle-vi") or () if "extra ==" not in line)
    names = (re.split(r"[^\w.-]", line)[0] for line in required)
    return [name for name in names if not any(metadata.distributions(name=name))]


train, report, score, bench, ui = (
    partial(_launch, name) for name in ("train", "report", "score", "bench", "ui")
)
