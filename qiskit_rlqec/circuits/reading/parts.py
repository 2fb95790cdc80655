"""A user's circuit, with each of its instructions checked against a problem."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier
from qiskit.circuit.library import IGate

from ...problem import checks
from ...problem.problem import Problem
from ...problem.readers.foreign import described
from ..styles.writer import HERALD
from .expressions import Memory, bit_mask
from .flowchart import Apply, Assign, BoxEdge, Flowchart
from .lengths import Steps
from .matching import Match, Matcher, words


class Part:
    """The encoder or the cycle. Even instructions that no outcomes lead to are checked.

    Attributes:
        matches: For each node that is an action or a correction, which.
        lengths: For each node that is a wait, or starts a box with a duration, how long that is.
        herald: A mask of the clbits that are all 0 at the end of a run that is kept.
        in_turn: Those of them that each pass overwrites once, in a fixed order, and no logic uses.
            Of these only the last that was set matters, since it stays set the longest.
    """

    def __init__(self, name: str, circuit: Any, matcher: Matcher) -> None:
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"{name} must be a QuantumCircuit, got {described(circuit)}")
        self.name, self.matcher = name, matcher
        self.steps, self._said = Steps(self.problem), set[str]()
        self.matches: dict[int, Match] = {}
        memory = Memory.of(circuit.clbits)
        self.herald = sum(bit_mask(memory.places(r)) for r in circuit.cregs if r.name == HERALD)
        with self.named():
            self.chart = Flowchart(
                circuit, repeats=name == "cycle", observed=self.herald, opens=matcher.opens
            )
            waits = {index: node for index, node in self.chart.instructions() if self._read(index)}
            self.lengths = self.steps.read(waits)
        self.in_turn = self.herald and self.herald & ~self._irregular(circuit, memory)

    @property
    def problem(self) -> Problem:
        """With the actions that the matcher has added."""
        return self.matcher.problem

    def _read(self, index: int) -> bool:
        """Match a node, unless it is a barrier or has a length; say whether it has."""
        node: Any = self.chart.nodes[index]
        operation, qubits = node.operation, node.qubits
        if isinstance(operation, Barrier):
            is_box = isinstance(operation, BoxEdge) and operation.is_start
            return is_box and operation.length is not None
        if max(qubits, default=0) >= (count := self.problem.num_qubits):
            raise ValueError(f"{words(operation, qubits)} is outside the problem's {count} qubits")
        if self.matcher.is_wait(operation, qubits):
            return True
        match = self.matches[index] = self.matcher.match(operation, qubits)
        if isinstance(operation, IGate) and not match.actions:
            self.warn_once("id", "id takes no time on this problem; write a delay to wait")
        return False

    def _irregular(self, circuit: QuantumCircuit, memory: Memory) -> int:
        """The clbits that control flow or stores use, or that several measurements write."""
        flows = [item.clbits for item in circuit.data if item.is_control_flow()]
        if flows and self.problem.parallel:
            return -1
        mask, writes = 0, Counter[int]()
        for clbits in flows:
            mask |= bit_mask(memory.places(clbits))
        for node in self.chart.nodes:
            if isinstance(node, Assign):
                mask |= node.uses
            elif isinstance(node, Apply):
                writes.update(node.clbits)
        return mask | bit_mask([place for place, count in writes.items() if count > 1])

    def unread(self) -> list[int]:
        """The qubits of the measurements whose outcome decides nothing."""
        nodes = (node for _, node in self.chart.instructions())
        unread = (n for n in nodes if bit_mask(n.clbits) & ~self.chart.live[n.following])
        return sorted({qubit for node in unread for qubit in node.qubits})

    def warn_once(self, topic: str, message: str) -> None:
        """Warn, unless this part has already warned on this topic."""
        if topic not in self._said:
            self._said.add(topic)
            checks.warn(f"{self.name}: {message}")

    @contextmanager
    def named(self) -> Iterator[None]:
        """Errors say which argument is at fault."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None
