"""The rows that a sweep returns, and their CSV."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any

from ..paths import PathLike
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
    "average_fidelity",
    "acceptance",
    "found_by",
    "baseline_overlap",
    "baseline_acceptance",
)


def write_csv(rows: Iterable[Mapping[str, Any]], path: PathLike) -> None:
    """Write a sweep's rows as CSV in UTF-8, atomically.

    Text that a spreadsheet would run as a formula gets an apostrophe in front.

    Args:
        rows: What ``sweep`` returned, with any columns that you added; or a pandas ``DataFrame``,
            whose index is written too if it has a name.
        path: The file, which is replaced if it exists.
    """
    write_atomically(path, csv_text(rows).encode())


def csv_text(rows: Iterable[Mapping[str, Any]]) -> str:
    """What ``write_csv`` writes."""
    rows = as_dicts(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row)) or list(COLUMNS)
    text = io.StringIO()
    # Quoting keeps a name in one cell where a spreadsheet splits at semicolons too.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def as_dicts(rows: Any) -> list[Mapping[str, Any]]:
    """A user's rows, which may have been through pandas."""
    if hasattr(rows, "to_frame"):
        rows = rows.to_frame()
    if hasattr(rows, "reset_index"):
        # After groupby or set_index, the index says which row is which.
        kept = [name for name in rows.index.names if name is not None and name not in rows.columns]
        table = (rows.reset_index(kept) if kept else rows).astype(object)
        # pandas has turned each None into NaN.
        return list(table.where(table.notna(), None).to_dict("records"))
    wanted = "rows must be a list of dicts, as sweep returns, or a pandas DataFrame"
    if isinstance(rows, str | Mapping) or not isinstance(rows, Iterable):
        raise TypeError(f"{wanted}, got {type(rows).__name__}")
    listed = list(rows)
    for index, row in enumerate(listed):
        if not isinstance(row, Mapping):
            raise TypeError(f"{wanted}, but rows[{index}] is a {type(row).__name__}")
    return listed


def _inert(value: Any) -> Any:
    if value is None or isinstance(value, Number):
        return value
    text = printable(str(value))
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
