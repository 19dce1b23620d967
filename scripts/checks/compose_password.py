"""Change POSTGRES_PASSWORD on a database that exists, as docker/compose.yaml would.

No container runs. The `password` service's command runs against Debian's PostgreSQL on loopback,
and an MLflow server then logs in as the `mlflow` service would. This needs root, the postgres
extra, the package postgresql, and `docker-compose` on the path.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

from services import free_port, mlflow_server, postgres
from sqlalchemy import make_url

COMPOSE_FILE = Path(__file__).resolve().parents[2] / "docker/compose.yaml"
PASSWORDS = ("mlflow", "p@ss/w%40rd 'it\\s\" #é")
# As in the official image, TCP on loopback is trusted. The socket stands for the Compose network.
ACCESS = "host all all 127.0.0.1/32 trust\nlocal all all scram-sha-256\n"


def services_with(password: str) -> dict:
    command = ["docker-compose", "--file", str(COMPOSE_FILE), "config", "--format", "json"]
    printed = subprocess.check_output(command, env=os.environ | {"POSTGRES_PASSWORD": password})
    return dict(json.loads(printed)["services"])


def succeeds(*command: str, **variables: str) -> bool:
    return subprocess.run(command, env=os.environ | variables, capture_output=True).returncode == 0


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        folder.chmod(0o755)
        with postgres(sockets := folder / "postgres") as database:
            os.environ["PGPORT"] = str(make_url(database).port)
            (sockets / "data/pg_hba.conf").write_text(ACCESS)
            for statement in ("CREATE USER mlflow SUPERUSER", "CREATE DATABASE mlflow"):
                assert succeeds("psql", "-h127.0.0.1", "-Upostgres", "-c", statement)
            assert succeeds("psql", "-h127.0.0.1", "-Upostgres", "-c", "SELECT pg_reload_conf()")
            log_in = ("psql", f"--host={sockets}", "--username=mlflow", "--no-password", "--list")
            for password in PASSWORDS:
                services = services_with(password)
                setter, server = services["password"], services["mlflow"]
                assert not succeeds(*log_in, PGPASSWORD=password)
                assert succeeds(*setter["entrypoint"], *setter["command"], **setter["environment"])
                uri = server["command"][0].partition("=")[2].replace("@postgres/", "@/")
                os.environ |= server["environment"] | {"PGHOST": str(sockets)}
                with mlflow_server(folder / "mlflow", uri, free_port()):
                    print(f"MLflow starts with the password {password}")
