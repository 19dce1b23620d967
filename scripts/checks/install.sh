#!/usr/bin/env bash
# In a clean venv outside the checkout, install a wheel built through the sdist: first beside torch
# alone, for the README's examples, and then whole. Then install from a git URL. After each whole
# install, run the quick sweep, the report and a score.
# --latest leaves out constraints.txt, as a user's pip does. Set PYTHON to try another version.
set -euo pipefail
checkout="$(cd "$(dirname "$0")/../.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"${PYTHON:-python3}" -m venv venv
export PATH="$scratch/venv/bin:$PATH"
unset MLFLOW_TRACKING_URI PYTHONPATH
pins=(-c "$checkout/constraints.txt")
[ "${1:-}" != --latest ] || pins=()
install() { pip install --quiet --disable-pip-version-check ${pins[@]+"${pins[@]}"} "$@"; }
sweep_and_report() {
  mkdir "$1"
  (cd "$1" && aisle-train experiment=quick | tail -n 2 && aisle-report && test -s report/quick/index.html)
  (cd "$1" && aisle-train model=mixture estimator=rws N=200 steps=20 | tail -n 1 && aisle-score tight)
  echo "Installing from $1 works."
}

install build
python -m build --outdir dist "$checkout" >/dev/null
install torch
install --no-deps dist/*.whl
python - "$checkout/README.md" <<'END'
import re, sys
blocks = re.findall(r"```python\n(.*?)```", open(sys.argv[1], encoding="utf-8").read(), re.DOTALL)
names = {}
exec("\n".join(block for block in blocks if "pyro" not in block), names)
assert names["encoder"].weight.grad is not None and names["posterior"].log_evidence.isfinite()
END
for command in aisle-train aisle-report "aisle-score tight" "aisle-bench rws" aisle-ui; do
  $command 2>said && exit 1
  grep -q "needs packages that are not installed: .*mlflow" said || { cat said && exit 1; }
done
echo "The library works beside torch alone, and the commands say what they lack."

install dist/*.whl
sweep_and_report wheel
mkdir bench
cp "$checkout/examples/comparison/halfway.py" bench
(cd bench && aisle-bench halfway.halfway --quick | tail -n 3 && grep -q iwae_dreg report/bench/ranking.csv)

pip uninstall --quiet --yes aisle-vi
install "git+file://$checkout"
sweep_and_report git
