"""Problems with more than two levels, and a QuTiP simulation that a stepper drives."""

import copy

import numpy as np
import qutip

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
