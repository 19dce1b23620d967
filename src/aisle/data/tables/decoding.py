"""A text file's bytes as a string."""

import codecs
import re

import charset_normalizer

from aisle.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        return content.decode(encoding or _evident(content)).lstrip("\ufeff")
    except (LookupError, UnicodeDecodeError) as error:
        if encoding or _evident(content) != "utf-8":
            raise InputError(f"{error}. Set data.encoding, or save it as UTF-8.") from error
    # Lone accented letters are too few for a detector, and are most often Western European.
    guess = "cp1252"
    if re.search(rb"[\x80-\xff]{3}", content):
        best = charset_normalizer.from_bytes(content).best()
        guess = best.encoding if best else guess
    notes.append(f"Read the file as {guess}. If the names look wrong, set data.encoding.")
    return content.decode(guess, errors="replace")


def _evident(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    start = content[:2000]
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4:
            return name
    return "utf-8"
