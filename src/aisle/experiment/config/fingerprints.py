"""Fingerprint a user's own code, so that editing it starts new runs, of the edited code."""

import ast
import hashlib
import importlib.metadata
import importlib.util
import sys
import sysconfig
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from aisle.errors import InputError
from aisle.experiment.config import user_files
from aisle.experiment.config.user_files import Files, by_name
from aisle.system.files import last_change

# A process's start is known only to about a second.
CLOCK_SLACK_SECONDS = 2

_INSTALLED = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]

Skips = Callable[[str, Path], bool]  # given a module's name and file


class SourceFile(NamedTuple):
    path: Path
    text: bytes
    digest: str  # without comments and docstrings
    imports: frozenset[str]
    strings: frozenset[str]  # any of which may name a module for `importlib`


class Code(NamedTuple):
    """The user's code in one section of a config."""

    text_digest: str  # of all its files as they are written; a new experiment's keys hash this
    files: Files


_in_use: dict[str, SourceFile] = {}


def read_code(sections: dict[str, dict[str, Any]]) -> dict[str, Code]:
    """Hash the user's code in each section: the files that it names, and those they import.

    After this, importing those files runs the text that was hashed, even in a notebook.
    """
    code: dict[str, Code] = {}
    everything: dict[str, SourceFile] = {}
    for group, section in sections.items():
        if files := _files(section, _is_installed):
            code[group] = Code(_digest(files), by_name({f.path: f.digest for f in files.values()}))
        everything |= files
    for file in everything.values():
        user_files.note_module(file.path)
    _unload_edited(everything)
    return code


def files_of(code: dict[str, Code]) -> Files:
    """The files of all the sections together."""
    return {path: digest for own in code.values() for path, digest in own.files.items()}


def files_used(imported: Files, options: Collection[str]) -> Files:
    """The imported files, with all that they have so far loaded or read under these options."""
    modules = [Path(name).resolve() for name in imported]
    for module in modules:
        with suppress(OSError, InputError):  # it was moved or edited after it was loaded
            file = _parse(module, None)
            for path in filter(None, map(_loaded_from, _may_import(file, options))):
                user_files.note_import(module, path)
        read = user_files.files_read_by([module], options)
        modules += [path for path in read if path.suffix == ".py" and path not in modules]
    return by_name(user_files.files_read_by(modules, options)) | imported


def digest_with_libraries(section: dict[str, Any]) -> str:
    """The section's digest, taking in the packages that it imports from other environments."""
    return _digest(_files(section, _is_installed_here))


def forget_source_files() -> None:
    """Drop the files read so far. A command reads each once, so all its cells run one text."""
    reload_changed_reads()
    _read.cache_clear()
    _parse.cache_clear()
    _recorded_files.cache_clear()
    importlib.invalidate_caches()


def reload_changed_reads() -> None:
    """Unload the user's modules if a file that they read has changed, as they may hold it."""
    changed = user_files.forget_changed_reads()
    _unload({name for name in list(sys.modules) if changed and _loaded_from(name) in changed})
    for path in changed:
        _drop_older_bytecode(path)


def targets(section: Any) -> Iterator[str]:
    """Each `_target_` in a section, at any depth."""
    if isinstance(section, dict):
        for key, value in section.items():
            yield from [value] if key == "_target_" else targets(value)


def _defining_module(target: str) -> str:
    name = target.partition(":")[0]
    while name and name not in sys.modules and not _find(name):
        name = name.rpartition(".")[0]
    if name and not _find(name) and not getattr(sys.modules[name], "__spec__", None):
        raise InputError(
            f"{target} is not defined in a file, so a change to it would go unnoticed. "
            "Move it to a .py file in this folder, and name that in _target_."
        )
    return name


def _digest(files: dict[str, SourceFile]) -> str:
    texts = sorted((name, file.text) for name, file in files.items())
    return hashlib.sha256(repr(texts).encode()).hexdigest()[:12]


def _files(section: dict[str, Any], skips: Skips) -> dict[str, SourceFile]:
    """Read the section's modules and the user's modules that they import, by name.

    A file that a target names counts even if it is installed.
    """
    files: dict[str, SourceFile] = {}
    queue: list[tuple[str, Skips | None]] = [
        (_defining_module(str(target)), None) for target in targets(section)
    ]
    for name, skipping in queue:
        is_new = name and name not in files and name.partition(".")[0] != "aisle"
        if is_new and (file := _read(name, skipping)):
            files[name] = file
            queue += [(imported, skips) for imported in file.imports]
    return files


@cache
def _read(name: str, skips: Skips | None) -> SourceFile | None:
    spec = _find(name)
    if spec is None or not (spec.origin or "").endswith(".py"):
        return None
    path = Path(str(spec.origin)).resolve()
    if skips and skips(name, path):
        return None
    return _parse(path, spec.parent)


