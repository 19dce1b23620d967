"""Find the files that a user's options and string literals name.

Compiled code, such as h5py's, opens files where the audit hook of `user_files` cannot see it. A
name does not tell whether its file is read or written, so one that changes while the code runs is
taken for an output.
"""

import ast
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from aisle.experiment.config import user_files
from aisle.experiment.config.fingerprints import files_of, files_used, read_code, targets
from aisle.experiment.config.user_files import Files, by_name, file_digest, is_users, version

# How many names may be joined to one path, and how far above a module that path may start.
DEPTH = 3
_AROUND_A_PATH = re.compile(r"^(sqlite:///|file:)|\?.*")


class _Statement(NamedTuple):
    """A statement at the top of a module."""

    defines: frozenset[str]
    always_runs: bool
    mentions: frozenset[str]
    strings: frozenset[str]
    defaults: frozenset[tuple[str, str]]  # each with its argument's name


class UsedFiles:
    """The files on which the user's code in some sections of a config draws, from now on."""

    def __init__(self, sections: dict[str, Any], options: set[str]) -> None:
        code = read_code(sections)
        self.imported = files_of(code)
        # Data are known by their content, and not by the files that they came from.
        self._sections = [sections[group] for group in code if group != "data"]
        self._options = options
        self._modules: set[Path] = set()
        self._first: dict[Path, tuple[object, str]] = {}  # a named path's version and digest
        self._opened()

    @contextmanager
    def importing(self) -> Iterator[None]:
        """Watch the code's import. What that writes is an output for every run of this process."""
        with user_files.watching(self._options):
            yield
        user_files.note_written(self.outputs())

    def inputs(self) -> Files:
        """The files that the code has so far imported or opened, and those that it names."""
        opened, outputs = self._opened(), self.outputs()
        named = {path: d for path, (_, d) in self._first.items() if d and path not in outputs}
        return by_name(named) | opened

    def outputs(self) -> set[Path]:
        """The named files that have been written."""
        written = {
            path
            for path, (first, digest) in self._first.items()
            if digest and (user_files.is_written(path) or version(path) != first)
        }
        user_files.forget_named(written)
        return written

    def _opened(self) -> Files:
        """What the hook has seen. A module that it alone knows may name further files."""
        opened = files_used(self.imported, self._options)
        modules = {Path(name).resolve() for name in opened if name.endswith(".py")}
        if modules - self._modules:
            self._modules |= modules
            for path in _paths(self._modules, self._sections) - self._first.keys():
                self._first[path] = version(path), file_digest(path)
            user_files.note_named(self._modules, {p: d for p, (_, d) in self._first.items() if d})
        return opened


def _paths(modules: set[Path], sections: list[Any]) -> set[Path]:
    """Each path that the names give when joined to a folder. Most do not exist."""
    options, literals = _names(modules, sections)
    # As in f"{folder}/{option}.h5".
    options |= {name + end for name in options for end in literals if end.startswith(".")}
    names = options | literals | {text.lstrip("/") for text in literals}
    starts = {Path.cwd(), *(folder for module in modules for folder in module.parents[:DEPTH])}
    folders, searched, found = starts, set(), set()
    for _ in range(DEPTH):
        searched |= folders
        joined = {(_join(folder, name), name) for folder in folders for name in names}
        folders = {path for path, _ in joined if os.path.isdir(path)}  # noqa: PTH112 (never raises)
        for path, name in joined:
            # A mere word, such as the key "data", is too weak a sign that a whole folder is read.
            is_whole = (name in options or path.suffix) and not _holds_any(path, starts)
            if path not in folders or is_whole:
                found.add(path)
        folders -= searched
    return {path for path in found if is_users(path)}


def _holds_any(folder: Path, paths: set[Path]) -> bool:
    return any(path.is_relative_to(folder) for path in paths)


def _join(folder: Path, name: str) -> Path:
    name = os.path.expanduser(_AROUND_A_PATH.sub("", name))  # noqa: PTH111 (never raises)
    return Path(os.path.normpath(folder / name))


def _names(modules: set[Path], sections: list[Any]) -> tuple[set[str], set[str]]:
    """The options' values, and the literals in the code that the sections' targets lead to."""
    options = {text for section in sections for text in _texts(section)}
    given = [(re.split("[.:]", t)[-1], section) for section in sections for t in targets(section)]
    reached = {part for s in sections for target in targets(s) for part in re.split("[.:]", target)}
    script = Path(getattr(sys.modules["__main__"], "__file__", "")).resolve()
    literals: set[str] = set()
    left = {s for module in modules for s in _statements(module, module == script, version(module))}
    while now := {s for s in left if s.always_runs or s.defines & (reached | options | literals)}:
        left -= now
        for statement in now:
            reached |= statement.mentions
            literals |= statement.strings
            own = [section for name, section in given if name in statement.defines]
            for argument, text in statement.defaults:
                if not own:
                    literals.add(text)
                elif any(argument not in section for section in own):
                    options.add(text)
    return options, literals


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        value = [entry for key, entry in value.items() if key != "_target_"]
    if isinstance(value, list):
        for entry in value:
            yield from _texts(entry)
    elif _may_be_path(value):
        yield value


def _may_be_path(value: Any) -> bool:
    return isinstance(value, str) and value.isprintable() and bool(value.strip("/"))


@lru_cache(maxsize=1024)
def _statements(module: Path, is_script: bool, _version: object) -> list[_Statement]:
    with suppress(OSError, SyntaxError):  # it was moved or edited after it was loaded
        return [_summarise(node, is_script) for node in ast.parse(module.read_bytes()).body]
    return []


def _summarise(statement: ast.stmt, is_script: bool) -> _Statement:
    nodes = list(ast.walk(statement))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    mentions = {node.id for node in names}
    mentions |= {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    mentions |= {node.name for node in nodes if isinstance(node, ast.alias) and node.asname}
    defaults = {
        default: argument.arg
        for node in nodes
        if isinstance(node, ast.FunctionDef) and (node is statement or node.name == "__init__")
        for argument, default in _defaults(node.args)
    }
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    texts = {
        node: str(node.value)
        for node in nodes
        if isinstance(node, ast.Constant) and _may_be_path(node.value) and node not in docstrings
    }
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        defines, always_runs = {statement.name}, False
    else:
        defines = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        # A script's own steps, such as saving a plot, are no part of its model.
        is_guarded = isinstance(statement, ast.If) and "__name__" in mentions
        always_runs = not (is_script or is_guarded)
        defines = set() if is_guarded else defines
    return _Statement(
        frozenset(defines),
        always_runs,
        frozenset(mentions),
        frozenset(text for node, text in texts.items() if node not in defaults),
        frozenset((defaults[node], text) for node, text in texts.items() if node in defaults),
    )


def _defaults(arguments: ast.arguments) -> Iterator[tuple[ast.arg, ast.expr | None]]:
    yield from zip(reversed(arguments.args), reversed(arguments.defaults), strict=False)
    yield from zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
