"""Keep a device's memories on their trained qubits through the transpiler's later stages.

A pass cannot see the circuit again once it has run, and the layout stage overwrites any layout
that it leaves. But the stages that move qubits all record the move in the property set. So
``ProtectDelays`` hands on a property set that supplies the layout and refuses a wrong move.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from qiskit.circuit import QuantumRegister, Qubit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import Layout, PropertySet
from qiskit.transpiler.passes.layout.vf2_post_layout import VF2PostLayoutStopReason

from .free_qubits import MEMORY

_AFTER_ROUTING = (
    "give the preset pass manager an initial_layout that puts the waiting qubit on physical qubit "
    "{0}, and run ProtectDelays as its pre_scheduling stage, which comes after layout and routing"
)


@dataclass(frozen=True)
class Placement:
    """Where a circuit's memories must end up.

    Attributes:
        trained: The physical qubits of the policy.
        memories: The circuit's qubits in each memory, in the order of ``trained``.
        qubits: All the circuit's qubits.
        physical: Whether those are the device's, in order.
        laid_out: Whether the layout stage has run already.
        may_be_routed: Whether a swap may yet come before a memory.
    """

    trained: tuple[int, ...]
    memories: tuple[tuple[Qubit, ...], ...]
    qubits: tuple[Qubit, ...]
    physical: bool
    laid_out: bool
    may_be_routed: bool

    @classmethod
    def of(
        cls, dag: DAGCircuit, trained: Sequence[int], physical: bool, properties: PropertySet
    ) -> Placement:
        """The placement for a circuit in which each memory is still one placeholder."""
        memories = dag.named_nodes(MEMORY)
        routed = any(properties[key] is not None for key in ("final_layout", "routing_not_needed"))
        # Only a gate on several qubits makes the transpiler swap, and only once its turn has come.
        gates = {node for node in dag.op_nodes(include_directives=False) if len(node.qargs) > 1}
        gates.difference_update(memories)
        return cls(
            tuple(trained),
            tuple(tuple(node.qargs) for node in memories),
            tuple(dag.qubits),
            physical,
            laid_out=properties["layout"] is not None,
            may_be_routed=not routed and any(gates - set(dag.descendants(m)) for m in memories),
        )

    def default_layout(self) -> Layout | None:
        """The layout for a user who gives none, if the memories settle every qubit's place."""
        if self.physical:
            return Layout.generate_trivial_layout(*self.qubits)
        if len(set(self.memories)) == 1 and len(self.qubits) == len(self.trained):
            return Layout(dict(zip(self.memories[0], self.trained, strict=True)))
        return None

    def check_layout(self, layout: Layout) -> None:
        """Raise ValueError unless ``layout`` puts every memory on the trained qubits."""
        places = layout.get_virtual_bits()
        for memory in self.memories:
            found = [places.get(qubit) for qubit in memory]
            if tuple(found) == self.trained:
                continue
            own = [self.qubits.index(qubit) for qubit in memory]
            if self.physical:
                remedy = f"give initial_layout=list(range({len(self.qubits)})), or none"
            elif len(set(self.memories)) == 1:
                remedy = f"give an initial_layout with {list(self.trained)} at the places {own}"
            else:
                remedy = _AFTER_ROUTING.format(*self.trained)
            raise ValueError(
                f"ProtectDelays made a memory for physical qubits {list(self.trained)}, but the "
                f"layout puts the circuit's qubits {own} on {found}; {remedy}"
            )

    def check_permutation(self, permutation: Layout, *, virtual: bool) -> None:
        """Raise ValueError if swaps, added or removed, may have moved a memory."""
        if virtual:
            wires = list(self.qubits)
            watched = {wires.index(qubit) for memory in self.memories for qubit in memory}
        else:
            wires, watched = list(QuantumRegister(len(permutation), "q")), set(self.trained)
        places = permutation.get_virtual_bits()
        if self.may_be_routed and any(places.get(wires[k], k) != k for k in watched):
            raise ValueError(
                f"ProtectDelays made a memory for physical qubits {list(self.trained)}, but swaps "
                f"move its qubits elsewhere; {_AFTER_ROUTING.format(*self.trained)}"
            )


class PinnedProperties(PropertySet):  # type: ignore[misc]
    """A property set that holds the passes which write to it to a ``Placement``."""

    # A copy is filled before it gets its attributes.
    placement: Placement | None = None

    def __setitem__(self, key: str, value: Any) -> None:
        if (placement := self.placement) is None:
            pass
        elif key == "layout" and not placement.laid_out:
            if value is None:
                value = placement.default_layout()
            else:
                placement.check_layout(value)
        elif key in ("final_layout", "virtual_permutation_layout") and value is not None:
            placement.check_permutation(value, virtual=key != "final_layout")
        # VF2PostLayout would move a routed circuit to the qubits with the lowest errors.
        elif key == "post_layout":
            value = None
        elif value is VF2PostLayoutStopReason.SOLUTION_FOUND:
            value = VF2PostLayoutStopReason.NO_BETTER_SOLUTION_FOUND
        super().__setitem__(key, value)
