"""Quote for Hydra what it would refuse or respell, such as café and the name 1.10.

Whatever Hydra reads as it was typed is left alone, since runs' keys hold the values' text.
"""

import os
import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

_PATHS = ("data.path", "data.folder", "start_from")
_NAMES = {"tracking.experiment", "data.sheet", "data.group", "data.outcome", "data.event"}
_NAMES |= {"data.separator", *_PATHS}
_COLLECTIONS = {"tracking.tags", "data.exclude", "data.keep", "data.terms", "data.missing"}
_COLLECTIONS |= {"data.order", "data.ordinal", "data.categorical"}
_COLLECTIONS |= {"data.merge", "data.numeric", "data.binary", "data.count"}

_BY_COLUMN = "data.missing"
_BETWEEN_PATHS = re.compile(r",(?![^{]*\})")  # not the comma in ${oc.env:DATA,data}

# A user's own data function may have options of the same names, and mean no text by these.
_OWN_OPTION = re.compile(r"data\.\w+=(?i:true|false)|data\.missing=[\d.e-]+")
# A quotation mark opens a string only where a value starts: not in don't.
_TOKEN = re.compile(r"""(?<![^,:=\[{(\s])(['"])(?:\\.|(?!\1)[^\\])*\1(?![^,:\]})\s])|\\.|.""", re.S)


def as_typed(argument: str) -> str:
    """Quote one word of a command, so that Hydra reads it as the user typed it."""
    written, _, value = argument.partition("=")
    key = written.lstrip("+")
    if key.startswith("-") or value in ("", "null") or _OWN_OPTION.fullmatch(f"{key}={value}"):
        return argument
    if key in _PATHS and value[0] not in "'\"":
        if os.path.exists(os.path.expanduser(value)):  # noqa: PTH110, PTH111 (pathlib's can raise)
            return f"{written}={quoted(value)}"
        if key == written:
            paths = (p if p == "null" else quoted(p) for p in _BETWEEN_PATHS.split(value))
            return f"{key}={','.join(paths)}"
    if value.isascii() and not is_text(key):
        return argument
    return f"{written}={_elements(key, value)}"


def is_text(key: str) -> bool:
    """Whether the key holds names, among which 1.10 is not 1.1."""
    return key in _NAMES | _COLLECTIONS or key.startswith("tracking.tags.")


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def split(text: str, separator: str = ",") -> list[str]:
    """Split at the separators that lie outside quotes and brackets."""
    parts, depth = [""], 0
    for token in (match[0] for match in _TOKEN.finditer(text)):
        depth = max(0, depth + (token in "([{") - (token in ")]}"))
        if token == separator and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def hydras_reading(text: str) -> Any:
    """The one value that Hydra makes of the text, or else the text."""
    override = _parsed(text)
    return text if override is None or override.is_sweep_override() else override.value()


def stored_text(key: str, typed: str) -> str:
    """The param or tag that a run gets from this value."""
    return str(hydras_reading(as_typed(f"{key}={typed}").partition("=")[2]))


def by_column(missing: Any) -> Any:
    """Parse `data.missing`, which arrives as text if it is a mapping with unusual names."""
    if not (isinstance(missing, str) and (entries := _entries(_BY_COLUMN, missing))):
        return missing
    return {
        str(hydras_reading(_element(_BY_COLUMN, n))): hydras_reading(v) for n, v in entries.items()
    }


def _elements(key: str, text: str) -> str:
    return ",".join(_element(key, part) for part in split(text))


def _element(key: str, written: str) -> str:
    """Quote one value of this key, or the values inside it, where Hydra needs that."""
    text, nests = written.strip(), key in _COLLECTIONS or not is_text(key)
    if found := re.fullmatch(r"choice\((.*)\)", text):
        choices = _elements(key, found[1])  # Hydra's function would drop their quotes
        return written if choices == found[1] else choices
    if nests and text[:1] + text[-1:] == "[]":
        return f"[{_elements(key, text[1:-1])}]"
    if nests and (entries := _entries(key, text)) is not None:
        if key == _BY_COLUMN and not all(map(_is_plain, entries)):
            return quoted(text)  # Hydra cannot quote a mapping's keys, so `by_column` reads it
        return "{" + ",".join(f"{name}:{value}" for name, value in entries.items()) + "}"
    if not text or (text.isascii() and not is_text(key)):
        return written
    if text[0] in "[{" or _parsed(text) is None:
        return quoted(text)
    value = hydras_reading(text)
    is_respelled = isinstance(value, int | float) and str(value) != text and "(" not in text
    return quoted(text) if is_respelled else written


def _entries(key: str, text: str) -> dict[str, str] | None:
    """Split a mapping into its names as typed and its quoted values. None if it is no mapping."""
    if text[:1] + text[-1:] != "{}":
        return None
    pairs = [split(entry, ":") for entry in split(text[1:-1]) if entry.strip()]
    if any(len(pair) < 2 for pair in pairs):
        return None
    return {name.strip(): _element(key, ":".join(value)) for name, *value in pairs}


def _is_plain(name: str) -> bool:
    return name.isascii() and name.isidentifier() and hydras_reading(name) == name


def _parsed(text: str) -> Override | None:
    try:
        return OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return None
