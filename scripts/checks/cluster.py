"""Run a sweep on a real one-node Slurm, logging to an MLflow server on PostgreSQL.

Each job is a group of two cells. One is requeued by the scheduler and one is told that its time is
up. Both must resume and end with the numbers of a serial sweep. This needs root, the slurm and
postgres extras, and Debian's postgresql, slurm-wlm and munge packages. It uses none of the
machine's own configuration.
"""

import os
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from services import (
    assert_same_numbers,
    finish,
    free_port,
    kill,
    mlflow_server,
    output_of,
    postgres,
    service,
    start,
    wait_until,
)

SWEEP = (
    "aisle-train -m threads=1 replicates=48 D=10 K=100,101 estimator=iwae,rws "
    "tracking.checkpoint_seconds=0.5"
)
SLURM_CONF = """
ClusterName=aisle
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


@contextmanager
def slurm(folder: Path) -> Iterator[None]:
    folder.mkdir()
    host, ports = socket.gethostname().partition(".")[0], (free_port(), free_port())
    (folder / "slurm.conf").write_text(SLURM_CONF.format(host=host, ports=ports, folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    files = " ".join(f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed"))
    munged = f"munged --foreground --force --socket={folder}/munge.socket {files}"
    with (
        service(munged, folder, (folder / "munge.socket").exists),
        service("slurmctld -D", folder, lambda: "UP" in output_of("scontrol", "ping")),
        service("slurmd -D", folder, lambda: "idle" in output_of("sinfo")),
    ):
        try:
            yield
        finally:
            output_of("scancel", "--partition=main")


def disturb_both_jobs(folder: Path) -> None:
    wait_until(lambda: len(list(folder.glob("mlruns/checkpoints/*.pt"))) == 4)
    first, second = output_of("squeue", "--noheader", "--array", "--format=%i").split()
    subprocess.run(["scontrol", "requeue", first], check=True)
    subprocess.run(["scancel", "--signal=USR2", second], check=True)  # as at the time limit


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        folder.chmod(0o755)
        finish(start(SWEEP, folder / "serial"))
        with (
            postgres(folder / "postgres") as database,
            mlflow_server(folder / "mlflow", database, free_port()) as address,
            slurm(folder / "slurm"),
        ):
            launcher = "hydra/launcher=slurm hydra.launcher.cpus_per_task=1"
            launcher += " hydra.launcher.array_parallelism=2"
            sweep = start(f"{SWEEP} {launcher}", folder / "cluster", address)
            try:
                disturb_both_jobs(folder / "cluster")
                wait_until(lambda: sweep.poll() is not None, 400)
                print(finish(sweep))
            finally:
                kill(sweep)
            logs = "".join(log.read_text() for log in folder.glob("cluster/outputs/**/*.out"))
            assert logs.count("Resuming from step") == 4, logs
            assert_same_numbers(address, folder / "serial")
            finish(start("aisle-report", folder / "cluster", address))
    print("Both requeued jobs resumed, and ended with the serial numbers.")
