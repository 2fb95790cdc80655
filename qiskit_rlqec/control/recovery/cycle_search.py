"""Find a code, and a part of the graph, for the cycle of ``reencoding``.

The cycle needs no spare qubit and no more links than its encoder, so it suits sparse hardware. The
search for the encoder counts each gate's faults twice, since the cycle also runs it in reverse. It
plans on the Pauli twirl of the noise. The twirl hides the codes that suit decay, so on a few qubits
the true noise is searched as well.

No code is built in. The prior is that undoing an encoder leaves the syndrome on the other qubits.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from ...problem.problem import Problem
from ...simulation.choice import exact_engine
from ...simulation.clifford.engine import CliffordEngine
from ..compiling.checks import CheckCompiler
from ..compiling.gates import Gates
from ..compiling.placement import error_chances, find_places
from ..controller import Controller
from ..search.action_masks import useful_actions
from ..search.codes.encoders import WIDEST, EncoderSearch, Target
from ..search.encoder_search import search_encoder
from .reencoding import Reencoding, search_reencoding, stabilizer_cycles

# A larger code has more faults in its encoder than it corrects in return.
_SIZES = range(3, 7)
# So many places of each size get a narrow beam, and so many of all those then get a wide one.
_PLACES, _NARROW, _FINALISTS = 8, 400, 4
# The wide beam gains less than this factor on the narrow one.
_PROMISE = 1.3
# On the true noise, a code is judged on a wait in which a qubit errs with this chance.
_MOST_DENSE_QUBITS, _DENSE_WAIT = 5, 0.03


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
    best = _Found(bar, Target((), 0, 0), [])
    for narrow in sorted(found)[:_FINALISTS]:
        if narrow.rate < _PROMISE * best.rate:
            wide = yield from _searched(compiler, narrow.target, WIDEST, rng)
            if (better := min(narrow, wide)).rate < best.rate:
                best = better
                yield from stabilizer_cycles(compiler, best.encoder, best.target.root)
    if not problem.is_clifford and problem.num_qubits <= _MOST_DENSE_QUBITS:
        yield from _on_true_noise(problem, rng, _PROMISE * best.rate)


def _on_true_noise(
    problem: Problem, rng: np.random.Generator, bar: float
) -> Iterator[Controller | None]:
    """The code that is best over one wait, which need not be the best over the whole run."""
    wait = math.ceil(_DENSE_WAIT / max(np.median(error_chances(problem).sum(axis=0)), 1e-15))
    if wait < problem.steps and not problem.noise.hidden and not problem.device:
        engine = exact_engine(problem.variant(steps=wait))
        encoder = yield from search_encoder(engine, useful_actions(engine), rng)
        yield from search_reencoding(problem, encoder, bar=bar)


def _searched(
    compiler: CheckCompiler, target: Target, width: int, rng: np.random.Generator
) -> Generator[None, None, _Found]:
    search = EncoderSearch(compiler.gates, target, width)
    while not search.done:
        search.step(rng)
        yield None
    engine = CliffordEngine(compiler.gates.problem.variant(data_qubit=target.root))
    if not search.encoder:
        return _Found(math.inf, target, [])
    period = Reencoding(engine, compiler, search.encoder).period(round(target.wait), engine.start())
    return _Found(period.rate, target, search.encoder)
