"""A result's sentences and tables, as text and as HTML. Users' words stay text in both."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

from ..problem.checks import printable
from ..problem.console import encodable


class Table(list[Sequence[str]]):
    """Rows of cells; the first holds the headings."""


class Items(list[str]):
    """The entries of a bulleted list."""


# A plain list holds sentences, each on a line of its own.
Part = Table | Items | list[str]


def as_text(parts: Iterable[Part]) -> str:
    """The parts with empty lines between them, but for a list, which follows its introduction."""
    lines: list[str] = []
    for part in filter(None, parts):
        if isinstance(part, Table):
            cells = [[encodable(printable(cell)) for cell in row] for row in part]
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)]
        else:
            lines += [f"  - {item}" for item in part] if isinstance(part, Items) else ["", *part]
    return encodable("\n".join(map(printable, lines))).lstrip("\n")


def as_html(parts: Iterable[Part]) -> str:
    """The same for a notebook."""

    def wrap(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{html.escape(printable(text))}</{tag}>" for text in texts)

    body = ""
    for part in filter(None, parts):
        if isinstance(part, Table):
            rows = (wrap("td" if index else "th", row) for index, row in enumerate(part))
            body += f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table>"
        else:
            body += f"<ul>{wrap('li', part)}</ul>" if isinstance(part, Items) else wrap("p", part)
    # The classes keep MathJax from reading a label's dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
