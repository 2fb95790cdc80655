"""The exact step of qubits and hidden variables together.

With one operator ρ_s for each hidden value s, and jump rates r,

    dρ_s/dt = L ρ_s - i [H_s, ρ_s] + Σ_u (r_us ρ_u - r_su ρ_s).

The exponential of that generator holds every history of jumps within the step. Parts of L that
commute with the detunings, as decay and dephasing do, stay separate channels.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import qutip
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .. import paulis
from ..channels import Channel
from ..lindblad import Term, exponential
from .variables import HiddenVariable, count_values

# The entries of one joint step that are not zero.
MAX_JOINT_ENTRIES = 2**23
# As for a Lindbladian: past this, rounding spoils the exponential.
_LARGEST_EXPONENT = 1e6
# The generator of RZ on the Pauli components I, X, Y, Z.
_TURN = np.array([[0.0, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])


@dataclass(frozen=True, eq=False)
class HiddenChannel:
    """One step of some hidden variables, and of the qubits that they detune.

    Attributes:
        variables: Indices into ``noise.hidden``. In a joint value the first varies the slowest.
        qubits: As in a :class:`Channel`.
        ptm: A sparse transfer matrix whose index is (joint value) 4^k + (Pauli string).
    """

    variables: tuple[int, ...]
    qubits: tuple[int, ...]
    ptm: sparse.csr_array

    @property
    def num_values(self) -> int:
        """The number of joint values of ``variables``."""
        return self.ptm.shape[0] // 4 ** len(self.qubits)

    def between(self, before: int, after: int) -> Channel:
        """What the qubits undergo as the value goes from ``before`` to ``after``.

        The map is completely positive, and multiplies every trace by the chance of that change,
        which is its ``ptm[0, 0]``.
        """
        side = 4 ** len(self.qubits)
        rows, columns = (slice(side * value, side * (value + 1)) for value in (after, before))
        return Channel(self.qubits, self.ptm[rows, columns].toarray())


class JointStep(NamedTuple):
    """All the noise of one step: first ``channels`` in order, then ``hidden`` in any order.

    Each hidden variable is in exactly one of ``hidden``.
    """

    channels: tuple[Channel, ...]
    hidden: tuple[HiddenChannel, ...]


def evolve(
    groups: Sequence[Sequence[Term]], variables: Sequence[HiddenVariable], duration: float
) -> tuple[list[int], tuple[HiddenChannel, ...]]:
    """The commuting ``groups`` that the variables leave alone, and the step of all the rest."""
    count = len(variables)
    for variable in variables:
        largest = duration * float(max(np.abs(variable.detunings).max(), variable.rates.max()))
        if largest > _LARGEST_EXPONENT:
            raise ValueError(
                f"the slow noise is too strong or too fast for a step of {duration:g}: a detuning "
                f"or rate times the duration is {largest:.3g}. Check the units, and dt"
            )
    linked = np.zeros((count + len(groups),) * 2, dtype=bool)
    for index, group in enumerate(groups):
        qubits = _support(group, [])
        generator = _lindbladian(group, qubits, duration)
        linked[count + index, :count] = [not _commutes(generator, qubits, v) for v in variables]
    labels = connected_components(linked, directed=False)[1]
    channels = []
    for label in dict.fromkeys(labels[:count].tolist()):
        members = np.flatnonzero(labels[:count] == label).tolist()
        joined = [variables[member] for member in members]
        coupled = np.flatnonzero(labels[count:] == label).tolist()
        terms = [term for k in coupled for term in groups[k]]
        qubits = _support(terms, joined)
        generator = sparse.kron(
            sparse.eye_array(count_values(joined)), _lindbladian(terms, qubits, duration)
        ) + duration * _hidden_generator(joined, qubits)
        ptm = exponential(generator, limit=MAX_JOINT_ENTRIES)
        channels.append(HiddenChannel(tuple(members), tuple(qubits), ptm))
    return np.flatnonzero(~linked[count:].any(axis=1)).tolist(), tuple(channels)


def embed(channel: Channel, num_qubits: int) -> sparse.csr_array:
    """A local channel on the 4^n Pauli components of the whole register."""
    local = paulis.spread(np.arange(len(channel.ptm)), channel.qubits)
    return repeated(channel.ptm, local, _other_strings(channel.qubits, num_qubits))


def placement(
    channel: HiddenChannel, variables: Sequence[HiddenVariable], num_qubits: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where a hidden channel acts among all ``variables`` and qubits: places, and offsets.

    There the index is (joint value) 4^n + (string). For each offset, the channel acts on the
    indices places + offset.
    """
    levels = [variable.levels for variable in variables]
    starts = 4**num_qubits * np.arange(math.prod(levels)).reshape(levels)
    starts = np.moveaxis(starts, channel.variables, range(len(channel.variables)))
    starts = starts.reshape(channel.num_values, -1)
    strings = paulis.spread(np.arange(4 ** len(channel.qubits)), channel.qubits)
    local = np.add.outer(starts[:, 0], strings)
    rest = np.add.outer(starts[0], _other_strings(channel.qubits, num_qubits))
    return local.ravel(), rest.ravel()


