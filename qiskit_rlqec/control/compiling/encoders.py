"""A short encoder for a stabiliser code, made of a problem's own gates.

The search runs backwards, from the code to the bare data qubit. It is a beam search over blocks
of two-qubit gates, which compares circuits of equal depth by a weight enumerator: the sum of x^c
over the stabilisers and logical operators, where c counts the gates that would shrink that one
string to a single qubit along the links. The sum is greatest when nothing is entangled. Circuits
in which fewer errors would defeat the code get a small bonus. If the beam stalls, a greedy
elimination frees one qubit after another.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import monitoring
from ...problem import paulis
from ...problem.problem import Problem
from ...simulation.clifford.tableau import lightest_cause
from ...simulation.compilation import kernel
from ..controller import Controller, chain
from .codes import Code, products, read_stabilizers
from .exposure import Exposure
from .gates import Circuit, Gates, Strings, X, Z, gathered, on, qubits_of
from .links import Block, find_blocks, gathering_costs, spanning_sets
from .slots import lay_out

__all__ = ["Encoder", "NoEncoder", "encoder_for", "find_encoder", "signed"]

# The x of the weight enumerator.
_BASE = 0.25
# What an error that would defeat the code costs, in the logarithm of the enumerator.
_PRICE_OF_EXPOSURE = 0.002
# This many of the encoders that are found get their gates reordered.
_FINALISTS = 32
# The beam's width is this divided by the size of the group, within the bounds that follow.
_WORK, _NARROWEST, _WIDEST = 2**17, 16, 256


class NoEncoder(ValueError):
    """No circuit of the problem's gates was found that encodes this code."""


class Encoder(NamedTuple):
    """Gates that take the data qubit's state into a code, and leave the other qubits in 0.

    Attributes:
        circuit: One action for each step from step 0, idling where a gate waits for its slot.
        correction: The Pauli string after the last step that gives each stabiliser its sign.
        logicals: What X and Z of the data qubit have become, up to their signs.
    """

    code: Code
    circuit: Circuit
    correction: int
    logicals: Strings

    def corrections(self) -> list[int]:
        """The Pauli string after each step."""
        return [*[0] * (len(self.circuit) - 1), self.correction]

    def then_idle(self, problem: Problem) -> Controller:
        """The controller that encodes, and then waits for ever."""
        return chain(problem, self.circuit, self.corrections())


def encoder_for(problem: Problem, stabilizers: Any) -> Encoder:
    """Check a user's Qiskit Paulis or labels, and find their encoder.

    Example:
        >>> from qiskit_rlqec import scenarios
        >>> problem = scenarios.bit_flip()
        >>> [problem.actions[k].label[:2] for k in encoder_for(problem, ["ZZI", "IZZ"]).circuit]
        ['CX', 'CX']
    """
    return find_encoder(Gates(problem), read_stabilizers(stabilizers, problem.num_qubits))


def find_encoder(gates: Gates, code: Code) -> Encoder:
    """An encoder with few two-qubit gates, and then few chances to err. It measures nothing."""
    everyone = list(range(gates.problem.num_qubits))
    needed = sum(1 << qubit for qubit in {*code.qubits, gates.problem.data_qubit})
    linked = int(spanning_sets(gates, everyone)[needed])
    if linked < 0:
        raise NoEncoder(
            "no encoder was found for the stabilizers: Clifford gates in adaptive slots "
            f"do not link the qubits {qubits_of(needed)}"
        )
    # Qubits outside the code make the search dearer, so they come in only if they must.
    for mask in dict.fromkeys([linked, 2 ** len(everyone) - 1]):
        search = _Search(gates, code, qubits_of(mask))
        if found := list(search.by_beam()) or list(search.by_elimination()):
            return signed(gates, code, search.best(found))
    raise NoEncoder(
        "no encoder was found for the stabilizers among the problem's Clifford gates; H, S and "
        "CX or CZ on linked qubits are always enough"
    )


def signed(gates: Gates, code: Code, circuit: Circuit) -> Encoder:
    """Complete ``circuit``, which must encode ``code`` up to signs."""
    problem = gates.problem
    spare = [on(Z, qubit) for qubit in range(problem.num_qubits) if qubit not in code.qubits]
    rows = [*code.stabilizers, *spare]
    wanted = zip(rows, [*code.signs, *[1] * len(spare)], strict=True)
    wrong = sum(
        (gates.before(circuit, row)[1] != sign) << k for k, (row, sign) in enumerate(wanted)
    )
    logicals = tuple(gates.through(circuit, on(letter, problem.data_qubit)) for letter in (X, Z))
    correction = int(lightest_cause(np.array([*rows, *logicals]), wrong)) if wrong else 0
    # A correction needs a step to follow, even if there is no gate.
    placed = lay_out(problem, {}, 0, circuit) or (0,)
    return Encoder(code, placed, correction, logicals)


