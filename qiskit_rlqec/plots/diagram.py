"""A controller as a state diagram.

The states form a tree, grown from the start along the commonest edges. A state's likeliest outcome
leads to the right and its others lead down, so no two arrows cross. An edge that is not in the tree
ends in a tag with the number of the state that it leads to.
"""

from __future__ import annotations

import heapq
import re
import textwrap
from collections import Counter, defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Patch

from ..control.explain.course import check_name
from ..control.explain.likeliest_path import Edge, Visits
from ..control.explain.segments import Segment, SegmentReader
from ..control.explain.syndromes import Syndromes
from ..control.explain.words import action_words
from ..policy import Policy
from ..problem import checks
from ..problem.layers import parts_of
from ..problem.problem import IDLE
from .canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    PALE_BLUE,
    add_legend,
    correction_name,
    expect,
    new_figure,
    write,
)

# In inches: the grid, and a state's box.
_COLUMN, _ROW, _BOX_WIDTH, _BOX_HEIGHT = 1.3, 0.62, 0.74, 0.36
_COLUMNS = 12
_MOST_OUTCOMES = 4
_FILLS = {"opening": PALE_BLUE, "usual cycle": BLUE, "after other outcomes": "white"}
_DISCARDED = "#F6D5D0"
_write = partial(write, fontsize=6.5)


class _Link(NamedTuple):
    """The ways through a box that lead to one target."""

    times: float
    target: int
    segments: list[Segment]


def state_diagram(policy: Policy, *, max_states: int = 40) -> Figure:
    """The controller's states and edges, with the usual cycle marked. The recovery is not shown.

    Example:
        >>> from qiskit_rlqec import baselines, plots, scenarios
        >>> policy = baselines.encode_only(scenarios.bit_flip(num_qubits=3))
        >>> plots.state_diagram(policy).axes[0].get_title("left")
        '3 controller states'

    Args:
        policy: Any policy.
        max_states: The most boxes to draw: the usual path, and then the commonest states. A wait
            is one box, and so is a whole check if the policy's checks are long.
    """
    expect("policy", policy, [Policy])
    max_states = checks.integer("max_states", max_states, minimum=1, limit=400)
    visits = Visits(policy.problem, controller := policy.timed.compressed())
    tree = _Tree(SegmentReader(visits), max_states)
    layout = _Layout(tree)
    columns, rows = (max(cell[k] for cell in layout.cells) + 1 for k in (0, 1))
    width, height = max(columns * _COLUMN + 0.2, 7), rows * _ROW + 0.35
    figure, axes = new_figure(width, height + 0.75)
    axes.set(xlim=(-0.7, width - 0.7), ylim=(height - 0.6, -0.6))
    axes.set_axis_off()
    for state, (column, row) in layout.places.items():
        _draw_state(axes, tree, state, column * _COLUMN, row * _ROW)
    for root in layout.roots:
        y = layout.places[root][1] * _ROW
        _arrow(axes, (-0.62, y), (-_BOX_WIDTH / 2, y), {"color": GREY, "lw": 1})
    for state, link, cell in layout.arrows:
        _draw_link(axes, tree, layout, state, link, cell)
    shown, total = len({edge.state for edge in tree.members}), controller.num_states
    share = visits.share(tree.members)
    title = f"{total:,} controller state{'s' * (total != 1)}"
    if shown < total:
        title = f"{shown:,} of {title}, which take up {100 * share:.4g}% of a run"
    if policy.acceptance < 1:
        title += f"; at least {policy.acceptance:.1%} of the runs are kept"
    axes.set_title(title, loc="left", fontsize=10)
    entries = [(Patch(fc=fill, ec=INK, lw=0.8), name) for name, fill in _FILLS.items()]
    if controller.discards.any():
        entries.append((Patch(fc=_DISCARDED, ec=INK, lw=0.8), "discarded"))
    add_legend(
        figure,
        [*entries, (Patch(fc=GREEN), correction_name(controller.angles))],
        columns=len(entries) + 1,
    )
    return figure


