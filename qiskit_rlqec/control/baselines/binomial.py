"""The smallest binomial code, (|0⟩ + |4⟩) / √2 and |2⟩ (Michael et al., Phys. Rev. X 6, 031006)."""

from __future__ import annotations

from functools import cache

import numpy as np

from ... import monitoring
from ...problem.problem import Problem
from ...simulation import bloch
from ...simulation.dense.matrices import MatrixModel
from ..offering import unitaries_on_data
from ..recovery.tuned import tuned_program
from ..scoring.exact import channel
from ..subspace_codes import Cycle, first_period, keeping
from .baseline import Baseline, DoesNotFit, Kind, scored


def binomial(problem: Problem) -> Baseline:
    """Parity checks, at the period and with the number between pulses that keep it best.

    Each pulse maps its branch back by a polar decomposition, so it also undoes what the Hamiltonian
    and the absence of a jump have done.
    """
    data, levels = problem.data_qubit, problem.dims[problem.data_qubit]
    pulses = [k for k in unitaries_on_data(problem) if problem.actions[k].qubits == (data,)]
    if levels < 5 or not pulses or len(problem.slots) > 1:
        raise DoesNotFit(
            "the binomial code needs the state in an oscillator of 5 levels or more, the action "
            "AnyUnitary() on that alone, and no slots"
        )
    model, code = MatrixModel(problem), np.zeros((levels, 2))
    code[[0, 4], 0], code[2, 1] = np.sqrt(0.5), 1
    check = next((k for k in range(len(problem.actions)) if _reads_parity(model, k)), None)
    if check is None:
        raise DoesNotFit("the binomial code needs an action that measures the oscillator's parity")

    @cache
    def fidelity(cycle: Cycle) -> float:
        monitoring.raise_if_stopped()
        program = tuned_program(problem, keeping(model, cycle, code), problem.steps)
        return bloch.average_fidelity(channel(problem, program))

    best = Cycle(pulses[0], check, first_period(model), 4).fitted(problem)
    for factor in (2, 1.2):
        while (better := max([best, *best.neighbours(problem, factor)], key=fidelity)) != best:
            best = better
    name = f"binomial code, checked every {best.period} steps, renewed after {best.rounds} checks"
    return scored(problem, Kind.CODE, name, keeping(model, best, code))


def _reads_parity(model: MatrixModel, action: int) -> bool:
    """Whether the likeliest outcome is one for 0, 2 and 4 photons, and another for 1 and 3."""
    photons, others = model.indices([model.problem.data_qubit])
    states = np.flatnonzero((others == 0) & (photons < 5))
    fock = np.eye(model.side)[states, None, :] * np.eye(model.side)[states, :, None]
    fock = np.repeat(fock[:, None], model.start.shape[1], axis=1)
    chances = [np.einsum("nhaa->n", model.apply(m, fock)).real for m in model.outcomes(action)]
    read = np.argmax(chances, axis=0)
    return bool(read[0] != read[1] and (read[2:] == read[:-2]).all())
