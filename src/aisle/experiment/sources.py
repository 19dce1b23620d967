"""Fingerprint a user's own code, so that editing it starts new runs."""

import ast
import hashlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

_INSTALLED = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]


def source_digest(section: dict[str, Any]) -> str | None:
    """Covers the files behind each `_target_`, and the user's files that they import."""
    files: dict[str, bytes] = {}
    for target in _targets(section):
        _collect(_defining_module(target), files, named=True)
    if not files:
        return None
    return hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:12]


def _targets(section: Any) -> Iterator[str]:
    if isinstance(section, dict):
        for key, value in section.items():
            yield from [value] if key == "_target_" else _targets(value)


def _defining_module(target: str) -> str:
    name = target.partition(":")[0]
    while name and name not in sys.modules:
        name = name.rpartition(".")[0]
    return name


def _collect(name: str, files: dict[str, bytes], named: bool = False) -> None:
    if not name or name in files or name.partition(".")[0] == "aisle":
        return
    found = _read(name, named)
    if found is None:
        return
    files[name], package = found
    for node in ast.walk(ast.parse(files[name])):
        if isinstance(node, ast.Import):
            imported = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            try:
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            except ImportError:
                continue
            imported = [base, *(f"{base}.{alias.name}" for alias in node.names)]
        else:
            continue
        for module in imported:
            parts = module.split(".")
            for depth in range(len(parts)):  # importing a.b runs a's own file too
                _collect(".".join(parts[: depth + 1]), files)


@cache  # the text as first read is the text that this process runs
def _read(name: str, even_if_installed: bool) -> tuple[bytes, str | None] | None:
    spec = _find_without_importing(name)
    if spec is None or not (spec.origin or "").endswith(".py"):
        return None
    path = Path(str(spec.origin)).resolve()
    if not even_if_installed and any(path.is_relative_to(folder) for folder in _INSTALLED):
        return None
    return path.read_bytes().replace(b"\r\n", b"\n"), spec.parent


def _find_without_importing(name: str) -> ModuleSpec | None:
    parent, _, child = name.rpartition(".")
    try:
        if not parent:
            return importlib.util.find_spec(name)
        package = _find_without_importing(parent)
        folders = list(package.submodule_search_locations or []) if package else []
        spec = PathFinder.find_spec(child, folders)
    except (ImportError, ValueError):
        return None
    if spec:
        spec.name = name
    return spec
