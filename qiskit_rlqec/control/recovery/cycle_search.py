"""Find a code, and a part of the graph, for the cycle of ``reencoding``.

The cycle needs no spare qubit and no more links than its encoder, so it suits sparse hardware. The
search for the encoder counts each gate's faults twice, since the cycle also runs it in reverse. It
plans on the Pauli twirl of the noise.

No code is built in. The prior is that undoing an encoder leaves the syndrome on the other qubits.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...problem.problem import Problem
from ...simulation.clifford.engine import CliffordEngine
from ..compiling.checks import CheckCompiler
from ..compiling.encoders import NoEncoder, code_made_by, encoding_circuits
from ..compiling.gates import Gates
from ..compiling.placement import error_chances, find_places
from ..controller import Controller
from ..search.codes.encoders import WIDEST, Target, search_code
from .reencoding import Reencoding, stabilizer_cycles

# A larger code has more faults in its encoder than it corrects in return.
_SIZES = range(3, 7)
# So many places of each size get a narrow beam, and so many of all those then get a wide one.
_PLACES, _NARROW, _FINALISTS = 8, 400, 4
# The wide beam gains less than this factor on the narrow one.
_PROMISE = 1.3
# So many other encoders of a finalist's code are tried.
_ENCODERS = 6


class _Found(NamedTuple):
    """An encoder, and the fall of ln R_Q in a step of its cycle."""

    rate: float
    target: Target
    encoder: list[int]


def search_cycles(
    problem: Problem, rng: np.random.Generator, rival: float = math.inf
) -> Iterator[Controller | None]:
    """Propose cycles, with None between pieces of work.

    Args:
        rival: The least -ln R_Q that is known. No work goes into a place that cannot reach it.
    """
    compiler = CheckCompiler(Gates(problem))
    bare = 4 / 3 * error_chances(problem)[:, problem.data_qubit].sum()
    bar, found = min(rival / problem.steps, bare), list[_Found]()
    for size in _SIZES:
        for qubits, root, wait, *_ in find_places(compiler, size, reencoded=True)[:_PLACES]:
            if wait < problem.steps and compiler.moving(problem.data_qubit, root) is not None:
                target = Target(qubits, wait, root, reencoded=True)
                found.append((yield from _searched(compiler, target, _NARROW, rng)))
    best = bar
    for narrow in sorted(found)[:_FINALISTS]:
        if narrow.rate < _PROMISE * best:
            wide = yield from _searched(compiler, narrow.target, WIDEST, rng)
            if (better := _resynthesised(compiler, min(narrow, wide))).rate < best:
                best = better.rate
                yield from stabilizer_cycles(compiler, better.encoder, better.target.root)


def _searched(
    compiler: CheckCompiler, target: Target, width: int, rng: np.random.Generator
) -> Generator[None, None, _Found]:
    return _rated(compiler, target, (yield from search_code(compiler.gates, target, rng, width)))


def _resynthesised(compiler: CheckCompiler, found: _Found) -> _Found:
    """The beam keeps one encoder of each code, but others may spread fewer faults in reverse."""
    target, others = found.target, []
    gates = Gates(compiler.gates.problem.variant(data_qubit=target.root))
    with suppress(NoEncoder):
        code = code_made_by(gates, found.encoder, target.qubits, target.root)
        others = encoding_circuits(gates, code)[:_ENCODERS]
    return min([found, *(_rated(compiler, target, list(each)) for each in others)])


def _rated(compiler: CheckCompiler, target: Target, encoder: list[int]) -> _Found:
    if not encoder:
        return _Found(math.inf, target, [])
    engine = CliffordEngine(compiler.gates.problem.variant(data_qubit=target.root))
    period = Reencoding(engine, compiler, encoder).period(round(target.wait), engine.start())
    return _Found(period.rate, target, encoder)
