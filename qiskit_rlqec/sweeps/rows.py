"""The rows that a sweep returns, and their CSV."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable, Mapping
from typing import Any

from ..problem.checks import printable
from ..storage.atomic import write_atomically

COLUMNS = (
    "problem",
    "seed",
    "status",
    "lifetime_gain",
    "recoverable_information",
    "overlap",
    "num_states",
    "learned",
    "strategy",
    "baseline",
    "baseline_gain",
    "method",
    "seconds",
    "reused",
    "path",
    "error",
)


def write_csv(rows: Iterable[Mapping[str, Any]], path: str | os.PathLike[str]) -> None:
    """Write a sweep's rows as CSV in UTF-8, atomically.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.

    Args:
        rows: What ``sweep`` returned, with any columns that you added.
        path: The file, which is replaced if it exists.
    """
    write_atomically(path, csv_text(rows).encode())


def csv_text(rows: Iterable[Mapping[str, Any]]) -> str:
    """What ``write_csv`` writes."""
    rows = list(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row)) or list(COLUMNS)
    text = io.StringIO()
    # Quoting keeps a name in one cell where a spreadsheet splits at semicolons too.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def _inert(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
