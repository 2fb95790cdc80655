"""Actions, outcomes, corrections and numbers as short pieces of text."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

import numpy as np

from ...problem import checks, paulis
from ...problem.layers import parts_of
from ...problem.problem import IDLE, Problem
from ..controller import Controller
from .likeliest_path import Edge
from .stabilizers import Tableau, lightest_code

_WIDTH = 96
# The most words in a list, characters in a label, and words in a pattern that repeats.
_WORDS, _LABEL, _PATTERN = 20, 40, 6
# It keeps a word's parts on one line, until the text is wrapped.
_GLUE = "\x00"


def action_words(problem: Problem, action: int, width: int = _LABEL) -> str:
    """An action's label, or those of a layer's parts, made safe to print and cut to ``width``."""
    labels = (checks.printable(part.label) for part in parts_of(problem.actions[action]))
    return " | ".join(text if len(text) <= width else text[: width - 1] + "…" for text in labels)


def outcome_words(problem: Problem, action: int, outcome: int) -> str:
    """The bits of an outcome, in the order of the action's measurements."""
    return "".join(
        str(outcome >> k & 1) for k in range(len(problem.actions[action].measured_qubits))
    )


def correction_words(controller: Controller, state: int, outcome: int) -> str:
    """An edge's correction, such as ``RZ(+0.12) X3``; empty if there is none."""
    angle, string = controller.angles[state, outcome], controller.paulis[state, outcome]
    parts = [f"RZ({angle:+.3g})"] if abs(angle) > 1e-9 else []
    return " ".join(parts + ([paulis.label(string)] if string else []))


def step_words(problem: Problem, controller: Controller, edges: Sequence[Edge]) -> list[str]:
    """Each state's action, outcome, wait and correction. Patterns that repeat are folded."""
    words, waited = list[str](), 0
    for state, outcome, _ in edges:
        if (action := controller.actions[state]) != IDLE:
            bits = outcome_words(problem, action, outcome)
            words += [f"wait {waited:,}"] * (waited > 0)
            words.append(action_words(problem, action) + f" = {bits}" * bool(bits))
            waited = int(controller.durations[state] - problem.durations[action])
        else:
            waited += int(controller.durations[state])
        if fix := correction_words(controller, state, outcome):
            words, waited = words + [f"wait {waited:,}"] * (waited > 0), min(waited, 0)
            words[-1] += f" [{fix}]"
    return folded(words + [f"wait {waited:,}"] * (waited > 0))


def folded(words: Sequence[str]) -> list[str]:
    """The words, with each pattern that repeats written once, as in ``(a, b) ×3``."""
    found, place = [], 0
    while place < len(words):
        length, repeats = 1, 1
        for size in range(1, _PATTERN + 1):
            pattern, times = words[place : place + size], 1
            while words[place + times * size : place + (times + 1) * size] == pattern:
                times += 1
            if times > 1 and times * size > length * repeats:
                length, repeats = size, times
        text = ", ".join(words[place : place + length])
        if repeats > 1:
            text = f"({text})" if length > 1 or "×" in text or "wait" in text else text
        found.append(text + f" ×{repeats}" * (repeats > 1))
        place += length * repeats
    return found


def code_lines(problem: Problem, tableau: Tableau) -> list[str]:
    """The stabilisers, logical operators and ancillas; or where a bare state is."""
    if tableau is None:
        return []
    code = lightest_code(tableau)
    if not code.stabilisers:
        home = paulis.unpack(code.logical_z)[0][1]
        return [f"  The state is now on qubit {home}."] * (home != problem.data_qubit)
    stabilisers = ", ".join(glued(paulis.label(string)) for string in code.stabilisers)
    x, z = (glued(paulis.label(string)) for string in (code.logical_x, code.logical_z))
    line = f"  Code, up to signs: stabilisers {stabilisers}; logical X = {x}, logical Z = {z}."
    return [line] + [f"  Ancillas: {', '.join(map(str, code.ancillas))}."] * bool(code.ancillas)


def joined(words: Sequence[str], most: int = _WORDS) -> str:
    """A list with commas, whose middle is left out if it is long."""
    if len(words) > most:
        words = [*words[: most - 3], f"… ({len(words) - most + 1} more) …", *words[-2:]]
    return re.sub(r"(?<![,|]) ", _GLUE, ", ".join(words))


def glued(text: str) -> str:
    """Text that ``wrapped`` keeps on one line."""
    return text.replace(" ", _GLUE)


def wrapped(line: str) -> str:
    """A line broken to the width of a page, with a hanging indent."""
    indent = len(line) - len(line.lstrip())
    hanging = " " * (indent + 3 * (indent == 2))
    text = textwrap.fill(
        line, _WIDTH, subsequent_indent=hanging, break_long_words=False, break_on_hyphens=False
    )
    return text.replace(_GLUE, " ")


def counted(number: int, noun: str) -> str:
    """Such as ``1 step`` or ``2,000 steps``."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def percent(share: float) -> str:
    """Three digits, which never round a share below 1 up to 100%."""
    if 0.9995 <= share < 1 - 1e-12:
        return ">99.9%"
    return f"{100 * share:.3g}%"


def near_one(value: float) -> str:
    """Six decimals, or as many as show three digits of what is lost."""
    if not value >= 1e-3:
        return f"{value:.3g}"
    digits = 2 - int(np.floor(np.log10(1 - value))) if 1 - value > 1e-12 else 6
    return f"{value:.{max(digits, 6)}f}"
