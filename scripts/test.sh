#!/usr/bin/env bash
# Install, then run the linters, the type checker and the tests. Arguments go to pytest.
set -euo pipefail
EXTRAS=dev
source "$(dirname "$0")/setup.sh"

ruff check .
ruff format --check .
lint-imports
mypy
pytest -q -n auto --maxprocesses 8 --dist worksteal "$@"
