"""Problems with more than two levels, and a QuTiP simulation that a stepper drives."""

import copy

import numpy as np
import qutip
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate

from qiskit_rlqec import Action, Noise, Problem

AXES = [p.eigenstates()[1] for p in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())]


def on(dims, k, operator):
    """An operator of subsystem k, or of its two lowest levels, on all of ``dims``."""
    matrix = np.eye(dims[k], dtype=complex)
    matrix[: operator.shape[0], : operator.shape[0]] = operator.full()
    return qutip.tensor(
        [qutip.Qobj(matrix) if j == k else qutip.qeye(d) for j, d in enumerate(dims)]
    )


def driven_fidelity(policy, dims, step, branches, *, steps=None):
    """The average fidelity over every history of outcomes, with QuTiP's operators alone.

    ``step`` is the superoperator of a step's noise, and ``branches(action)`` those of the action's
    reported outcomes.
    """
    data = policy.problem.data_qubit
    kets = [
        qutip.tensor(
            [
                qutip.Qobj(np.pad(ket.full(), ((0, d - 2), (0, 0))))
                if k == data
                else qutip.basis(d)
                for k, d in enumerate(dims)
            ]
        )
        for axis in AXES
        for ket in axis
    ]
    paulis = {"X": qutip.sigmax(), "Y": qutip.sigmay(), "Z": qutip.sigmaz()}
    start = np.hstack([qutip.operator_to_vector(ket.proj()).full() for ket in kets])
    pending, final, known = [(policy.stepper(steps=steps), start)], 0, {}
    while pending:
        stepper, states = pending.pop()
        if stepper.done:
            final = final + states
            continue
        if (action := stepper.action) not in known:
            known[action] = [(step * each).full() for each in branches(action)]
        for outcome, matrix in enumerate(known[action]):
            ahead, after = copy.copy(stepper), matrix @ states
            fix = ahead.observe(outcome)
            gates = [(data, qutip.gates.rz(fix.angle))] * bool(fix.angle)
            gates += [(k, paulis[letter]) for k, letter in fix.paulis.items()]
            gates += [] if fix.rotation is None else [(data, qutip.Qobj(fix.rotation))]
            for k, gate in gates:
                after = qutip.to_super(on(dims, k, gate)).full() @ after
            if np.abs(after).max() > 1e-13:
                pending.append((ahead, after))
    total, side = 0, int(np.prod(dims))
    for column, ket in zip(final.T, (ket for axis in AXES for ket in axis), strict=True):
        state = qutip.Qobj(column.reshape(side, side).T, dims=[list(dims)] * 2).ptrace(data).full()
        total += (ket.full().conj().T @ state[:2, :2] @ ket.full()).item() + state[
            2:, 2:
        ].trace() / 2
    return total.real / 6


def leaky_transmons(dims=(2, 2, 2, 3), *, leak=0.003, t_dec=1200, steps=200):
    """Bit flips. Only the last subsystem is measured, and it is a transmon of three levels.

    A CX onto it leaks its level 1 into level 2 with the chance ``leak``. There it ignores gates and
    reads as 1, until the action "reset leakage" brings it back to level 1.
    """
    ancilla, angle = len(dims) - 1, np.arcsin(np.sqrt(leak))
    flip = qutip.projection(3, 0, 1) + qutip.projection(3, 1, 0)
    jumps = [on(dims, k, qutip.sigmax() if d == 2 else flip) for k, d in enumerate(dims)]
    noise = Noise(c_ops=[jump / np.sqrt(t_dec) for jump in jumps])
    stay = qutip.qdiags([1, np.cos(angle), 1], 0)
    leakage = [qutip.qeye(2) & k for k in (stay, np.sin(angle) * qutip.projection(3, 2, 1))]
    lower = [qutip.qdiags([1, 1, 0], 0), qutip.projection(3, 1, 2)]
    data = range(ancilla)
    actions = [Action(CXGate(), (a, b)) for a in data for b in data if a != b]
    actions += [Action(CXGate(), (k, ancilla), error=leakage) for k in data]
    actions += [Action(Measure(), ancilla), Action([lower], ancilla, label="reset leakage")]
    return Problem(noise, actions, steps=steps)
