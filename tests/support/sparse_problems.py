"""The actions and errors of ``scenarios.circuit_noise``, on some links only."""

from itertools import pairwise

from qiskit.quantum_info import PTM

from qiskit_rlqec import Action, Problem, scenarios
from qiskit_rlqec.problem.actions import Collapse

LINE = list(pairwise(range(5)))
RING = [*pairwise(range(7)), (6, 0)]
# Two rows of four.
GRID = [*pairwise(range(4)), *pairwise(range(4, 8)), *((q, q + 4) for q in range(4))]


def sparse_problem(num_qubits, links, *, measured=None, noise=None, steps=20_000, **options):
    """Only the qubits ``measured`` can be measured or reset; by default all can."""
    whole = scenarios.circuit_noise(num_qubits, gate_error=1e-4)
    pairs, measured = {frozenset(link) for link in links}, measured or range(num_qubits)

    def is_offered(action):
        if isinstance(action.stages[0], Collapse):
            return action.qubits[0] in measured
        return len(action.qubits) == 1 or frozenset(action.qubits) in pairs

    actions = list(filter(is_offered, whole.actions[1:]))
    return Problem(noise or whole.noise, actions, steps=steps, readout_error=1e-4, **options)


def slowed(problem):
    """Its actions, of which those on two qubits take 3 steps, and measurements and resets 20."""
    actions = []
    for action in problem.actions[1:]:
        (gate, qubits), collapses = action.operations[0], isinstance(action.stages[0], Collapse)
        error = PTM(action.errors[0].ptm) if action.errors else None
        duration = 20 if collapses else 2 * len(qubits) - 1
        actions.append(Action(gate, qubits, error=error, duration=duration))
    return actions
