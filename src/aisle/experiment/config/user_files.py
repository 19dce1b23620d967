"""Record the files that a user's code reads, and tell later whether they have changed.

An audit hook sees each file that Python opens. A read is remembered for the module that made it,
and not for one run, since a module reads its helpers only once and may cache anything else.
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

# Each file's digest, by its path: from the working folder if it lies there, and else absolute.
Files = dict[str, str]

_AISLE = Path(__file__).resolve().parents[2]
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/lib", "/usr/share/")
_NOT_THE_USERS = (".", "site-packages", "dist-packages", "torchinductor_")  # how such parts begin


class _Read(NamedTuple):
    digest: str
    named_by: frozenset[str]  # the options' values that occur in its path


_reads: dict[Path, dict[Path, _Read]] = defaultdict(dict)  # by the module that made them
_written: set[Path] = set()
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


def note_import(importer: Path, module: Path) -> None:
    """Record an import that opened no file, because the module was loaded already."""
    if is_users(module) and module not in _reads[importer]:
        _reads[importer][module] = _Read(file_digest(module), frozenset())


def files_read_by(modules: Iterable[Path], options: Collection[str]) -> dict[Path, str]:
    """What these modules have read, directly or not, less what only other options named."""
    found, readers = {}, list(modules)
    for reader in readers:
        for path, read in _reads[reader].items():
            if path not in found and path not in _written and read.named_by <= set(options):
                found[path] = read.digest
                readers.append(path)
    return found


def forget_changed_reads() -> set[Path]:
    """If a file has changed since it was read, return the modules to reload, and forget them."""
    reads = [(path, read) for own in _reads.values() for path, read in own.items()]
    if all(path in _written or file_digest(path) == read.digest for path, read in reads):
        return set()
    modules = {*_reads, *(path for path, _ in reads)}
    _reads.clear()
    return modules


def are_unchanged(files: Files, imported: Files) -> bool:
    """Whether each file is as recorded. One that is among the `imported` may have moved."""
    known = set(imported.values())
    return all(digest in known or digest == file_digest(Path(p)) for p, digest in files.items())


def by_name(digests: dict[Path, str]) -> Files:
    """Name each file so that a project's folder can be moved."""
    here = Path.cwd()
    names = ((p.relative_to(here) if p.is_relative_to(here) else p) for p in digests)
    return dict(zip(map(Path.as_posix, names), digests.values(), strict=True))


def file_digest(path: Path) -> str:
    """A hash of the file as it is now, or nothing if it cannot be read."""
    try:
        status = path.stat()
        with watching(None):
            return _digest(path.resolve(), status.st_ctime_ns, status.st_size)
    except OSError:
        return ""


def code_digest(text: bytes) -> str:
    """A hash of Python code without its comments, docstrings and layout."""
    bare = ast.unparse(_Undocument().visit(ast.parse(text)))
    return hashlib.sha256(bare.encode()).hexdigest()[:12]


def is_users(path: Path) -> bool:
    """Whether a file is the user's, and not a library's, a hidden cache's or the system's."""
    if path.is_relative_to(_AISLE) or path.is_relative_to(_STANDARD_LIBRARY):
        return False
    beyond_ours = itertools.dropwhile(set(Path.cwd().parts).__contains__, path.parts)
    hidden = any(part.startswith(_NOT_THE_USERS) for part in beyond_ours)
    return not (hidden or str(path).startswith(_SYSTEM)) and path.is_file()


class _Undocument(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node


@lru_cache(maxsize=4096)
def _digest(path: Path, *version: int) -> str:
    if path.suffix == ".py":
        with suppress(SyntaxError):
            return code_digest(path.read_bytes())
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]


@lru_cache(maxsize=1)
def _install_hook() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple) -> None:
    if event != "open" or (options := getattr(_thread, "options", None)) is None:
        return
    name, _, flags = arguments
    if isinstance(name, int) or not (reader := _reader(sys._getframe(1))):
        return
    path = Path(os.fsdecode(name)).resolve()
    with suppress(ValueError):  # it is no module's bytecode
        path = Path(source_from_cache(str(path))) if path.suffix == ".pyc" else path
    if flags & (os.O_WRONLY | os.O_TRUNC | os.O_APPEND):
        _written.add(path)
    elif is_users(path):
        parts = {path.stem, *path.parts}
        named_by = frozenset(option for option in options if Path(option).stem in parts)
        _reads[reader][path] = _Read(file_digest(path), named_by)


def _reader(frame: FrameType | None) -> Path | None:
    """The user's module that is opening a file, or None if it is opened for another's sake."""
    while frame:
        code, frame = frame.f_code, frame.f_back
        path = Path(code.co_filename).resolve()
        if is_users(path):
            return path
        # A library's own set-up, or the lines of a traceback or a warning.
        if path.is_relative_to(_AISLE) or code.co_name == "<module>" or path.stem == "linecache":
            break
    return None
