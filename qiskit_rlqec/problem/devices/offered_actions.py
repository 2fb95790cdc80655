"""What a device problem offers in its gate slots and in its long slot."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SuperOp
from scipy.sparse.csgraph import shortest_path

from ..actions import Action
from ..limits import MAX_ACTION_MEASUREMENTS
from .device import Device
from .native_gates import NativeGates, gate_error

# Each choice for the long slot costs a training of its own.
_MOST_RESTS = 2
# Whole moves make every round longer, so a neighbour must live this many times longer to get them.
_WORTH_A_MOVE = 2


def gate_actions(gates: NativeGates, t1: Sequence[float], t2: Sequence[float]) -> list[Action]:
    """On each link: CX both ways, XCX, and H and then CX from the end farther from the data.

    H alone is left out. It costs almost nothing and gains nothing by itself, so a learner that
    has it wanders among the many states that it leads to, and rarely finds a code.
    """
    cx, spread, xcx = QuantumCircuit(2), QuantumCircuit(2), QuantumCircuit(2)
    cx.cx(0, 1)
    # From a control in 0, this copies the target's value along X, as CX does its control's along Z.
    spread.h(0)
    spread.cx(0, 1)
    # This copies an X parity onto an ancilla that stays along Z, where dephasing cannot reach it.
    xcx.compose(spread, inplace=True)
    xcx.h(0)

    noisy = partial(_with_gate_error, gates, t1, t2)
    routes, actions = _routes(gates.device), []
    for a, b in gates.device.links:
        actions += [noisy(cx, (a, b)), noisy(cx, (b, a)), noisy(xcx, (a, b), f"XCX {a},{b}")]
        actions.append(noisy(spread, (a, b) if len(routes[a]) > len(routes[b]) else (b, a)))
    return actions


def moves(
    gates: NativeGates, t1: Sequence[float], t2: Sequence[float]
) -> tuple[list[Action], list[Action]]:
    """The way out to each much better neighbour of the data qubit, and the way home, in one action.

    A poor qubit does most of its harm in the gaps between gates, and these leave none. They also
    turn the state, in pulses that run beside the others, so that dephasing on the way out, on the
    neighbour and on the way home falls on three different axes, which lifts the worst case.
    """
    out, home = QuantumCircuit(2), QuantumCircuit(2)
    out.cx(0, 1)
    out.cx(1, 0)
    out.h(1)
    home.sxdg(1)
    home.cx(1, 0)
    home.cx(0, 1)
    # This cancels the last pulse of the CX, and leaves the neighbour along X.
    home.h(1)

    lifetimes, noisy = np.minimum(t1, t2), partial(_with_gate_error, gates, t1, t2)
    neighbours = [b for a, b in gates.device.links if a == 0]
    better = [k for k in neighbours if lifetimes[k] > _WORTH_A_MOVE * lifetimes[0]]
    return (
        [noisy(out, (0, k), f"move 0→{k}") for k in better],
        [noisy(home, (0, k), f"move {k}→0") for k in better],
    )


def measurements(device: Device, positions: Sequence[int], *, named: bool) -> list[Action]:
    """Each of ``positions`` alone, and then several at once.

    Those at once are a repetition code's ancillas: every other qubit from the data outwards that
    has two neighbours to compare. If the user ``named`` the positions, all at once come last.
    """
    routes, ends = _routes(device), [qubit for link in device.links for qubit in link]
    ancillas = [k for k in positions if len(routes[k]) % 2 and ends.count(k) > 1]
    sets = [[k] for k in positions] + [ancillas] + [list(positions)] * named
    actions = []
    for qubits in dict.fromkeys(tuple(sorted(chosen)) for chosen in sets):
        if 1 <= len(qubits) <= MAX_ACTION_MEASUREMENTS:
            circuit = QuantumCircuit(len(qubits), len(qubits))
            circuit.measure(circuit.qubits, circuit.clbits)
            actions.append(Action(circuit, qubits))
    return actions


def rests(device: Device, t1: Sequence[float], t2: Sequence[float]) -> list[Action]:
    """Waits in which the qubits on the way to a better one get no echo.

    A state that has moved needs them to be in 0 on its way home, and an echo would hold them in 1,
    where they decay, for half of the time. T2 says nothing of a wait without an echo, so the model
    lets a resting qubit keep no phase at all.
    """
    routes, lifetimes = _routes(device), np.minimum(t1, t2)
    better = [k for k, way in enumerate(routes) if way and lifetimes[k] > lifetimes[way].max()]
    better.sort(key=lambda k: -lifetimes[k])
    actions = []
    for way in dict.fromkeys(tuple(sorted(routes[k])) for k in better[:_MOST_RESTS]):
        dephasing = SuperOp(np.diag(np.eye(2 ** len(way)).ravel()))
        label = f"rest {','.join(map(str, way))}"
        actions.append(Action(QuantumCircuit(len(way)), way, error=dephasing, label=label))
    return actions


def _with_gate_error(
    gates: NativeGates,
    t1: Sequence[float],
    t2: Sequence[float],
    circuit: QuantumCircuit,
    qubits: Sequence[int],
    label: str | None = None,
) -> Action:
    native = gates.translate(Action(circuit, qubits).operations)
    return Action(circuit, qubits, error=gate_error(gates, native, qubits, t1, t2), label=label)


def _routes(device: Device) -> list[list[int]]:
    """For each qubit, those that come before it on a shortest way from the data qubit."""
    linked = np.zeros((len(device.qubits),) * 2)
    for link in device.links:
        linked[link] = 1
    distances, previous = shortest_path(linked, directed=False, indices=0, return_predecessors=True)
    routes: list[list[int]] = [[] for _ in device.qubits]
    for qubit in np.argsort(distances)[1:]:
        routes[qubit] = [*routes[previous[qubit]], int(previous[qubit])]
    return routes
