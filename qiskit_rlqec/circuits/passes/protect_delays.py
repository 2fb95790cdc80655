"""A transpiler pass that puts a protected memory in place of a long delay."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Clbit, Instruction, Qubit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.passmanager import PassManagerState
from qiskit.transpiler import TransformationPass

from ...problem import checks
from ...problem.checks import warn
from .free_qubits import MEMORY, Surroundings
from .memories import Memories
from .placement import PinnedProperties, Placement

if TYPE_CHECKING:
    from ...policy import Policy


class ProtectDelays(TransformationPass):
    """Replace each long enough ``Delay`` with a policy's memory of the same length.

    The memory borrows ancillas that are known to be in 0 and have nothing to do until the delay
    is over, and resets them afterwards. It treats the waiting qubit as an unknown state, so that
    qubit's entanglement with the rest is kept. A delay for which too few ancillas are free stays
    as it is, with a warning. So, silently, does one on a qubit that is known to be in 0, one
    inside control flow or another memory, and one whose length is not a number.

    Make the pass the ``pre_init`` or ``pre_scheduling`` stage of a preset pass manager. A device's
    memory then stays on the qubits that it was trained for, or a ``ValueError`` says how to fix the
    layout. Afterwards ``property_set["protected_delays"]`` lists the qubits of each memory, in the
    problem's order.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.transpiler import PassManager
        >>> from qiskit_rlqec import ProtectDelays, baselines, scenarios
        >>> policy = baselines.encode_only(scenarios.bit_flip(num_qubits=3, steps=10))
        >>> circuit = QuantumCircuit(4)
        >>> _ = circuit.h(1), circuit.delay(10, 1)
        >>> manager = PassManager(ProtectDelays(policy))
        >>> protected = manager.run(circuit)
        >>> manager.property_set["protected_delays"]
        [(1, 0, 2)]

    Args:
        policy: The strategy. One for a device gives native gates and IBM's style. It must be
            for qubits, and keep every run.
        min_duration: The shortest delay to replace, in the problem's unit of time. By default a
            delay is replaced if it is as long as the problem's duration, or if the memory has a
            higher worst-case fidelity than waiting for as long.
        physical: Whether the circuit's qubits are the device's, so that only the qubits that the
            policy was trained on may be used. By default true if the policy is for a device and
            the circuit is as wide as that device. False also lets the layout put a memory anywhere.
        style: For a policy without a device, ``"if_test"`` or ``"ibm"``.
        time_unit: For a policy without a device, its unit of time in seconds. It is needed for
            delays in seconds, unless the problem is in seconds too.
        dt: For a policy without a device, the seconds in one dt, in which the memory's delays are
            written. Without it, one dt counts as one unit of the problem's time.
    """

    def __init__(
        self,
        policy: Policy,
        *,
        min_duration: float | None = None,
        physical: bool | None = None,
        style: str | None = None,
        time_unit: float | None = None,
        dt: float | None = None,
    ) -> None:
        super().__init__()
        if not hasattr(policy, "program"):
            raise TypeError(f"policy must be a Policy, got {type(policy).__name__}")
        if physical not in (None, True, False):
            raise TypeError(f"physical must be True, False or None, got {physical!r}")
        if physical and policy.problem.device is None:
            raise ValueError("physical=True needs a policy whose problem came from from_backend")
        if policy.acceptance < 1:
            raise ValueError(
                "policy discards runs, and a pass cannot discard the shots of your circuit. Train "
                "with acceptance=1; or compose policy.to_circuit() yourself, and keep the shots in "
                "which its register herald is 0"
            )
        if policy.problem.has_levels:
            raise ValueError(
                f"policy is for subsystems of {list(policy.problem.dims)} levels, but a delay in a "
                "circuit is on a qubit"
            )
        if min_duration is not None:
            min_duration = checks.non_negative("min_duration", min_duration)
        self._problem, self._physical = policy.problem, physical
        self._memories = Memories(policy, min_duration, style, time_unit, dt)
        self._placement: Placement | None = None

    def execute(
        self, passmanager_ir: DAGCircuit, state: PassManagerState, callback: Any = None
    ) -> tuple[DAGCircuit, PassManagerState]:
        """Run the pass, and hold the passes after it to the trained qubits.

        :meta private:
        """
        self._placement = None
        dag, state = super().execute(passmanager_ir, state, callback)
        if self._placement is not None:
            state.property_set = PinnedProperties(state.property_set)
            state.property_set.placement = self._placement
        return dag, state

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Return the circuit with its long delays protected."""
        pinned = self._pinned(dag)
        # A circuit with no gates is a fragment, whose qubits may hold anything.
        prepares = bool(set(dag.count_ops()) - {"delay", "barrier", "measure"})
        pending = [node for node in dag.topological_op_nodes() if node.name == "delay"]
        replaced: list[tuple[float, str]] = []
        waiting: set[Qubit] = set()
        while pending:
            node = pending.pop(0)
            (data,) = node.qargs
            length = self._memories.length(node.op)
            if length is None or not self._memories.may_fit(length):
                continue
            waiting.add(data)
            if pinned and data != pinned[0]:
                continue
            around = Surroundings(dag, node, resets=self._memories.resets)
            if around.is_in_a_memory() or (prepares and around.is_zero(data)):
                continue
            if not self._memories.is_worthwhile(length):
                continue
            ancillas = self._ancillas(dag, node, around, pinned, length)
            if ancillas is None:
                continue
            # Whether its ancillas are needed again is known only when all delays have theirs.
            memory = Instruction(MEMORY, 1 + len(ancillas), 0, [], label=str(len(replaced)))
            replaced.append((length, self._memories.unit_for(node.op)))
            dag, renamed = around.borrow(memory, ancillas, self._memories)
            pending = [renamed[later] for later in pending if later in renamed]
        self.property_set["protected_delays"] = []
        if not replaced:
            if pinned and waiting and pinned[0] not in waiting:
                elsewhere = sorted(dag.find_bit(qubit).index for qubit in waiting)
                warn(
                    f"ProtectDelays changed nothing: the policy is for physical qubit "
                    f"{dag.find_bit(pinned[0]).index}, but the long delays are on qubits "
                    f"{elsewhere[:10]}; choose the layout with initial_layout"
                )
            return dag
        if (device := self._problem.device) is not None and self._physical is not False:
            self._placement = Placement.of(dag, device.qubits, bool(pinned), self.property_set)
        return self._expand(dag, replaced)

    def _pinned(self, dag: DAGCircuit) -> list[Qubit]:
        """The trained qubits, if the circuit is physical."""
        device = self._problem.device
        if device is None or self._physical is False:
            return []
        if self._physical is None and dag.num_qubits() != device.num_qubits:
            return []
        if max(device.qubits) >= dag.num_qubits():
            raise ValueError(
                f"the policy is for physical qubits {list(device.qubits)}, but the circuit has "
                f"only {dag.num_qubits()} qubits"
            )
        return [dag.qubits[qubit] for qubit in device.qubits]

    def _ancillas(
        self,
        dag: DAGCircuit,
        node: DAGOpNode,
        around: Surroundings,
        pinned: list[Qubit],
        length: float,
    ) -> list[Qubit] | None:
        needed = self._memories.width(length) - 1
        free = [qubit for qubit in pinned or dag.qubits if around.is_free(qubit)]
        if len(free) < needed:
            why = "; the device has no reset, so they must not be used again"
            warn(
                f"ProtectDelays left the delay on qubit {dag.find_bit(node.qargs[0]).index} as it "
                f"is: the memory needs {needed} free ancillas in |0>, and found {len(free)}"
                + why
                * (not self._memories.resets)
            )
            return None
        return free if pinned else sorted(free, key=around.is_needed_later)[:needed]

    def _expand(self, dag: DAGCircuit, replaced: list[tuple[float, str]]) -> DAGCircuit:
        """Write out each placeholder, with classical bits of its own."""
        circuit = dag_to_circuit(dag, copy_operations=False)
        result = circuit.copy_empty_like()
        last_use = {qubit: k for k, item in enumerate(circuit.data) for qubit in item.qubits}
        for position, item in enumerate(circuit.data):
            if item.name != MEMORY:
                result.append(item, copy=False)
                continue
            data, *qubits = item.qubits
            hurried = any(last_use[qubit] > position for qubit in qubits)
            length, unit = replaced[int(item.label)]
            memory = self._memories.circuit(length, unit, hurried=hurried)
            qubits.insert(self._problem.data_qubit, data)
            result.compose(memory, qubits, _new_bits(result, memory), inplace=True)
            used = tuple(circuit.find_bit(qubit).index for qubit in qubits)
            self.property_set["protected_delays"].append(used)
        return circuit_to_dag(result, copy_operations=False)


def _new_bits(circuit: QuantumCircuit, memory: QuantumCircuit) -> list[Clbit]:
    """Add a copy of the memory's registers under unused names, and return the bits in order."""
    copies: dict[Any, Clbit] = {}
    for register in memory.cregs:
        taken = {known.name for known in (*circuit.cregs, *circuit.qregs)}
        names = (f"{register.name}_{count}" for count in itertools.count())
        copy = ClassicalRegister(register.size, next(n for n in names if n not in taken))
        circuit.add_register(copy)
        copies.update(zip(register, copy, strict=True))
    return [copies[bit] for bit in memory.clbits]
