#!/usr/bin/env bash
# Install from a wheel built through the sdist, then from a git URL, in a clean venv outside the
# checkout. After each, run the quick sweep, the report and a score.
# Set PYTHON to try another version.
set -euo pipefail
checkout="$(cd "$(dirname "$0")/../.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"${PYTHON:-python3}" -m venv venv
export PATH="$scratch/venv/bin:$PATH"
unset MLFLOW_TRACKING_URI PYTHONPATH
install() { pip install --quiet --disable-pip-version-check -c "$checkout/constraints.txt" "$@"; }
sweep_and_report() {
  mkdir "$1"
  (cd "$1" && aisle-train experiment=quick | tail -n 2 && aisle-report && test -s report/quick/index.html)
  (cd "$1" && aisle-train model=mixture estimator=rws N=200 steps=20 | tail -n 1 && aisle-score tight)
  echo "Installing from $1 works."
}

install build
python -m build --outdir dist "$checkout" >/dev/null
install dist/*.whl
sweep_and_report wheel

pip uninstall --quiet --yes aisle-vi
install "git+file://$checkout"
sweep_and_report git
