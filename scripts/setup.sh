# Sourced by the other scripts: make .venv, install aisle with the extras in $EXTRAS, and use it.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

if [ ! -x .venv/bin/pip ]; then
  python="${PYTHON:-python3}"
  if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "aisle needs Python 3.11 or later. Set PYTHON to one, such as PYTHON=python3.12." >&2
    exit 1
  fi
  "$python" -m venv .venv
fi

stamp=".venv/installed-${EXTRAS:-base}-$(cat pyproject.toml constraints.txt | cksum | cut -d' ' -f1)"
if [ ! -f "$stamp" ]; then
  echo "Installing packages into .venv. The first time takes a few minutes."
  .venv/bin/pip install --quiet --disable-pip-version-check -c constraints.txt \
    -e ".${EXTRAS:+[$EXTRAS]}"
  touch "$stamp"
fi
export PATH="$PWD/.venv/bin:$PATH"
