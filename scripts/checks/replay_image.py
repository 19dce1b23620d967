"""Replay docker/Dockerfile without a Docker engine, and run its command.

The steps run in a scratch folder that stands for /opt/aisle and holds only what COPY puts there.
This cannot check the base image, the user switch or the volumes.
"""

import argparse
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from string import Template

CHECKOUT = Path(__file__).resolve().parents[2]


def copy(sources: list[str], destination: Path, into_folder: bool) -> None:
    allowed = (CHECKOUT / ".dockerignore").read_text().split()
    for source in sources:
        assert f"!{source}" in allowed, f".dockerignore hides {source}"
        if (CHECKOUT / source).is_dir():
            shutil.copytree(
                CHECKOUT / source, destination, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(CHECKOUT / source, destination / source if into_folder else destination)


def replay(root: Path, default_index: bool, overrides: list[str]) -> None:
    environment = {**os.environ, "PATH": f"{Path(sys.base_prefix) / 'bin'}:{os.defpath}"}
    folder, command = root, {}
    for line in (CHECKOUT / "docker/Dockerfile").read_text().splitlines():
        instruction, _, rest = line.replace("/opt/aisle", str(root)).partition(" ")
        if instruction in ("ARG", "ENV"):
            pairs = shlex.split(Template(rest).substitute(environment))
            environment |= dict(pair.split("=", 1) for pair in pairs)
        elif instruction == "WORKDIR":
            folder = Path(rest)
            folder.mkdir(parents=True, exist_ok=True)
        elif instruction == "COPY":
            *sources, destination = rest.split()
            copy(sources, folder / destination, destination.endswith("/"))
        elif instruction == "RUN":
            step = re.sub(r"--index-url \S+", "", rest) if default_index else rest
            subprocess.run(step, shell=True, cwd=folder, env=environment, check=True)
        elif instruction in ("ENTRYPOINT", "CMD"):
            command[instruction] = json.loads(rest)
    shutil.rmtree(root / "source")  # the installed package must stand alone
    arguments = command["ENTRYPOINT"] + (overrides or command["CMD"])
    subprocess.run(arguments, cwd=folder, env=environment, check=True)
    assert (root / "report/index.html").stat().st_size
    print("The image's steps and its command ran, and left a report.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--default-index", action="store_true", help="take torch from pip's index")
    parser.add_argument("overrides", nargs="*", help="in place of the image's CMD")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        replay(Path(scratch), options.default_index, options.overrides)
