"""Which files count as the user's own code."""

import hashlib
from pathlib import Path

import pytest

from aisle.experiment import legacy
from aisle.experiment.config import fingerprints
from aisle.experiment.store.records import USED_TAG

MODEL = b"import library.part\n"
LIBRARY = {"library/__init__.py": b"", "library/part.py": b"SIZE = 1\n"}


def install(workspace, folder, metadata=None):
    for name, content in (LIBRARY | (metadata or {})).items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(content)
    workspace.monkeypatch.syspath_prepend(Path(folder).resolve())


def digest_of(*files):
    return hashlib.sha256(repr(sorted(files)).encode()).hexdigest()[:12]


@pytest.mark.parametrize(
    ("folder", "metadata", "is_own"),
    [
        ("base/lib/site-packages", None, False),
        ("usr/lib/dist-packages", None, False),
        ("target", {"library-1.dist-info/RECORD": b",,\n".join(map(str.encode, LIBRARY))}, False),
        ("beside", {"other-1.dist-info/RECORD": b"other.py,,\n"}, True),
        ("editable", {"library.egg-info/SOURCES.txt": "\n".join(LIBRARY).encode()}, True),
        ("site-packages/project", None, True),
    ],
)
def test_installed_packages_are_left_out_wherever_they_lie(workspace, folder, metadata, is_own):
    install(workspace, folder, metadata)
    Path("mine.py").write_bytes(MODEL)
    workspace.monkeypatch.syspath_prepend(Path.cwd())
    fingerprints.forget_source_files()
    section, own = {"_target_": "mine.Model"}, ("mine", MODEL)
    everything = digest_of(own, ("library", b""), ("library.part", b"SIZE = 1\n"))
    expected = everything if is_own else digest_of(own)
    assert fingerprints.read_code({"model": section})["model"].text_digest == expected
    assert fingerprints.digest_with_libraries(section) == everything


@pytest.mark.slow
def test_a_released_run_that_hashed_another_environment_is_reused(mine):
    install(mine, "base/site-packages")
    Path("mine.py").write_bytes(Path("mine.py").read_bytes() + MODEL)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fingerprints, "_is_installed", fingerprints._is_installed_here)
        mine.train("model=mine")
    (old,) = mine.runs()
    for tag in (USED_TAG, "aisle.files.0"):
        mine.store._client.delete_tag(old.id, tag)

    assert "already finished" in mine.train("model=mine")
    mine.monkeypatch.delattr(legacy, "digest_with_libraries")  # once is enough
    assert "1 finished, 1 reused" in mine.train("-m model=mine seed=0,1")
    Path("mine.py").write_bytes(Path("mine.py").read_bytes() + b"EDITED = 1\n")
    mine.train("model=mine")
    first, second, edited = (run.params["model.source_digest"] for run in mine.runs())
    assert first == second != edited
