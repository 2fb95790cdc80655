"""A result's sentences and tables, as text and as HTML. Users' words stay text in both."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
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


class Page(ABC):
    """A result that prints its parts, and shows them in a notebook."""

    @abstractmethod
    def _parts(self) -> list[Part]: ...

    def __str__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        def wrap(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(printable(text))}</{tag}>" for text in texts)

        body = ""
        for part in filter(None, self._parts()):
            if isinstance(part, Table):
                rows = (wrap("td" if index else "th", row) for index, row in enumerate(part))
                body += f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table>"
            elif isinstance(part, Items):
                body += f"<ul>{wrap('li', part)}</ul>"
            else:
                body += wrap("p", part)
        # The classes keep MathJax from reading a label's dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
