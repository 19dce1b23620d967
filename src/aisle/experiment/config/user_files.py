"""Record the files that a user's code reads, and tell later whether they have changed.

An audit hook sees each file that Python opens. A read is remembered for the module that made it,
and not for one run, since a module reads its helpers only once and may cache anything else.
The hook also sees paths that are computed, which `named_files` cannot find.
"""

import ast
import hashlib
import itertools
import os
import sys
import sysconfig
import threading
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib.util import source_from_cache
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from aisle.system.files import last_change

# Each file's digest, by its path: from the working folder if it lies there, and else absolute.
Files = dict[str, str]

_AISLE = Path(__file__).resolve().parents[2]
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/lib", "/usr/share/")
# How the names of such folders begin.
_NOT_THE_USERS = (".", "__pycache__", "site-packages", "dist-packages", "torchinductor_")
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND


class _Read(NamedTuple):
    digest: str
    named_by: frozenset[str]  # the options' values that occur in its path


_reads: dict[Path, dict[Path, _Read]] = defaultdict(dict)  # by the module that made them
_written: set[Path] = set()
_named: set[Path] = set()  # a module that a config names is the user's, even if it is installed
_named_files: dict[Path, str] = {}  # digests of what a module may have read unseen
_thread = threading.local()


@contextmanager
def watching(options: Collection[str] | None) -> Iterator[None]:
    """Record what the user's code reads in this thread, under these options. None pauses that."""
    _install_hook()
    outer, _thread.options = getattr(_thread, "options", None), options
    try:
        yield
    finally:
        _thread.options = outer


def note_module(module: Path) -> None:
    """Record this module's reads, wherever it lies."""
    _named.add(module)


def note_import(importer: Path, module: Path) -> None:
    """Record an import that opened no file, because the module was loaded already."""
    if is_users(module) and module.is_file() and module not in _reads[importer]:
        _reads[importer][module] = _Read(file_digest(module), frozenset())


def note_named(modules: Iterable[Path], digests: dict[Path, str]) -> None:
    """Record that these modules may hold what is in these files."""
    for module in modules:
        _reads.setdefault(module, {})
    _named_files.update(digests | _named_files)


def forget_named(outputs: Iterable[Path]) -> None:
    """Let no module be reloaded for a change to these files."""
    for path in outputs:
        _named_files.pop(path, None)


def note_written(paths: Iterable[Path]) -> None:
    """Record writes that the hook did not see."""
    _written.update(paths)


def files_read_by(modules: Iterable[Path], options: Collection[str]) -> dict[Path, str]:
    """What these modules have read, directly or not, less what only other options named."""
    found, readers = {}, list(modules)
    for reader in readers:
        for path, read in _reads[reader].items():
            if path not in found and not is_written(path) and read.named_by <= set(options):
                found[path] = read.digest
                readers.append(path)
    return found


def forget_changed_reads() -> set[Path]:
    """If a file has changed since it was read, return the modules to reload, and forget them."""
    reads = [(path, read.digest) for own in _reads.values() for path, read in own.items()]
    reads += _named_files.items()
    if all(is_written(path) or file_digest(path) == digest for path, digest in reads):
        return set()
    modules = {*_reads, *(path for path, _ in reads)}
    _reads.clear()
    _named_files.clear()
    return modules


def are_unchanged(files: Files, imported: Files) -> bool:
    """Whether each file is as recorded. One that is among the `imported` may have moved."""
    known = {(Path(name).name, digest) for name, digest in imported.items()}
    recorded = ((Path(name), digest) for name, digest in files.items())
    return all((path.name, d) in known or d == file_digest(path) for path, d in recorded)


def by_name(digests: dict[Path, str]) -> Files:
    """Name each file so that a project's folder can be moved."""
    here = Path.cwd()
    names = ((p.relative_to(here) if p.is_relative_to(here) else p) for p in digests)
    return dict(zip(map(Path.as_posix, names), digests.values(), strict=True))


def file_digest(path: Path) -> str:
    """A hash of the file or folder as it is now, or nothing if it cannot be read."""
    with suppress(OSError), watching(None):
        if now := version(path):
            return _digest(path.resolve(), now)
    return ""