def _other_strings(qubits: Sequence[int], num_qubits: int) -> np.ndarray:
    others = [qubit for qubit in range(num_qubits) if qubit not in qubits]
    return paulis.spread(np.arange(4 ** len(others)), others)


def repeated(
    matrix: np.ndarray | sparse.csr_array, places: np.ndarray, offsets: np.ndarray
) -> sparse.csr_array:
    """A copy of ``matrix`` on the indices ``places`` + offset, for each of ``offsets``."""
    entries = sparse.coo_array(matrix)
    indices = tuple(np.add.outer(places[k], offsets).ravel() for k in (entries.row, entries.col))
    side = len(places) * len(offsets)
    return sparse.csr_array((np.repeat(entries.data, len(offsets)), indices), shape=(side, side))


def _support(terms: Sequence[Term], variables: Sequence[HiddenVariable]) -> list[int]:
    supports = [term.qubits for term in terms] + [variable.qubits for variable in variables]
    return sorted({qubit for support in supports for qubit in support})


def _lindbladian(terms: Sequence[Term], qubits: list[int], duration: float) -> sparse.csr_array:
    """``duration`` times the generator of ``terms``, on the Pauli components of ``qubits``."""
    total = sparse.csr_array((4 ** len(qubits),) * 2)
    for term in terms:
        # At unit size, since QuTiP and the change of basis drop small entries.
        size = np.abs(term.matrix).max()
        if size == 0:
            continue
        operator = qutip.Qobj(term.matrix / size, dims=[[2] * len(term.qubits)] * 2)
        local = qutip.lindblad_dissipator(operator) if term.is_jump else qutip.liouvillian(operator)
        unit = Channel.from_qutip(local, [qubits.index(qubit) for qubit in term.qubits])
        total += duration * size ** (1 + term.is_jump) * embed(unit, len(qubits))
    return total


def _turning(detunings: np.ndarray) -> sparse.csr_array:
    """The generator of Σ_k ``detunings[k]`` Z_k / 2."""
    turns = (d * embed(Channel((k,), _TURN), len(detunings)) for k, d in enumerate(detunings) if d)
    return sum(turns, sparse.csr_array((4 ** len(detunings),) * 2))


def _commutes(generator: sparse.csr_array, qubits: list[int], variable: HiddenVariable) -> bool:
    rows = variable.detunings[:, qubits]
    rows = rows[rows.any(axis=1)]
    # Levels that differ only by a factor commute with the same things.
    for row in np.unique(rows / np.abs(rows).max(axis=1, keepdims=True, initial=0), axis=0):
        turning = _turning(row)
        if abs(generator @ turning - turning @ generator).max() > 1e-14 * abs(generator).max():
            return False
    return True


def _hidden_generator(variables: Sequence[HiddenVariable], qubits: list[int]) -> sparse.csr_array:
    """The detunings and jumps of ``variables``, on their joint values and ``qubits``."""
    count = len(qubits)
    total = sparse.csr_array((count_values(variables) * 4**count,) * 2)
    for index, variable in enumerate(variables):
        jumps = variable.rates.T - np.diag(variable.rates.sum(axis=1))
        own = sparse.kron(jumps, sparse.eye_array(4**count), format="csr")
        for position, qubit in enumerate(qubits):
            turn = embed(Channel((position,), _TURN), count)
            own += sparse.kron(sparse.diags_array(variable.detunings[:, qubit]), turn, format="csr")
        part = HiddenChannel((index,), tuple(range(count)), own)
        total += repeated(own, *placement(part, variables, count))
    return total
