"""Try each command in turn under a cap on memory, and print how each ended as a line of JSON."""

import io
import json
import resource
import shlex
import sys
from contextlib import redirect_stderr

if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (4 * 10**9, 4 * 10**9))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    from aisle.cli import train
    from aisle.experiment.sweeps import route

    route.Progress = lambda *_: sys.exit("It was accepted.")  # so that nothing is trained

    for arguments in sys.argv[1:]:
        sys.argv, code = ["aisle-train", *shlex.split(arguments)], 0
        with redirect_stderr(io.StringIO()) as errors:
            try:
                train.main()
            except SystemExit as exit:
                code = exit.code
        usage = resource.getrusage(resource.RUSAGE_SELF)
        ending = {"code": code, "text": errors.getvalue(), "peak": usage.ru_maxrss * 1024}
        print(json.dumps({"arguments": arguments, "cpu": usage.ru_utime} | ending), flush=True)