class _Tree:
    """The boxes to draw, each known by its first state.

    Attributes:
        parents: For each box, the box from which the tree reaches it.
        links: For each box, the links that leave it, commonest first.
        members: The edges in all the boxes.
    """

    def __init__(self, reader: SegmentReader, most: int) -> None:
        self.reader, self.syndromes = reader, Syndromes(reader)
        self.kinds = {segment.state: "opening" for segment in reader.opening}
        self.kinds |= {segment.state: "usual cycle" for segment in reader.cycle}
        self.parents: dict[int, int] = {}
        self.links: dict[int, list[_Link]] = {}
        self.members: list[Edge] = []
        codes, queue = {0: reader.codes.start}, [(-np.inf, 0, -1)]
        while queue and len(self.parents) < most:
            _, state, parent = heapq.heappop(queue)
            if state in self.parents:
                continue
            grouped = defaultdict(list)
            for segment in reader.variants(state, codes[state]):
                grouped[segment.target].append(segment)
                codes.setdefault(segment.target, segment.tableau)
                self.members += segment.edges
            first, *others = (
                _Link(sum(reader.visits.times(s.edges) for s in segments), target, segments)
                for target, segments in grouped.items()
            )
            links = [first, *sorted(others, key=lambda link: -link.times)][:_MOST_OUTCOMES]
            self.parents[state], self.links[state] = parent, links
            for rank, link in enumerate(links):
                weight = np.inf if state in self.kinds and not rank else link.times
                heapq.heappush(queue, (-weight, link.target, state))
        if reader.by_name:
            # A check has several rare outcomes, whose bare arrows would fill the picture.
            for state, (first, *others) in self.links.items():
                self.links[state] = [first, *(k for k in others if k.target in self.parents)]

    def label(self, state: int) -> list[str]:
        """The lines in a box."""
        visits, segment = self.reader.visits, self.links[state][0].segments[0]
        action, steps = visits.controller.actions[state], visits.steps(segment.edges)
        if segment.readings:
            lines = textwrap.wrap(check_name(segment, ""), 10)
            lines += ["flagged"] * (0 in segment.readings)
            return lines if len(lines) < 3 else [lines[0], "…"]
        if len(segment.edges) > 1:
            return ["encode" if state == 0 else "gates", f"{steps} steps"]
        if len(parts := parts_of(visits.problem.actions[action])) > 1:
            names = Counter(checks.printable(part.label).split(" ")[0][:8] for part in parts)
            lines = [name + f" ×{count}" * (count > 1) for name, count in names.items()]
            return lines if len(lines) < 3 else [lines[0], "…"]
        label = f"wait {steps:,}" if action == IDLE else action_words(visits.problem, action, 22)
        return textwrap.wrap(label, 11, max_lines=2, placeholder="…")


class _Layout:
    """A cell of the grid for each box, and for the end of each link."""

    def __init__(self, tree: _Tree) -> None:
        self.tree = tree
        self.places: dict[int, tuple[int, int]] = {}
        self.arrows: list[tuple[int, _Link, tuple[int, int]]] = []
        self._lowest = np.full(_COLUMNS + 1, -1)
        # A row that reaches the margin goes on at the left of a later one.
        self.roots = [0]
        for root in self.roots:
            self._place_row(root, 0, None)
        self.cells = [*self.places.values(), *(cell for _, _, cell in self.arrows)]

    def _place_row(self, state: int, column: int, entry: tuple[int, _Link] | None) -> None:
        """Place the chain of likeliest outcomes from ``state``, and then what branches off it."""
        chain: list[int] = []
        last = entry
        while last is None or self.tree.parents.get(state) == last[0]:
            if column + len(chain) == _COLUMNS:
                self.roots.append(state)
                break
            chain.append(state)
            last = state, self.tree.links[state][0]
            state = last[1].target
        span = slice(max(column - 1, 0), column + len(chain) + 1)
        row = self._lowest[span] = int(self._lowest[span].max()) + 1
        if entry:
            self.arrows.append((*entry, (column, row)))
        for k, member in enumerate(chain):
            self.places[member] = column + k, row
            self.arrows.append((member, self.tree.links[member][0], (column + k + 1, row)))
        # From the right, so that nothing lies below a box when its arrows go down.
        for k, member in reversed(list(enumerate(chain))):
            for link in self.tree.links[member][1:]:
                self._place_row(link.target, column + k + 1, (member, link))


