"""A CSV or TSV file's bytes as rows of entries."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import charset_normalizer

from aisle.data.tables.layout import Row, filled_rows, find_table
from aisle.data.tables.numbers import is_number
from aisle.data.tables.sheet import Reading, Sheet, check_entries, chosen
from aisle.errors import InputError

# In order of preference: a tab or semicolon on every line is hardly ever part of an entry.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_WESTERN = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_delimited(content: bytes, reading: Reading) -> Sheet:
    encoding = reading.get("encoding") or _find_encoding(content)
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except (LookupError, UnicodeDecodeError) as error:
        raise InputError(f"{error}. Set data.encoding, or save it as UTF-8.") from error
    separator = chosen(reading, "separator", SEPARATORS) or _find_separator(text)
    if separator != " " and '"' not in text:  # then each separator ends an entry
        check_entries(text.count(separator))
    rows = filled_rows(_rows(text, separator, reading.get("quotes")), reading)
    sheet = find_table(rows, reading | {"separator": separator})
    how = f"The text is {encoding}, split at {separator!r}"
    sheet.notes.insert(0, f"{how}; data.encoding and data.separator overrule that.")
    sheet.separator = separator
    return sheet


def _find_encoding(content: bytes) -> str:
    # Lone accented letters are too few to tell code pages apart, and numbers look like noise.
    pages = None if re.search(rb"[\x80-\xff]{3}", content) else _WESTERN
    matches = charset_normalizer.from_bytes(content, threshold=10, cp_isolation=pages)
    # Valid multi-byte UTF-8 is no accident, however the matches rank it.
    ranked = sorted(matches, key=lambda m: not (m.encoding == "utf_8" and m.multi_byte_usage))
    return ranked[0].encoding if ranked else "utf_8"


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
