"""IBM's documented rules for dynamic circuits, which no transpiler or fake backend enforces.

The source is IBM's guide "Execute dynamic circuits", as of qiskit-ibm-runtime 0.47, and for
aliased registers its table of OpenQASM 3 features. Bit shifts are excluded by the service's
changelog of October 2025.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import (
    BoxOp,
    CircuitInstruction,
    ClassicalRegister,
    Clbit,
    ControlFlowOp,
    ForLoopOp,
    Gate,
    IfElseOp,
    Store,
    SwitchCaseOp,
    WhileLoopOp,
)
from qiskit.circuit.classical import expr, types

from ...problem.checks import printable, warn
from ...problem.console import encodable

MAX_OPERAND_BITS = 32
# The guide's two points: a job holds this many broadcasts of one bit, or of 60 bits.
ONE_BIT_BROADCASTS = 2400
SIXTY_BIT_BROADCASTS = 300

# The rule that each classical operation breaks. By name, since not every Qiskit has them all.
_UNSUPPORTED = {
    **dict.fromkeys(("ADD", "SUB", "MUL", "DIV", "NEGATE"), "arithmetic"),
    **dict.fromkeys(("SHIFT_LEFT", "SHIFT_RIGHT"), "bit-shift"),
}
_MESSAGES = {
    "nesting": "A conditional lies inside another; IBM allows no nesting.",
    "loop": "The circuit has a for or while loop; IBM supports only if_test.",
    "switch": "The circuit has a switch; IBM supports only if_test.",
    "measurement-in-branch": "A measurement lies inside a conditional, which IBM does not allow.",
    "reset-in-branch": "A reset lies inside a conditional, which IBM does not allow.",
    "arithmetic": "A classical expression adds, subtracts, multiplies, divides or negates; IBM "
    "supports no arithmetic.",
    "bit-shift": "A classical expression shifts bits, which IBM does not support.",
    "operand-width": f"A condition has an operand wider than IBM's {MAX_OPERAND_BITS} bits; test "
    "single bits or a smaller register.",
}


@dataclass(frozen=True)
class Violation:
    """A rule that a circuit breaks.

    Attributes:
        rule: ``"nesting"``, ``"loop"``, ``"switch"``, ``"measurement-in-branch"``,
            ``"reset-in-branch"``, ``"arithmetic"``, ``"bit-shift"``, ``"operand-width"``,
            ``"aliased-registers"`` or ``"broadcasts"``.
        message: What is wrong, how often, and where first.
    """

    rule: str
    message: str

    def __str__(self) -> str:
        return encodable(f"{self.rule}: {self.message}")


class Broadcasts(NamedTuple):
    """The transfers of classical data that a circuit needs, and the bits in all of them."""

    transfers: int
    bits: int

    @property
    def share(self) -> float:
        """The part of a job's allowance that they take: a line through the guide's two points."""
        ratio = ONE_BIT_BROADCASTS // SIXTY_BIT_BROADCASTS
        extra = (self.bits - self.transfers) * (ratio - 1)
        return (59 * self.transfers + extra) / (59 * ONE_BIT_BROADCASTS)


def check_ibm_rules(circuit: QuantumCircuit) -> list[Violation]:
    """List what a circuit breaks of IBM's documented rules and limits for dynamic circuits.

    The limit on broadcasts is for a whole job, and is checked as if the circuit were alone in
    one. Native gates and the coupling map are the transpiler's business and are not checked.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_rlqec import check_ibm_rules
        >>> circuit = QuantumCircuit(1, 1)
        >>> with circuit.if_test((0, 1)):
        ...     _ = circuit.reset(0)
        >>> [violation.rule for violation in check_ibm_rules(circuit)]
        ['reset-in-branch']

    Args:
        circuit: Any circuit, transpiled or not.

    Returns:
        One violation for each rule that is broken, with its ``rule`` and ``message``.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"circuit must be a QuantumCircuit, got {type(circuit).__name__}")
    survey = _Survey(circuit)
    violations = []
    for rule, message in _MESSAGES.items():
        if count := survey.counts[rule]:
            often = "It is at" if count == 1 else f"There are {count}, the first at"
            place = f"{often} circuit.data[{survey.firsts[rule]}]."
            violations.append(Violation(rule, f"{message} {place}"))
    violations += _aliased_registers(circuit)
    sent = survey.broadcasts
    if sent.share > 1:
        message = (
            f"The conditions need {sent.transfers} broadcasts of {sent.bits} bits in all, which is "
            f"{sent.share:.3g} times what a job allows (about {ONE_BIT_BROADCASTS} of one bit, or "
            f"{SIXTY_BIT_BROADCASTS} of 60 bits)."
        )
        violations.append(Violation("broadcasts", message))
    return violations


