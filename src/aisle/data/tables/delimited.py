"""Find the table in a CSV or TSV file: its separator, its header and its rows."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from aisle.data.tables.decoding import decode
from aisle.data.tables.header import Row, find_header, is_comment, usual_width
from aisle.data.tables.numbers import find_decimal, is_number
from aisle.data.tables.sheet import Sheet, check_entries, numbered_names
from aisle.errors import InputError

SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
DECIMALS = {"point": ".", "comma": ","}
SAMPLE_ROWS = 300
_TOTAL = re.compile(
    r"(grand )?(totals?|sum|mean|average|median|sd|std|stdev|min|max|count)[:.]?", re.IGNORECASE
)


class Dialect(NamedTuple):
    """What the user has said about the file. None means that it is worked out."""

    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def read_delimited(content: bytes, dialect: Dialect) -> Sheet:
    notes: list[str] = []
    text = decode(content, dialect.encoding, notes)
    separator = _option("separator", dialect.separator, SEPARATORS) or _find_separator(text)
    rows, entries = [], 0
    for row in _rows(text, separator):
        rows.append(row)
        check_entries(entries := entries + len(row.entries))
    if len(rows) < 2:
        raise InputError("it has fewer than two rows. Check data.path.")

    header, start = find_header(rows[:SAMPLE_ROWS], dialect.header)
    if skipped := [row.number for row in rows[: start - (header is not None)]]:
        notes.append(f"Skipped the lines above the table, up to line {skipped[-1]}.")
    body = [row for row in rows[start:] if not is_comment(row)]
    if header and any(map(is_number, header)):
        notes.append(f"Took row {rows[start - 1].number} as names. If not, set data.header=false.")
    elif repeats := [row.number for row in body if row.entries == header]:
        notes.append(f"Skipped {len(repeats)} repeats of the header, from row {repeats[0]}.")
        body = [row for row in body if row.entries != header]
    while body and _is_total(body):
        notes.append(f"Skipped the summary in row {body.pop().number}.")
    if not body:
        raise InputError("it has a header and no rows.")
    if header is None:
        notes.append("Found no header row. If the first row holds names, set data.header=true.")
    names = _names(header, body)
    columns: list = [[row.entries[i] for row in body] for i in range(len(names))]
    located = ((r.number, name, c) for r in body for name, c in zip(names, r.entries, strict=False))
    decimal = _option("decimal", dialect.decimal, DECIMALS) or find_decimal(located, separator)
    return Sheet(names, columns, np.array([row.number for row in body]), decimal, notes)


def _option(key: str, value: str | None, choices: dict[str, str]) -> str | None:
    if value is None or value in choices.values():
        return value
    if value not in choices:
        raise InputError(f"unknown data.{key} {value!r}. Choose from {', '.join(choices)}.")
    return choices[value]


def _rows(text: str, separator: str) -> Iterator[Row]:
    """Rows with something in them: blank lines and ruled lines are passed over."""
    lines: Iterator[str] = io.StringIO(text.rstrip("\x1a"), newline=None)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for entries in reader:
            joined = "".join(entries).strip()
            ruled = "---" in joined or "===" in joined
            if joined and not (ruled and not joined.strip("-=+|: ")):
                if "\n" in joined and joined.count(separator) > 3 * len(entries):
                    raise csv.Error("a quoted entry runs over the rows below it")
                yield Row(number, [entry.strip() for entry in entries])
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {number}: {error}. Look for a stray quotation mark.") from error


def _find_separator(text: str) -> str:
    if declared := re.match(r"\"?sep=(.)\"?\s*[\r\n]", text):
        return declared[1]

    def score(separator: str) -> tuple[float, int]:
        try:
            sample = list(islice(_rows(text[:2_000_000], separator), SAMPLE_ROWS))
        except InputError:
            return 0, 0
        width = usual_width(sample)
        regular = [row.entries for row in sample if len(row.entries) == width]
        numbers = sum(is_number(entry) for entries in regular for entry in entries[:50])
        if width < 2 or not numbers:
            return 0, 0
        # Decimal commas split evenly too, but they leave the header behind and entries unreadable.
        return len(regular) / len(sample) * (1 + numbers / len(regular) / min(width, 50)), width

    scores = {separator: score(separator) for separator in SEPARATORS.values()}
    punctuation = [s for s in scores if s != " " and scores[s][0] > 0.5]
    if not punctuation:
        return " " if scores[" "][0] > 0.5 else ","
    # A tab or semicolon on nearly every line is hardly ever part of an entry, as a comma can be.
    rare = [s for s in punctuation if s != "," and scores[s][0] > 0.9]
    return max(rare or punctuation, key=scores.__getitem__)


def _is_total(body: list[Row]) -> bool:
    labels = [i for i, entry in enumerate(body[-1].entries) if _TOTAL.fullmatch(entry)]
    above = (row.entries[i : i + 1] for i in labels[:1] for row in body[:-1])
    return bool(labels) and body[-1].entries[labels[0] : labels[0] + 1] not in above


def _names(header: list[str] | None, body: list[Row]) -> list[str]:
    """The columns' names. Every row must have that many entries, empty ones at the end aside."""
    names = list(header or numbered_names(usual_width(body)))
    while not (header and names[-1]) and not any(
        any(row.entries[len(names) - 1 :]) for row in body
    ):
        names.pop()
    for row in body:
        if len(row.entries) < len(names) or any(row.entries[len(names) :]):
            raise InputError(
                f"row {row.number} has {len(row.entries)} entries, and the table has {len(names)} "
                "columns. Mend or delete the row, or set data.separator."
            )
    return [" ".join(unicodedata.normalize("NFC", name).split()) for name in names]