def _draw_state(axes: Axes, tree: _Tree, state: int, x: float, y: float) -> None:
    fill = _FILLS[tree.kinds.get(state, "after other outcomes")]
    fill = _DISCARDED if tree.reader.visits.controller.discards[state] else fill
    corner = x - _BOX_WIDTH / 2, y - _BOX_HEIGHT / 2
    shape = "round,pad=0,rounding_size=0.06"
    axes.add_patch(
        FancyBboxPatch(corner, _BOX_WIDTH, _BOX_HEIGHT, boxstyle=shape, fc=fill, ec=INK, lw=0.8)
    )
    colour = "white" if fill == BLUE else INK
    _write(axes, x, y, "\n".join(tree.label(state)), color=colour, fontsize=8, linespacing=1)
    _write(axes, corner[0] + 0.02, corner[1] - 0.06, str(state), color=GREY, ha="left")


def _draw_link(
    axes: Axes, tree: _Tree, layout: _Layout, state: int, link: _Link, cell: tuple[int, int]
) -> None:
    column, row = layout.places[state]
    x, y = cell[0] * _COLUMN - _BOX_WIDTH / 2, cell[1] * _ROW
    usual = cell[1] == row and tree.kinds.get(state) == "usual cycle"
    style: dict[str, Any] = {"color": BLUE if usual else GREY, "lw": 1.8 if usual else 1}
    start = column * _COLUMN + _BOX_WIDTH / 2 * (cell[1] == row)
    if cell[1] != row:
        axes.plot([start, start], [row * _ROW + _BOX_HEIGHT / 2, y], **style)
    home = layout.places.get(link.target)
    if usual and home is not None and home[1] == row and home[0] <= column:
        # The edge that closes the cycle is drawn in full, over the top.
        back, top = home[0] * _COLUMN, y - _BOX_HEIGHT / 2 - 0.2
        axes.plot([start, x, x, back], [y, y, top, top], **style)
        _arrow(axes, (back, top), (back, y - _BOX_HEIGHT / 2), style)
    else:
        _arrow(axes, (start, y), (x, y), style)
        if home != cell:
            tag = "…" if home is None else f"to {link.target}"
            colour = BLUE if tree.kinds.get(link.target) == "usual cycle" else INK
            _write(axes, x + 0.03, y, tag, color=colour, ha="left", fontsize=8, weight="bold")

    segments = sorted(link.segments, key=tree.syndromes.bits)
    bits = [tree.syndromes.bits(segment) for segment in segments]
    middle, lines = (start + x) / 2, []
    _write(axes, middle, y - 0.08, " or ".join(bits) if len(bits) < 3 else "any", fontsize=7.5)
    for segment, name in zip(segments, bits, strict=True):
        if fix := tree.syndromes.correction(segment):
            fix = f"{name}: " * (len(bits) > 1) + re.sub(r"RZ\((.*)\)", r"\1", fix)
            lines += textwrap.wrap(fix, 11 if cell[1] == row else 17)
    text = "\n".join(lines if len(lines) <= 3 else [*lines[:2], "…"])
    _write(axes, middle, y + 0.05, text, color=GREEN, va="top", linespacing=1)


def _arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float], style: Any) -> None:
    axes.add_patch(
        FancyArrowPatch(
            start, end, arrowstyle="-|>", mutation_scale=8, shrinkA=0, shrinkB=0, **style
        )
    )
