"""Read a CSV file in any of the forms in which a spreadsheet may have saved it.

This module needs only the standard library. Its errors are ValueErrors that do not name the file.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
import stat
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

MAX_CSV_BYTES = 8 * 2**20
_DELIMITERS = ",;\t|"
_TITLE_LINES = 50
_LONGEST_HEADER = 10_000
_MOST_ROWS = 100_000
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_EXPONENT = r"(?:[eE][+-]?\d{1,3})?"


class Row(NamedTuple):
    """The cells of a row, without surrounding space, and the line on which it ends.

    ``unended`` says that no line ending follows it, and ``quoted`` that it ends with a quote.
    """

    line: int
    cells: list[str]
    unended: bool
    quoted: bool


def read_rows(path: Path, is_header: Callable[[list[str]], bool]) -> Iterator[Row]:
    """The header and each row after it that is not empty; nothing if there is no header.

    The delimiter is the one that makes a header of one of the first lines.
    """
    lines = io.StringIO(_text(path), newline=None)
    try:
        for start, line in enumerate(islice(lines, _TITLE_LINES)):
            for delimiter in _DELIMITERS * (len(line) <= _LONGEST_HEADER):
                if is_header(_cells(next(csv.reader([line], delimiter=delimiter), []))):
                    yield from _rows(chain([line], lines), delimiter, start)
                    return
    except csv.Error as error:
        raise ValueError(f"it is not a CSV file: {error}") from None


def _rows(lines: Iterator[str], delimiter: str, start: int) -> Iterator[Row]:
    last = ""

    def watched() -> Iterator[str]:
        nonlocal last
        for last in lines:  # noqa: UP028
            yield last
        last = ""

    reader = csv.reader(watched(), delimiter=delimiter, skipinitialspace=True)
    for count, cells in enumerate(filter(any, reader)):
        if count > _MOST_ROWS:
            raise ValueError(f"it has more than the limit of {_MOST_ROWS} rows")
        # The reader looks past the last line for a row only while a quote is open.
        if not last:
            raise ValueError(f"it is cut short: line {start + reader.line_num} ends inside quotes")
        if any(stripped := _cells(cells)):
            yield Row(start + reader.line_num, stripped, last[-1] != "\n", last[-1] == '"')


def decimal_mark(cells: Iterable[str]) -> str:
    """The point or the comma, whichever is the decimal mark in more of the cells that show it."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        # In 2,180 the mark may as well separate thousands.
        match = re.fullmatch(rf"\d+([.,])\d+{_EXPONENT}\s*%?", cell)
        if match and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell):
            votes[match[1]] += 1
    return max(votes, key=votes.__getitem__)


def number(cell: str, mark: str) -> Decimal | None:
    """The number in a cell, exactly, or None if there is none with this decimal mark."""
    text = cell.removeprefix("'").replace("−", "-")
    other = "," if mark == "." else "."
    whole = rf"[1-9]\d{{0,2}}(?:[{other}'’\s]\d{{3}})+|\d*"
    match = re.fullmatch(rf"([+-]?)({whole})(?:[{mark}](\d*))?({_EXPONENT})\s*(%?)", text)
    if match is None or not (match[2] or match[3]):
        return None
    sign, digits, fraction, exponent, percent = match.groups(default="")
    value = Decimal(f"{sign}{re.sub(r'[^0-9]', '', digits) or 0}.{fraction or 0}{exponent}")
    return value / 100 if percent else value


def _text(path: Path) -> str:
    mode = path.stat().st_mode
    if not stat.S_ISREG(mode) and not stat.S_ISDIR(mode):
        raise ValueError("it is not a regular file")
    with open(path, "rb") as file:
        content = file.read(MAX_CSV_BYTES + 1)
    if len(content) > MAX_CSV_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_CSV_BYTES} bytes")
    if content.startswith(_WORKBOOKS):
        raise ValueError("it is a workbook or an archive; save it as CSV")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content.count(0) > len(content) / 4:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"it is cut short or damaged: it is not valid {encoding}") from None
        # Some code page. They agree on digits and on the ASCII letters, which is all that is read.
        text = content.decode("cp1252", errors="replace")
    if not text.strip():
        raise ValueError("it is empty")
    # Full-width digits and brackets become plain ones.
    return unicodedata.normalize("NFKC", text).translate(_INVISIBLE)


def _cells(cells: Iterable[str]) -> list[str]:
    return [cell.strip() for cell in cells]