@cache
def _parse(path: Path, package: str | None) -> SourceFile:
    text = path.read_bytes().replace(b"\r\n", b"\n")
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except SyntaxError as error:
        raise InputError(f"Cannot import {path}: line {error.lineno}: {error.msg}.") from error
    strings = frozenset(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    imports = frozenset(_imports(nodes, package))
    return SourceFile(path, text, user_files.code_digest(text), imports, strings)


def _may_import(file: SourceFile, options: Collection[str]) -> set[str]:
    """The names that a file imports, and those that it could give to `importlib`."""
    if "importlib" not in file.imports:
        return set(file.imports)
    stems = tuple(text for text in file.strings if len(text) > 1 and text.endswith((".", "_")))
    computed = (name for name in list(sys.modules) if name.startswith(stems))
    return {*file.imports, *file.strings, *options, *computed}


def _loaded_from(name: str) -> Path | None:
    """The file of a module that is loaded. The running script is no module of anyone's."""
    module = sys.modules.get(name) if name != "__main__" else None
    file = getattr(module, "__dict__", {}).get("__file__")
    return Path(file).resolve() if isinstance(file, str) else None


def _is_installed_here(name: str, path: Path) -> bool:
    return any(path.is_relative_to(folder) for folder in _INSTALLED)


def _is_installed(name: str, path: Path) -> bool:
    """Whether a module is installed, in any environment. An editable install does not count."""
    if _is_installed_here(name, path):
        return True
    root = path.parents[: name.count(".") + (path.stem == "__init__") + 1][-1]
    in_site = root.name in ("site-packages", "dist-packages")
    return in_site or path.relative_to(root).as_posix() in _recorded_files(root)


@cache
def _recorded_files(folder: Path) -> set[str]:
    """The files that `pip install --target` put in this folder.

    An egg-info's list is not used, since it names the user's sources.
    """
    packages = importlib.metadata.distributions(path=[str(folder)])
    records = (package.read_text("RECORD") or "" for package in packages)
    return {line.partition(",")[0] for record in records for line in record.splitlines()}


def _imports(nodes: list[ast.AST], package: str | None) -> Iterator[str]:
    for node in nodes:
        modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            try:
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            except ImportError:
                continue
            modules = [f"{base}.{alias.name}" for alias in node.names]
        for parts in (module.split(".") for module in modules):
            # Importing a.b runs a's own file too.
            yield from (".".join(parts[: depth + 1]) for depth in range(len(parts)))


def _find(name: str) -> ModuleSpec | None:
    """Find where an import would get this module now, without importing anything."""
    parent, _, child = name.rpartition(".")
    if name == "__main__":
        script = getattr(sys.modules[name], "__file__", "")
        return ModuleSpec(name, None, origin=script) if Path(script).is_file() else None
    try:
        if not parent:
            on_path = PathFinder.find_spec(name)
            return on_path if on_path and on_path.origin else importlib.util.find_spec(name)
        package = _find(parent)
        folders = list(package.submodule_search_locations or []) if package else []
        spec = PathFinder.find_spec(child, folders)
    except (ImportError, ValueError):
        return None
    if spec:
        spec.name = name
    return spec


def _unload_edited(files: dict[str, SourceFile]) -> None:
    """Unload the modules whose files have changed, and the modules that import those."""
    # Reloading needlessly is harmless, but a script can only be restarted.
    slack = CLOCK_SLACK_SECONDS if "__main__" in files else -CLOCK_SLACK_SECONDS
    stale = {name for name, file in files.items() if _was_edited(name, file, slack)}
    known = _in_use | files
    while importers := {name for name, file in known.items() if file.imports & stale} - stale:
        stale |= importers
    if "__main__" in stale.intersection(files):
        raise InputError("The script that defines this code has been edited. Run it again.")
    _unload(stale.intersection(sys.modules) - {"__main__"})
    for name in files.keys() - sys.modules.keys():
        _drop_older_bytecode(files[name].path)
    _in_use.update(files)


def _unload(names: set[str]) -> None:
    for name in names:
        del sys.modules[name]
        parent, _, child = name.rpartition(".")
        with suppress(KeyError, AttributeError):
            delattr(sys.modules[parent], child)


def _was_edited(name: str, file: SourceFile, slack: float) -> bool:
    if name in _in_use:
        return (_in_use[name].path, _in_use[name].digest) != (file.path, file.digest)
    if name not in sys.modules:
        return False
    if Path(getattr(sys.modules[name], "__file__", None) or "").resolve() != file.path:
        return True
    return bool(last_change(file.path) / 1e9 > psutil.Process().create_time() + slack)


def _drop_older_bytecode(path: Path) -> None:
    """Delete stale bytecode. Python misses an edit of the same size within the same second."""
    with suppress(OSError):
        bytecode = Path(cache_from_source(str(path)))
        if bytecode.stat().st_mtime_ns <= path.stat().st_mtime_ns:
            bytecode.unlink()
