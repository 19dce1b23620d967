import shutil
from pathlib import Path

import pytest

collect_ignore = ["stateful_models.py"]  # it imports from the folder that a test puts it in

SETTINGS = """# @package _global_
model: {_target_: mine.Shifted}
proposal: {_target_: mine.Proposal}
N: 400
steps: 5
evaluation_K: 20
"""


@pytest.fixture
def mine(workspace):
    """A user's folder, in which `model=mine model._target_=mine.NAME` is one of own_models.py."""
    shutil.copy(Path(__file__).with_name("own_models.py"), "mine.py")
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/mine.yaml").write_text(SETTINGS)
    return workspace


LABELLED = """# @package _global_
model: {_target_: own.Model}
proposal: {_target_: own.Proposal}
steps: 6
batch_size: 4
evaluation_K: 20
"""


@pytest.fixture
def labelled(workspace):
    """A user's folder with own_training.py, `model=labelled` and `data=labelled`."""
    shutil.copy(Path(__file__).with_name("own_training.py"), "own.py")
    for group, text in (("model", LABELLED), ("data", "_target_: own.tuples\n")):
        Path("conf", group).mkdir(parents=True)
        Path("conf", group, "labelled.yaml").write_text(text)
    Path("shift.txt").write_text("0")
    return workspace
