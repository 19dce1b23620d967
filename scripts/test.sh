#!/usr/bin/env bash
# Install, then run the linters, the type checker and the tests.
# --all adds the slow tests. Other arguments go to pytest.
set -euo pipefail
EXTRAS=dev
source "$(dirname "$0")/setup.sh"

chosen="not slow"
if [ "${1:-}" = --all ]; then
  chosen=""
  shift
fi

# Compiled here once, since each of pytest's workers would compile the kernels for itself.
python tests/training/compile_kernels.py &
kernels=$!
ruff check .
ruff format --check .
lint-imports
mypy
wait $kernels
pytest -q -n auto --maxprocesses 8 --dist worksteal -m "$chosen" "$@"