def version(path: Path) -> int | None:
    """A number that changes when a file, or one in a folder, is written. None if there is none."""
    with suppress(OSError):
        files = [path] if path.is_file() else _files_in(path)
        stamps = tuple((file, last_change(file), file.stat().st_size) for file in files)
        return hash(stamps) if stamps else None
    return None


def code_digest(text: bytes) -> str:
    """A hash of Python code without its comments, docstrings and layout."""
    with suppress(RecursionError):  # as from a generated formula of hundreds of terms
        text = ast.unparse(_Undocument().visit(ast.parse(text))).encode()
    return hashlib.sha256(text).hexdigest()[:12]


def is_users(path: Path) -> bool:
    """Whether a file is the user's, and not a library's, a hidden cache's or the system's."""
    if path.is_relative_to(_AISLE) or path.is_relative_to(_STANDARD_LIBRARY):
        return False
    beyond_ours = itertools.dropwhile(set(Path.cwd().parts).__contains__, path.parts)
    hidden = any(part.startswith(_NOT_THE_USERS) for part in beyond_ours)
    return not (hidden or str(path).startswith(_SYSTEM))


class _Undocument(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node


@lru_cache(maxsize=4096)
def _digest(path: Path, version: int) -> str:
    if path.is_dir():
        digests = [(f.relative_to(path).as_posix(), file_digest(f)) for f in _files_in(path)]
        return hashlib.sha256(repr(digests).encode()).hexdigest()[:12]
    if path.suffix == ".py":
        with suppress(SyntaxError):
            return code_digest(path.read_bytes())
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]


def _files_in(folder: Path) -> list[Path]:
    found = folder.rglob("*") if folder.is_dir() else ()
    return sorted(path for path in found if path.is_file() and is_users(path))


def is_written(path: Path) -> bool:
    """Whether the user's code wrote this file, or made a temporary folder that holds it."""
    return not _written.isdisjoint([path, *path.parents])


@lru_cache(maxsize=1)
def _install_hook() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple) -> None:
    if event not in ("open", "tempfile.mkdtemp") or getattr(_thread, "options", None) is None:
        return
    frame = _users_frame(sys._getframe(1))
    if frame is None or isinstance(arguments[0], int):
        return
    path = Path(os.path.abspath(os.fsdecode(arguments[0])))  # noqa: PTH100 (a link can be repointed)
    with suppress(ValueError):  # it is no module's bytecode
        path = Path(source_from_cache(str(path))) if path.suffix == ".pyc" else path
    path = path.resolve() if path.suffix == ".py" else path
    if event != "open" or (arguments[2] & _WRITING and not path.is_dir()):
        _written.add(path)
    elif is_users(path) and not path.is_dir():  # one that is missing may appear later
        parts = {path.stem, *path.parts} - set(Path.cwd().parts)
        options = () if frame.f_code.co_name == "<module>" else _thread.options
        named_by = frozenset(option for option in options if Path(option).stem in parts)
        _reads[Path(frame.f_code.co_filename).resolve()][path] = _Read(file_digest(path), named_by)


def _users_frame(frame: FrameType | None) -> FrameType | None:
    """The frame of the user's code that is opening a file. None if it is for another's sake."""
    here = Path.cwd()
    while frame:
        path, belongs_to_user, belongs_to_aisle = _source_file(frame.f_code.co_filename, here)
        if path in _named or (belongs_to_user and path.is_file()):
            return frame
        # A library's own set-up, or the lines of a traceback or a warning.
        is_set_up = frame.f_code.co_name == "<module>"
        if belongs_to_aisle or is_set_up or path.stem == "linecache":
            break
        frame = frame.f_back
    return None


@lru_cache(maxsize=4096)  # every frame of every open comes here
def _source_file(name: str, working_folder: Path) -> tuple[Path, bool, bool]:
    """A frame's file, whether it is the user's, and whether it is aisle's."""
    path = (working_folder / name).resolve()
    return path, is_users(path), path.is_relative_to(_AISLE)
