"""scripts/setup.sh, with real venvs and a pip that only notes what it is asked."""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest
from workspace import ROOT

PIP = """
import os, sys
print("pip", *sys.argv[1:], "into", sys.prefix)
sys.exit("NO_WHEEL" in os.environ)
"""


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    (tmp_path / "pip.py").write_text(PIP)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    for name in ("PYTHON", "TORCH_BUILD", "EXTRAS"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "my clone/scripts").mkdir(parents=True)
    for name in ("scripts/setup.sh", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path / "my clone" / name)
    return (tmp_path / "my clone").resolve()


def set_up(checkout, code=0, **variables):
    command = ["bash", "-euc", 'source "$0"', checkout / "scripts/setup.sh"]
    ended = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert ended.returncode == code, ended.stderr
    return ended.stdout + ended.stderr


@pytest.mark.slow
def test_it_installs_once_and_again_for_new_pins_a_copy_or_another_python(checkout, tmp_path):
    assert f"-e . into {checkout}/.venv" in set_up(checkout, PYTHON=sys.executable)
    assert set_up(checkout) == set_up(checkout, PYTHON=sys.executable) == ""
    assert "whl/cpu torch==" in set_up(checkout, TORCH_BUILD="cpu")

    pins = (checkout / "constraints.txt").read_text()
    for text in (f"{pins}more==1\n", pins):
        (checkout / "constraints.txt").write_text(text)
        assert "-e ." in (printed := set_up(checkout)) and "new .venv" not in printed

    copy = Path(shutil.copytree(checkout, checkout.with_name("copy"), symlinks=True))
    assert f"-e . into {copy}/.venv" in set_up(copy)

    venv.create(tmp_path / "other", symlinks=False)
    assert "new .venv" in set_up(copy, PYTHON=str(tmp_path / "other/bin/python"))


@pytest.mark.slow
def test_a_missing_wheel_gets_advice_and_is_tried_again(checkout):
    assert "set PYTHON" in set_up(checkout, code=1, PYTHON=sys.executable, NO_WHEEL="1")
    assert "-e ." in set_up(checkout)


def test_a_python_that_is_not_there_leaves_the_venv_alone(checkout):
    (checkout / ".venv").mkdir()
    (checkout / ".venv/kept").touch()
    assert "python2.0 is not one" in set_up(checkout, code=1, PYTHON="python2.0")
    assert (checkout / ".venv/kept").exists()
