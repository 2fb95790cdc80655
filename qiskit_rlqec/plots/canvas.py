"""What the pictures share: the figure, the colours, and safe text."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from ..problem import checks

T = TypeVar("T")

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE, RED, ORANGE, GREEN = "#0072B2", "#D55E00", "#E69F00", "#009E73"
PURPLE, SKY = "#CC79A7", "#56B4E9"
GREY, INK, PALE_BLUE = "#777777", "#222222", "#D3E7F4"
# For the baselines, in order; idling comes first.
OTHERS = (GREY, ORANGE, GREEN, RED, PURPLE, SKY, INK)
# For any text that may come from a user: a dollar sign starts no formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class Picture(Figure):
    """A figure that a notebook can show even if ``pyplot`` was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float, *shape: int, **options: Any) -> tuple[Figure, Any]:
    """A figure of this size in inches, and its ``subplots``, framed only on the left and below."""
    figure = Picture(figsize=(width, height), layout="constrained")
    axes = figure.subplots(*shape, **options)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def write(axes: Axes, x: float, y: float, text: str, **style: Any) -> None:
    """Plain text, by default centred on a point."""
    axes.text(x, y, text, **{"ha": "center", "va": "center", **PLAIN, **style})


def error_bars(values: ArrayLike, intervals: ArrayLike) -> np.ndarray:
    """(2, values) how far each interval reaches below its value, and above it."""
    low, high = np.reshape(intervals, (-1, 2)).T
    return np.fmax([values - low, high - values], 0)


def shortened(text: object, width: int = 56) -> str:
    """``text`` with control characters spelled out, cut to ``width``."""
    safe = checks.printable(str(text))
    return safe if len(safe) <= width else safe[: width - 1] + "…"


def add_legend(figure: Figure, entries: Iterable[tuple[Artist, str]], columns: int = 2) -> Legend:
    """A legend below the axes, whose labels stay plain text."""
    handles, labels = zip(*entries, strict=True)
    # Matplotlib would drop a label that starts with an underscore, so they are filled in later.
    legend = figure.legend(
        handles, ["-"] * len(handles), loc="outside lower center", ncols=columns, frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=shortened(label, 64), fontsize=9, **PLAIN)
    return legend


def mark(marker: str, colour: Any, size: float = 6, **style: Any) -> Line2D:
    """A marker for a legend."""
    return Line2D([], [], marker=marker, color=colour, ms=size, **{"ls": "", **style})


def correction_name(angles: ArrayLike) -> str:
    """The legend's words for the free corrections, given their RZ angles."""
    return "free correction" + " (number: RZ angle)" * bool(np.abs(angles).max() > 1e-9)


def expect(name: str, value: T, kinds: Sequence[type]) -> T:
    """Return ``value`` if it is of one of ``kinds``."""
    if not isinstance(value, tuple(kinds)):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"{name} must be a {wanted}, got {type(value).__name__}")
    return value