class _Node(NamedTuple):
    """The end of an encoder, and the stabilisers and two logical operators that come before it."""

    circuit: Circuit
    strings: Strings
    exposure: float = 0.0

    def behind(self, block: Block, exposure: float = 0.0) -> _Node:
        first, second = block.pair
        strings = []
        for string in self.strings:
            local = gathered(string, block.pair)
            change = local ^ block.preimages[local]
            strings.append(string ^ (change & 3) << 2 * first ^ (change >> 2) << 2 * second)
        return _Node(block.circuit + self.circuit, tuple(strings), exposure)


class _Beam(NamedTuple):
    """Nodes of one depth; and (nodes, blocks) the score and exposure with each block in front."""

    nodes: list[_Node]
    scores: np.ndarray
    exposures: np.ndarray


class _Search:
    """Two searches for an encoder on some linked qubits."""

    def __init__(self, gates: Gates, code: Code, qubits: Sequence[int]) -> None:
        self.gates, self.qubits, self.data = gates, qubits, gates.problem.data_qubit
        self.blocks = find_blocks(gates, qubits)
        spare = [on(Z, qubit) for qubit in qubits if qubit not in code.qubits]
        self.root = _Node((), (*code.stabilizers, *spare, *code.logicals()))
        self.exposure = Exposure(gates, list(qubits), self.root.strings)
        spanning = spanning_sets(gates, qubits)
        self.terms = _BASE ** np.array([gathering_costs(spanning, r) for r in (None, self.data)])
        self.pairs, self.pair_of = np.unique(
            np.array([block.pair for block in self.blocks], dtype=np.int64).reshape(-1, 2),
            axis=0,
            return_inverse=True,
        )
        self.supports = _supports(
            np.array([list(block.preimages) for block in self.blocks], dtype=np.int64), 2
        )

    def best(self, circuits: list[Circuit]) -> Circuit:
        """The least exposed of some encoders of equal depth, with its gates in a good order."""
        finalists = map(self.exposure.reordered, circuits[:_FINALISTS])
        return min(finalists, key=lambda circuit: (self.exposure.total(circuit), len(circuit)))

    def by_beam(self) -> Iterator[Circuit]:
        """The encoders of the least depth at which the beam finds any."""
        if found := list(self._completed(self.root)):
            yield from found
            return
        count = len(self.qubits)
        width = int(np.clip(_WORK >> count + 1, _NARROWEST, _WIDEST))
        depths = np.array([block.depth for block in self.blocks])
        lengths = np.array([len(block.circuit) for block in self.blocks])
        beams: list[_Beam] = []
        beam, seen, best, stalled = [self.root], set[bytes](), -np.inf, 0
        while self.blocks and stalled < count + 2:
            monitoring.raise_if_stopped()
            # The 1 makes a step count even where no error in it would defeat the code.
            rows = [n.exposure + lengths * (1 + self.exposure.at(n.strings)) for n in beam]
            exposures = np.reshape(rows, (len(beam), len(depths)))
            sums = np.reshape([self._enumerators(node) for node in beam], (len(beam), len(depths)))
            beams.append(_Beam(beam, np.log(sums) - _PRICE_OF_EXPOSURE * exposures, exposures))
            beam, top = self._next_beam(beams, depths, width, seen)
            if found := [circuit for node in beam for circuit in self._completed(node)]:
                yield from found
                return
            best, stalled = max(best, top), 0 if top > best + 1e-9 else stalled + 1

    def _enumerators(self, node: _Node) -> np.ndarray:
        """(blocks,) the weight enumerator with each block put in front."""
        strings = products(node.strings)
        supports = _supports(strings, self.gates.problem.num_qubits)
        sums = _partial_sums(strings, supports, self.pairs, self.terms)
        return np.asarray(sums[self.pair_of[:, None], np.arange(16), self.supports].sum(axis=1))

    def _next_beam(
        self,
        beams: list[_Beam],
        depths: np.ndarray,
        width: int,
        seen: set[bytes],
    ) -> tuple[list[_Node], float]:
        """The best new nodes that are one deeper than the last beam, and the best score."""
        columns = []
        for back, (_, scores, _) in enumerate(reversed(beams[-depths.max() :]), start=1):
            rows, blocks = np.nonzero(np.broadcast_to(depths == back, scores.shape))
            columns.append((scores[rows, blocks], np.full(len(rows), back), rows, blocks))
        scores, backs, rows, blocks = map(np.concatenate, zip(*columns, strict=True))
        # Equal scores are mostly one circuit on other qubits, which must not fill the beam.
        levels = np.round(-1e9 * scores)
        order = np.argsort(levels, kind="stable")
        ranks = np.arange(len(order)) - np.searchsorted(levels[order], levels[order])
        beam, top = [], -np.inf
        for k in order[ranks < 2 + width // 32][: 8 * width].tolist():
            nodes, _, exposures = beams[-backs[k]]
            node = nodes[rows[k]].behind(self.blocks[blocks[k]], exposures[rows[k], blocks[k]])
            if (key := np.sort(products(node.strings[:-2])).tobytes()) not in seen:
                seen.add(key)
                beam.append(node)
                top = max(top, scores[k])
                if len(beam) == width:
                    break
        return beam, top

    def by_elimination(self) -> Iterator[Circuit]:
        """Shrink a stabiliser onto a qubit that the rest can do without, and repeat."""
        node, left, count = self.root, list(self.qubits), self.gates.problem.num_qubits
        while len(left) > 1:
            spanning, mask = spanning_sets(self.gates, left), sum(1 << qubit for qubit in left)
            supports = _supports(products(node.strings[:-2]), count)[1:]
            ends = (q for q in left if q != self.data and spanning[mask ^ 1 << q] == mask ^ 1 << q)
            tables = {qubit: gathering_costs(spanning, qubit) for qubit in ends}
            if not tables:
                return
            end = min(tables, key=lambda qubit: tables[qubit][supports].min())
            costs, chosen = tables[end], 1 + int(tables[end][supports].argmin())
            blocks = [block for block in self.blocks if {*block.pair} <= {*left}]
            string = _Node((), (int(products(node.strings[:-2])[chosen]),))
            while now := costs[_supports(np.array(string.strings), count)[0]]:
                after = np.array([string.behind(block).strings[0] for block in blocks])
                gains = (now - costs[_supports(after, count)]) / [b.depth for b in blocks]
                if gains.max() <= 0:
                    return
                block = blocks[int(gains.argmax())]
                node, string = node.behind(block), string.behind(block)
            left.remove(end)
        yield from self._completed(node)

    def _completed(self, node: _Node) -> Iterator[Circuit]:
        """The whole encoder, if only single-qubit gates are missing."""
        letters = int(np.bitwise_or.reduce(node.strings[:-2], initial=0))
        opening: Circuit = ()
        for qubit in self.qubits:
            used = {string & on(3, qubit) for string in node.strings[:-2]} - {0}
            if len(used) != (qubit != self.data):
                return
        for qubit in (qubit for qubit in self.qubits if qubit != self.data):
            turn = self.gates.shortest((qubit,), (on(Z, qubit),), (letters & on(3, qubit),))
            if turn is None:
                return
            opening += turn
        yield opening + node.circuit


def _supports(strings: np.ndarray, count: int) -> np.ndarray:
    """The mask of the qubits on which each string acts."""
    acts = (strings | strings >> 1) & paulis.LOW_BITS
    return np.asarray(sum((acts >> qubit & 1 << qubit) for qubit in range(count)))


# A block changes only two letters of each string. So sum the enumerator's terms by the letters on
# each pair, for each of the four supports that they may get. The first quarter are stabilisers.
@kernel()
def _partial_sums(
    strings: np.ndarray, supports: np.ndarray, pairs: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    sums = np.zeros((len(pairs), 16, 4))
    for p in range(len(pairs)):
        a, b = pairs[p, 0], pairs[p, 1]
        for k in range(len(strings)):
            local = (strings[k] >> 2 * a & 3) | (strings[k] >> 2 * b & 3) << 2
            rest, kind = supports[k] & ~(1 << a | 1 << b), int(4 * k >= len(strings))
            for new in range(4):
                sums[p, local, new] += terms[kind, rest | (new & 1) << a | (new >> 1) << b]
    return sums
