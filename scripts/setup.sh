# Sourced by the other scripts: make .venv, install aisle with the extras in $EXTRAS, and use it.
# PYTHON chooses the interpreter. TORCH_BUILD chooses PyTorch's build, such as cpu or cu126.
cd -P "$(dirname "${BASH_SOURCE[0]}")/.."

fail() { printf '%s\n' "$@" >&2 && exit 1; }
usable() {
  "$1" -c 'import os, sys; sys.version_info < (3, 11) or print(os.path.realpath(sys.executable))' \
    2>/dev/null || true
}
pip_install() { .venv/bin/python -m pip install --disable-pip-version-check "$@"; }

current="$(usable .venv/bin/python)"
python="$(usable "${PYTHON:-${current:-python3}}")"
[ -n "$python" ] || fail "aisle needs Python 3.11 or later, and ${PYTHON:-python3} is not one." \
  "Set PYTHON to one that is, such as PYTHON=python3.12."

# A copied or moved venv would still run the code in the folder where it was made.
if [ "$python" != "$current" ] || [ ! -x .venv/bin/pip ] ||
  ! grep -qF " $PWD/.venv" .venv/pyvenv.cfg; then
  echo "Making a new .venv with $python."
  "$python" -m venv --clear .venv
fi

pins="$(cat pyproject.toml constraints.txt | cksum | cut -d' ' -f1)"
stamp=".venv/installed-${EXTRAS:-base}-$pins"
torch="$(grep ^torch== constraints.txt)"
advice=("Could not install $torch${TORCH_BUILD:++$TORCH_BUILD}. If the network is down, try again later."
  "It has wheels for Python 3.11 to 3.14, on Linux and Apple silicon: set PYTHON to one of those."
  "On an Intel Mac, use docker/run.sh. TORCH_BUILD is for Linux: cpu, cu126 or cu130.")

if [ -n "${TORCH_BUILD:-}" ]; then
  pip_install --index-url "https://download.pytorch.org/whl/$TORCH_BUILD" "$torch+$TORCH_BUILD" ||
    fail "${advice[@]}"
elif [ ! -f "$stamp" ]; then
  echo "Installing PyTorch, if it is missing. On Linux it takes 3 GB, or 200 MB with TORCH_BUILD=cpu."
  pip_install -c constraints.txt torch || fail "${advice[@]}"
fi

if [ ! -f "$stamp" ]; then
  find .venv -maxdepth 1 -name 'installed-*' ! -name "*-$pins" -delete
  pip_install -c constraints.txt -e ".${EXTRAS:+[$EXTRAS]}"
  touch "$stamp"
fi
export PATH="$PWD/.venv/bin:$PATH"
