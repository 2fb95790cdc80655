"""Which qubits of a circuit can be borrowed while another waits, and how to borrow them."""

from __future__ import annotations

from collections.abc import Sequence

from qiskit.circuit import Delay, Instruction, Qubit
from qiskit.dagcircuit import DAGCircuit, DAGOpNode

from ..styles.writer import TICK
from .memories import Memories

# The name of a placeholder for a memory. Its first qubit is the data, and the others are ancillas.
MEMORY = "rlqec_memory"
_PULSE_GATES = ("x", "y", "sx", "rx", "ry", "rz", "r", "u")


class Surroundings:
    """What a circuit does before, beside and after one delay.

    ``resets`` says whether a memory leaves its ancillas in |0>, or in some unknown state.
    """

    def __init__(self, dag: DAGCircuit, delay: DAGOpNode, *, resets: bool) -> None:
        self.dag, self.delay, self.resets = dag, delay, resets
        self.before, self.after = set(dag.ancestors(delay)), set(dag.descendants(delay))

    def _not_after(self, qubit: Qubit) -> list[DAGOpNode]:
        nodes = self.dag.nodes_on_wire(qubit, only_ops=True)
        return [node for node in nodes if node not in self.after]

    def is_in_a_memory(self) -> bool:
        """Whether the delay is the wait of a step of a memory that is already there."""
        wire = list(self.dag.nodes_on_wire(self.delay.qargs[0], only_ops=True))
        # Echo pulses split a wait, but never that of a memory's first step.
        began = any(_is_tick(node) for node in wire if node in self.before)
        waits = ("delay", *_PULSE_GATES) if began else ("delay",)
        following = next((n for n in wire if n in self.after and n.name not in waits), None)
        return following is not None and _is_tick(following)

    def is_zero(self, qubit: Qubit) -> bool:
        """Whether the qubit is known to be in |0> once all that need not wait for the delay ran."""
        work = [node for node in self._not_after(qubit) if node.name not in ("delay", "barrier")]
        if not work:
            return True
        last = work[-1]
        if last.name == MEMORY:
            return self.resets and last.qargs[0] != qubit
        return bool(last.name == "reset")

    def is_free(self, qubit: Qubit) -> bool:
        """Whether the qubit is in |0>, and has nothing to do until the delay is over."""
        if qubit in self.delay.qargs or not self.is_zero(qubit):
            return False
        wire = self.dag.nodes_on_wire(qubit, only_ops=True)
        later = {node.name for node in wire if node in self.after}
        if not self.resets and later - {"delay", "barrier"}:
            return False
        beside = [n for n in self._not_after(qubit) if n not in self.before and n.name != "delay"]
        if not beside:
            return True
        # The memory would start only after these. Gates and a reset are brief, but a wait is not.
        upstream = {beside[-1], *self.dag.ancestors(beside[-1])} - self.before
        return not any(getattr(node, "name", "") in ("delay", MEMORY) for node in upstream)

    def is_needed_later(self, qubit: Qubit) -> bool:
        """Whether something that comes after the delay acts on the qubit."""
        return any(node in self.after for node in self.dag.nodes_on_wire(qubit, only_ops=True))

    def borrow(
        self, memory: Instruction, ancillas: Sequence[Qubit], memories: Memories
    ) -> tuple[DAGCircuit, dict[DAGOpNode, DAGOpNode]]:
        """The circuit with ``memory`` in place of the delay, and the new node for each old one.

        The ancillas' own waits at that time are shortened by as much, or the memory would add to
        them.
        """
        shortened: dict[DAGOpNode, Delay | None] = {}
        for qubit in ancillas:
            owed = memories.length(self.delay.op) or 0.0
            for node in self._not_after(qubit):
                if node.name == "delay" and node not in self.before:
                    whole = memories.length(node.op)
                    if whole and owed > 0:
                        kept = whole > owed * (1 + 1e-9)
                        shortened[node] = memories.delay(whole - owed, node.op) if kept else None
                        owed -= whole

        result, renamed = self.dag.copy_empty_like(), {}
        nodes = [node for node in self.dag.topological_op_nodes() if node != self.delay]
        for node in nodes:
            if node not in self.after and node not in shortened:
                renamed[node] = result.apply_operation_back(node.op, node.qargs, node.cargs)
        result.apply_operation_back(memory, [*self.delay.qargs, *ancillas])
        for node, rest in shortened.items():
            if rest is not None:
                result.apply_operation_back(rest, node.qargs)
        for node in nodes:
            if node in self.after:
                renamed[node] = result.apply_operation_back(node.op, node.qargs, node.cargs)
        return result, renamed


def _is_tick(node: DAGOpNode) -> bool:
    return bool(node.name == "barrier" and node.label == TICK)
