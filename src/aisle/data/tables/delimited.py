"""A CSV or TSV file's bytes as rows of entries."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import chardetng_py
import webencodings

from aisle.data.tables.layout import Row, filled_rows, find_table
from aisle.data.tables.numbers import is_number
from aisle.data.tables.sheet import Reading, Sheet, check_entries, chosen
from aisle.errors import InputError

# In order of preference: a tab or semicolon on every line is hardly ever part of an entry.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}


def read_delimited(content: bytes, reading: Reading) -> Sheet:
    try:
        text, encoding = _decoded(content, reading.get("encoding"))
    except (LookupError, UnicodeDecodeError) as error:
        raise InputError(f"{error}. Set data.encoding, or save it as UTF-8.") from error
    if "\0" in (text := text.lstrip("\ufeff").rstrip("\x1a\0")):
        raise InputError("it holds null characters. Set data.encoding, such as utf-16-le.")
    separator = chosen(reading, "separator", SEPARATORS) or _find_separator(text)
    if separator != " " and '"' not in text:  # then each separator ends an entry
        check_entries(text.count(separator))
    rows = filled_rows(_rows(text, separator, reading.get("quotes")), reading)
    sheet = find_table(rows, reading | {"separator": separator})
    how = f"The text is {encoding}, split at {separator!r}"
    sheet.notes.insert(0, f"{how}; data.encoding and data.separator overrule that.")
    sheet.separator = separator
    return sheet


def _decoded(content: bytes, encoding: str | None) -> tuple[str, str]:
    if encoding:
        return content.decode(encoding), encoding
    # As a browser does. The domain is a hint that lone accents and signs are Western European.
    guess = chardetng_py.detect(content, allow_utf8=True, tld=b"uk")
    text, used = webencodings.decode(content, guess, errors="strict")
    return text, used.name


def _find_separator(text: str) -> str:
    if declared := re.match(r"\"?sep=(.)\"?\s*[\r\n]", text):
        return declared[1]
    unquoted = re.sub(r'(?<![^\s,;|])"([^"]*)"', _as_one_word, text[:1_000_000])
    lines = [re.sub(" +", " ", line.strip(" ")) for line in unquoted.splitlines()[:300]]
    lines = [line for line in lines if line and not line.startswith("# ")]
    lines = lines[len(lines) // 3 :]  # below the titles

    def merit(separator: str) -> tuple[bool, bool, bool]:
        rows = [line.split(separator) for line in lines if separator in line]
        regular = max(Counter(map(len, rows)).values(), default=0) > len(lines) / 2
        numbers = any(is_number(entry) for row in rows for entry in row[:50])
        return regular, separator != " ", numbers

    best = max(SEPARATORS.values(), key=merit)
    return best if merit(best)[0] else ","


def _as_one_word(quoted: re.Match[str]) -> str:
    return "0" if is_number(quoted[1]) else "word"


def _rows(text: str, separator: str, quotes: bool | None) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    quoting: Any = csv.QUOTE_NONE if quotes is False else csv.QUOTE_MINIMAL
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, quoting=quoting)
    number = 1
    try:
        for entries in reader:
            if reader.line_num > number and not quotes and _swallows_rows(entries, separator):
                raise csv.Error(f"a quoted entry runs on to row {reader.line_num}")
            yield Row(number, list(map(str.strip, entries)))
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"row {number}: {error}. Set data.quotes=false if its quotation mark is a mere "
            "character, or data.quotes=true if the entry is meant."
        ) from error


def _swallows_rows(entries: list[str], separator: str) -> bool:
    """Unlike prose, swallowed rows bring a whole row's separators with each line break."""
    for entry in entries:
        breaks = max(len(re.findall(r"\n\s*\S", entry)), 1)
        if "\n" in entry and entry.count(separator) >= 0.75 * breaks * (len(entries) - 1):
            return True
    return False
