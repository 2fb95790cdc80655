"""The dense engine's maps, on density matrices with the user's own dims.

A gate is then two small products, where on Pauli components it is one of side 4^n, and the levels
of the padding cost nothing. Gates are fitted and tuned in this form. A belief is an array of shape
(4, hidden values, side, side), which holds ρ_0, δρ_x, δρ_y and δρ_z.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import matrix_power

from ...problem import levels, paulis
from ...problem.caching import kept
from ...problem.channels import PAULIS, Channel, pauli_matrices
from ...problem.parts import Stage
from ...problem.problem import IDLE, Problem
from ...problem.slow.steps import repeated
from ...problem.slow.variables import initial_chances
from . import operators

# Entries below this are what the change of basis leaves of a zero.
_ROUNDING = 1e-14


class MatrixModel:
    """Sparse matrices that act on each flattened operator of a belief, built on demand.

    Attributes:
        start: The belief at the start.
        observables: (4, side, side) the identity, and X, Y and Z on the data's two lowest levels.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.side = problem, math.prod(problem.dims)
        chances, count = initial_chances(problem.noise.hidden), problem.num_qubits
        self._shape = 4, len(chances), self.side, self.side
        states = levels.basis_states(problem.dims)
        basis = pauli_matrices(count)[:, (states[:, None] * 2**count + states).ravel()]
        self._values = sparse.eye_array(len(chances))
        self._to_paulis = sparse.kron(self._values, basis.conj().astype(complex), "csr")
        self._from_paulis = sparse.csr_array(self._to_paulis.conj().T / 2**count)
        data = problem.data_qubit
        lowest = [levels.extended(p, [2], [problem.dims[data]]) for p in PAULIS]
        self.observables = self.embedded(np.array(lowest), [data])
        ground = self.indices([data])[1] == 0
        self.start = (self.observables * ground / 2)[:, None] * chances[:, None, None]
        self.observables[0] = np.eye(self.side)

    def indices(self, subsystems: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """For each basis state, that of ``subsystems`` and that of the others."""
        return levels.indices(self.problem.dims, tuple(subsystems))

    def embedded(self, matrices: np.ndarray, subsystems: Sequence[int]) -> np.ndarray:
        """Operators on ``subsystems`` as operators on all."""
        return levels.embedded(matrices, self.problem.dims, subsystems)

    def reduced(self, matrices: np.ndarray, subsystems: Sequence[int]) -> np.ndarray:
        """The partial trace over all but ``subsystems``."""
        own, others = self.indices(subsystems)
        order, side = np.lexsort((others, own)), own.max() + 1
        shape = *matrices.shape[:-2], *(side, self.side // side) * 2
        return np.einsum("...ikjk->...ij", matrices[..., order[:, None], order].reshape(shape))

    def beliefs(self, vectors: np.ndarray) -> np.ndarray:
        """The engine's vectors as beliefs."""
        flat = vectors.swapaxes(1, 2).reshape(-1, vectors.shape[1])
        return (flat @ self._from_paulis.T).reshape(-1, *self._shape)

    def bloch_maps(self, beliefs: np.ndarray) -> np.ndarray:
        """(batch, 3, 4) as the engine's."""
        return np.einsum("iab,njhba->nij", self.observables[1:], beliefs).real

    def apply(self, matrix: sparse.csr_array, beliefs: np.ndarray) -> np.ndarray:
        """One of this model's matrices on any number of beliefs."""
        return (beliefs.reshape(-1, matrix.shape[1]) @ matrix.T).reshape(beliefs.shape)

    def branches(self, stages: Sequence[Stage]) -> list[sparse.csr_array]:
        """The map of each true outcome of some stages of an action."""
        return list(map(self._converted, operators.branches(stages, self.problem.num_qubits)))

    @kept
    def outcomes(self, action: int) -> list[sparse.csr_array]:
        """The map of each reported outcome of an action, with its error."""
        return list(map(self._converted, operators.outcome_operators(self.problem, action)))

    @kept
    def noise(self, slot: int, steps: int, action: int = IDLE) -> sparse.csr_array:
        """The noise of ``steps`` steps from ``slot`` on, of which the first has ``action``."""
        count = len(self.problem.slots)
        if count == 1 and not self.problem.device:
            return _tidy(matrix_power(self._step(0, IDLE), steps))
        later = (self._step((slot + k) % count, IDLE) for k in range(1, steps))
        return reduce(lambda so_far, step: _tidy(step @ so_far), later, self._step(slot, action))

    @kept
    def _step(self, slot: int, action: int) -> sparse.csr_array:
        total = sparse.eye_array(self._to_paulis.shape[1], dtype=complex, format="csr")
        for factor in operators.step_factors(self.problem.step_noise(slot, action), self.problem):
            total = _tidy(self._from_paulis @ repeated(*factor) @ self._to_paulis) @ total
        return total

    def pauli(self, string: int) -> sparse.csr_array:
        """A correction's Pauli string, with the errors of its pulses."""
        gates = []
        for letter, qubit in paulis.unpack(string):
            signs = paulis.commutation_signs(np.arange(4), paulis.LETTERS.index(letter))
            error = self.problem.pulse_error[qubit] * (letter != "Z")
            gates.append(Channel((qubit,), np.diag(signs)).depolarized(error))
        return self.branches(gates)[0]

    def _converted(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return _tidy(self._from_paulis @ sparse.kron(self._values, matrix, "csr") @ self._to_paulis)


def _tidy(matrix: sparse.sparray) -> sparse.csr_array:
    result = sparse.csr_array(matrix, copy=True)
    result.data[np.abs(result.data) < _ROUNDING] = 0
    result.eliminate_zeros()
    return result


def nearest_unitaries(matrices: np.ndarray) -> np.ndarray:
    """The unitary factor of each polar decomposition: the U with the largest Re tr(U† M)."""
    left, _, right = np.linalg.svd(matrices)
    return left @ right