def warn_of_broken_rules(circuit: QuantumCircuit) -> None:
    """Warn of what ``check_ibm_rules`` finds."""
    if violations := check_ibm_rules(circuit):
        warn(
            "an IBM device may refuse this circuit. "
            + " ".join(violation.message for violation in violations)
            + " Fewer steps or a smaller controller (max_states) will need less."
        )


def _aliased_registers(circuit: QuantumCircuit) -> list[Violation]:
    # Quantum registers do not count: a circuit for a device names physical qubits alone.
    owners = (circuit.find_bit(bit).registers for bit in circuit.clbits)
    shared = [registers for registers in owners if len(registers) > 1]
    if not shared:
        return []
    first, second = (printable(register.name) for register, _ in shared[0][:2])
    often = "One bit lies" if len(shared) == 1 else f"{len(shared)} bits lie"
    message = (
        f"{often} in several classical registers, the first in '{first}' and '{second}'; IBM does "
        "not run aliased registers. compose makes them when it moves a condition onto other bits: "
        "add the inner circuit's cregs to yours, and compose onto its own clbits."
    )
    return [Violation("aliased-registers", message)]


def count_broadcasts(circuit: QuantumCircuit) -> Broadcasts:
    """The broadcasts of one pass through every instruction."""
    return _Survey(circuit).broadcasts


class _Reading(NamedTuple):
    """What an expression reads: clbits, and a (variable, position) for each bit of a variable."""

    bits: frozenset[Any]
    widest: int
    broken: frozenset[str]


