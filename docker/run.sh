#!/usr/bin/env bash
# Build the image, run a sweep in it, and leave the report in report/docker.
# Arguments go to aisle-train. TORCH_BUILD=cu126 or cu130 builds for CUDA and passes the GPUs in.
set -euo pipefail
export AISLE_INPUT="$PWD" # the container reads it as /input
cd "$(dirname "$0")/.."

compose=(docker compose -f docker/compose.yaml)
[ "${TORCH_BUILD:-cpu}" = cpu ] || compose+=(-f docker/compose.cuda.yaml)

mkdir -p report/docker # else Docker makes it, owned by root
if [ "$(id -u)" = 0 ]; then
  chown 1000:1000 report/docker
else
  export AISLE_USER="$(id -u):$(id -g)"
fi

"${compose[@]}" build runner
status=0
started="$(mktemp)"
trap 'rm -f "$started"' EXIT
"${compose[@]}" run --rm runner "${@:-experiment=quick}" || status=$?
if [ report/docker/index.html -nt "$started" ]; then
  echo "The report is $PWD/report/docker/index.html"
  echo "It links to the runs in MLflow, which stays up on port ${MLFLOW_PORT:-5000}."
fi
echo "To stop the services: ${compose[*]} down"
exit "$status"
