"""Try each command in turn under a cap on memory, and print how each ended as a line of JSON."""

import io
import json
import resource
import shlex
import sys
from contextlib import redirect_stderr
from pathlib import Path


def peak():
    """getrusage would count the parent's memory too."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (4 * 10**9, 4 * 10**9))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    import torch  # noqa: F401 (its size depends on its build)

    from aisle.cli import train
    from aisle.experiment.sweeps import route

    route.Tally = lambda *_: sys.exit("It was accepted.")  # so that nothing is trained
    libraries = peak()

    for arguments in sys.argv[1:]:
        sys.argv, code = ["aisle-train", *shlex.split(arguments)], 0
        with redirect_stderr(io.StringIO()) as errors:
            try:
                train.main()
            except SystemExit as exit:
                code = exit.code
        ending = {"code": code, "text": errors.getvalue(), "growth": peak() - libraries}
        print(json.dumps({"arguments": arguments} | ending), flush=True)