class _Survey:
    """One walk through a circuit, with bits of blocks traced back to the outermost circuit.

    The guide counts a broadcast for a condition unless its data was sent already and has not
    changed since. It is silent on stores. Here a stored value counts as changed data, and a store
    itself needs a broadcast for the measurement results that it is the first to read.
    """

    def __init__(self, circuit: QuantumCircuit) -> None:
        self.counts: Counter[str] = Counter()
        self.firsts: dict[str, int] = {}
        self.broadcasts = Broadcasts(0, 0)
        self._sent: set[Any] = set()
        self._measured: set[Any] = set()
        # An unrolled circuit repeats a few large stores. Keeping each one keeps its id unique.
        self._stores: dict[int, tuple[Store, _Reading, _Reading]] = {}
        for self._position, item in enumerate(circuit.data):
            self._visit(item, {}, in_branch=False)

    def _found(self, rule: str) -> None:
        self.counts[rule] += 1
        self.firsts.setdefault(rule, self._position)

    def _visit(self, item: CircuitInstruction, outer: Mapping[Any, Any], in_branch: bool) -> None:
        if item.is_standard_gate():
            return
        operation = item.operation
        clbits = [outer.get(bit, bit) for bit in item.clbits]
        if isinstance(operation, ControlFlowOp):
            self._control_flow(operation, outer, in_branch)
            in_branch |= isinstance(operation, IfElseOp | SwitchCaseOp)
            for block in operation.blocks:
                self._descend(block, clbits, in_branch)
        elif isinstance(operation, Store):
            self._store(operation, outer)
        elif isinstance(operation, Gate):
            return
        elif (definition := getattr(operation, "definition", None)) is not None:
            self._descend(definition, clbits, in_branch)
        else:
            # By name, to take in a device's own variants such as measure_2.
            if in_branch and operation.name.startswith("measure"):
                self._found("measurement-in-branch")
            if in_branch and "reset" in operation.name.split("_"):
                self._found("reset-in-branch")
            self._sent.difference_update(clbits)
            self._measured.update(clbits)

    def _descend(self, block: QuantumCircuit, clbits: list[Clbit], in_branch: bool) -> None:
        outer = dict(zip(block.clbits, clbits, strict=False))
        for item in block.data:
            self._visit(item, outer, in_branch)

    def _control_flow(
        self, operation: ControlFlowOp, outer: Mapping[Any, Any], in_branch: bool
    ) -> None:
        if isinstance(operation, ForLoopOp | WhileLoopOp):
            self._found("loop")
        if isinstance(operation, ForLoopOp | BoxOp):
            return
        if isinstance(operation, SwitchCaseOp):
            self._found("switch")
        if in_branch and not isinstance(operation, WhileLoopOp):
            self._found("nesting")
        tested = operation.target if isinstance(operation, SwitchCaseOp) else operation.condition
        reading = _read(expr.lift(tested[0] if isinstance(tested, tuple) else tested))
        for rule in reading.broken:
            self._found(rule)
        if reading.widest > MAX_OPERAND_BITS:
            self._found("operand-width")
        bits = {outer.get(bit, bit) for bit in reading.bits}
        if not bits <= self._sent:
            self._send(bits)

    def _store(self, store: Store, outer: Mapping[Any, Any]) -> None:
        if id(store) not in self._stores:
            self._stores[id(store)] = store, _read(store.lvalue), _read(store.rvalue)
        _, written, reading = self._stores[id(store)]
        for rule in reading.broken | written.broken:
            self._found(rule)
        if fresh := ({outer.get(bit, bit) for bit in reading.bits} & self._measured) - self._sent:
            self._send(fresh)
        changed = {outer.get(bit, bit) for bit in written.bits}
        self._sent -= changed
        self._measured -= changed

    def _send(self, bits: set[Any]) -> None:
        self._sent |= bits
        self.broadcasts = Broadcasts(
            self.broadcasts.transfers + 1, self.broadcasts.bits + len(bits)
        )


def _read(root: expr.Expr) -> _Reading:
    bits: set[Any] = set()
    widest, broken = 0, set()
    # No recursion: a user's parity of a thousand bits is a tree of that depth.
    pending = [root]
    while pending:
        node = pending.pop()
        if isinstance(node, expr.Binary | expr.Unary) and node.op.name in _UNSUPPORTED:
            broken.add(_UNSUPPORTED[node.op.name])
        if isinstance(node, expr.Binary):
            pending += [node.left, node.right]
        elif isinstance(node, expr.Unary | expr.Cast):
            pending.append(node.operand)
        elif isinstance(node, expr.Var):
            operand = _bits_of(node)
            bits.update(operand)
            widest = max(widest, len(operand))
        elif isinstance(node, expr.Index):
            if isinstance(node.target, expr.Var) and isinstance(node.index, expr.Value):
                # One bit of a register is an operand of one bit, however wide the register.
                bits.update(_bits_of(node.target)[node.index.value : node.index.value + 1])
            else:
                pending += [node.target, node.index]
    return _Reading(frozenset(bits), widest, frozenset(broken))


def _bits_of(variable: expr.Var) -> list[Any]:
    if isinstance(variable.var, Clbit):
        return [variable.var]
    if isinstance(variable.var, ClassicalRegister):
        return list(variable.var)
    width = variable.type.width if variable.type.kind is types.Uint else 1
    return [(variable.var, position) for position in range(width)]
