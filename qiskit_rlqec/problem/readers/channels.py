"""A user's channel from QuTiP, Qiskit or Aer: checked, and repaired if it is only rounded."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Choi, Kraus, Operator, PauliLindbladMap, SuperOp
from qiskit.quantum_info.operators.channel.quantum_channel import QuantumChannel

from .. import checks, levels, paulis
from ..channels import TOLERANCE, Channel
from ..kraus import KrausMap
from ..levels import Dims
from ..limits import MAX_CHANNEL_QUBITS, MAX_CLIFFORD_QUBITS
from . import subsystems
from .foreign import described, say_which_order

# The largest violation that is put down to a solver's tolerances or to typed digits.
REPAIRABLE = 1e-4
# Up to here it is no more than a rounding to six digits.
_SIX_DIGITS = 5e-6


def read_step_noise(name: str, channel: Any, dims: Dims | None) -> tuple[Dims, tuple[Channel, ...]]:
    """The subsystems of a user's channel, and local channels whose product it is."""
    stated = stated_dims(name, channel)
    if stated and subsystems.is_flat(stated) and not dims and stated[0] <= 2**MAX_CHANNEL_QUBITS:
        changes = _choi(name, channel, stated).diagonal().real.reshape(stated * 2).T
        # One photon is lost from level n at n times the rate, if that level was not left before.
        dims = subsystems.resolve_flat(name, stated[0], [], changes / changes.diagonal().clip(1e-9))
    dims = dims or (stated and subsystems.as_qubits(stated))
    if stated and dims and not subsystems.fits(stated, dims):
        raise ValueError(f"{name} has the dims {list(stated)}, but dims is {list(dims)}")
    if stated and dims and levels.has_levels(dims):
        return dims, _read_level_channel(name, channel, dims).channels(dims, range(len(dims)))
    size, parts = _read_qubit_noise(name, channel)
    if dims not in (None, (2,) * size):
        raise ValueError(f"{name} acts on {size} qubits, but dims is {list(dims or ())}")
    return (2,) * size, parts


def read_error(name: str, channel: Any, count: int) -> Channel | KrausMap:
    """The error of an action on ``count`` subsystems; if it is on qubits, on 0, 1, ..."""
    stated = stated_dims(name, channel)
    if stated and levels.has_levels(stated if count == 1 else subsystems.as_qubits(stated)):
        return _read_level_channel(name, channel, stated)
    return read_channel(name, channel)


def stated_dims(name: str, channel: Any) -> Dims | None:
    """The dims of a QuTiP channel, or of a Qiskit one that is not on qubits; otherwise None."""
    first = channel[0] if isinstance(channel, list | tuple) and channel else channel
    if isinstance(first, qutip.Qobj) and (first.isoper or first.issuper):
        return subsystems.dims_of(name, qutip.to_super(first) if first.issuper else first)
    if isinstance(channel, QuantumChannel) and channel.input_dims() == channel.output_dims():
        dims = tuple(map(int, channel.input_dims()))
        return dims if levels.has_levels(dims) else None
    return None


def _read_level_channel(name: str, channel: Any, dims: Dims) -> KrausMap:
    choi = _choi(name, channel, subsystems.read_dims(f"the dims of {name}", dims))
    violation = _violation(name, choi)
    if violation > _SIX_DIGITS:
        checks.warn(f"{name} was unphysical by {violation:.3g} and has been repaired")
    return KrausMap.from_choi(dims, _physical(choi) if violation > 1e-13 else choi)


def _choi(name: str, channel: Any, dims: Dims) -> np.ndarray:
    """The Choi matrix, in Qiskit's layout but with the subsystems in QuTiP's order."""
    if isinstance(channel, qutip.Qobj) and channel.issuper:
        matrix = qutip.to_super(channel).full()
    elif operators := _kraus_list(name, channel):
        matrix = SuperOp(Kraus(list(kraus_matrices(name, operators, dims)))).data
    else:
        try:
            superoperator = SuperOp(channel)
        except (QiskitError, TypeError):
            raise _no_channel(name, channel, ". Qiskit cannot make a SuperOp of it") from None
        matrix = levels.reordered(superoperator.data, stated_dims(name, channel) or dims)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
    return Choi(SuperOp(matrix)).data


def _kraus_list(name: str, channel: Any) -> list[Any]:
    """The Kraus operators, if the channel comes as a list of them; otherwise none."""
    if isinstance(channel, qutip.Qobj) or getattr(channel, "shape", None) == (2, 2):
        # A unitary, as ``propagator`` gives without collapse operators.
        return [channel]
    if not isinstance(channel, list | tuple | np.ndarray):
        return []
    if not (operators := checks.items(name, channel, "Kraus operators")):
        raise ValueError(f"{name} must hold Kraus operators, at least one and all of one size")
    return operators


def kraus_matrices(name: str, operators: Sequence[Any], dims: Dims) -> np.ndarray:
    """(operators, side, side) in QuTiP's order, of Kraus operators that must have these dims."""
    matrices = []
    for index, given in enumerate(operators):
        operator = kraus_operator(name, given)
        if not subsystems.fits(subsystems.dims_of(f"{name}[{index}]", operator), dims):
            raise ValueError(f"{name} must hold Kraus operators, at least one and all of one size")
        matrices.append(operator.full())
    return np.array(matrices)


def kraus_operator(name: str, value: Any) -> qutip.Qobj:
    """An entry of the list ``name``, from the order of its own library; if bare, on one qubit."""
    if isinstance(value, Operator):
        dims = [list(value.output_dims()), list(value.input_dims())]
        # Qiskit cannot reverse an operator between unequal spaces, which is refused later.
        return qutip.Qobj((value.reverse_qargs() if dims[0] == dims[1] else value).data, dims=dims)
    if isinstance(value, qutip.Qobj):
        if value.issuper:
            raise TypeError(f"{name} must be the superoperator of one step, not a list of them")
        if not value.isoper:
            raise TypeError(f"{name} must list Kraus operators, got a QuTiP {value.type}")
        return value
    try:
        matrix = np.array(value, dtype=complex)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must list Kraus operators, got {described(value)}") from None
    if matrix.shape != (2, 2):
        advice = say_which_order("Kraus([...]) or SuperOp(...)", "[qutip.Qobj(k), ...]")
        raise TypeError(f"{name} must be a QuTiP superoperator or a Qiskit channel: {advice}")
    return qutip.Qobj(matrix)


def _read_qubit_noise(name: str, channel: Any) -> tuple[int, tuple[Channel, ...]]:
    if (model := _pauli_lindblad(channel)) is not None:
        size = checks.integer(
            f"the number of qubits of {name}", model.num_qubits, limit=MAX_CLIFFORD_QUBITS
        )
        strings, rates = _generators(name, model)
        supports = (strings | strings >> 1) & paulis.LOW_BITS
        parts = []
        for support in np.unique(supports[(supports > 0) & (rates > 0)]):
            qubits = tuple(qubit for _, qubit in paulis.unpack(support))
            chosen = supports == support
            parts.append(_pauli_channel(name, strings[chosen], rates[chosen], qubits))
        return size, tuple(parts)
    whole = read_channel(name, channel)
    return len(whole.qubits), whole.factors()


def read_channel(name: str, channel: Any) -> Channel:
    """Check a user's channel, and put it on qubits 0, 1, ..."""
    qubits = tuple(range(_count_qubits(name, *_dimensions(name, channel))))
    if (model := _pauli_lindblad(channel)) is not None:
        return _pauli_channel(name, *_generators(name, model), qubits)
    dims = (2,) * len(qubits)
    choi = levels.reordered(_choi(name, channel, dims), dims)
    violation = _violation(name, choi)
    result = Channel.from_qiskit(Choi(_physical(choi) if violation > TOLERANCE else choi), qubits)
    if violation > TOLERANCE:
        # Zeros stay exact, so that Pauli noise still runs on the Clifford engine.
        result.ptm[np.abs(result.ptm) < 1e-12] = 0
        # A unitary keeps the length of every Pauli component; noise is what shortens one.
        strength = 1 - np.linalg.svd(result.ptm[1:, 1:], compute_uv=False)[-1]
        if violation > max(_SIX_DIGITS, strength / 10):
            checks.warn(
                f"{name} was unphysical by {violation:.3g} and has been repaired, but its noise is "
                f"only {max(strength, 0):.3g}: is a Kraus operator missing, or are digits?"
            )
    result.ptm[0] = np.arange(len(choi)) == 0
    return result


def _violation(name: str, choi: np.ndarray) -> float:
    """How far a map is from being a channel; raise ValueError if too far for a repair."""
    cure = (
        f"Up to {REPAIRABLE:g} would be repaired: give more digits, or tighten the solver's atol "
        "and rtol"
    )
    kept = _kept_trace(choi)
    if (lost := np.abs(kept - np.eye(len(kept))).max()) > REPAIRABLE:
        if np.abs(kept).max() < 1e-6:
            cure = "Is it a Liouvillian? Give it as Noise(H=...), or give (dt * L).expm()"
        elif lost > 100 * REPAIRABLE:
            cure = "Kraus operators need sum(k.dag() * k) = 1; collapse operators go in c_ops"
        raise ValueError(
            f"{name} must preserve the trace, but it changes it by up to {lost:.3g}. {cure}"
        )
    negative = max(np.abs(choi - choi.conj().T).max(), -np.linalg.eigvalsh(choi)[0])
    if negative > REPAIRABLE:
        raise ValueError(
            f"{name} must be completely positive, but its Choi matrix misses that by "
            f"{negative:.3g}. {cure}"
        )
    return float(max(lost, negative))


def _kept_trace(choi: np.ndarray) -> np.ndarray:
    """The partial trace over the output, which is the identity for a channel."""
    return np.einsum("iaja->ij", choi.reshape((math.isqrt(len(choi)),) * 4))


def _physical(choi: np.ndarray) -> np.ndarray:
    """Drop the Choi matrix's negative eigenvalues, then scale the input to preserve the trace."""
    values, vectors = np.linalg.eigh((choi + choi.conj().T) / 2)
    choi = (vectors * np.maximum(values, 0)) @ vectors.conj().T
    values, vectors = np.linalg.eigh(_kept_trace(choi))
    scale = np.kron((vectors / np.sqrt(values)) @ vectors.conj().T, np.eye(len(values)))
    return scale @ choi @ scale


def _pauli_lindblad(channel: Any) -> PauliLindbladMap | None:
    """A sparse Pauli-Lindblad model of Qiskit's, the runtime's or Aer's; otherwise None."""
    if isinstance(channel, PauliLindbladMap):
        return channel
    if not (hasattr(channel, "generators") and hasattr(channel, "rates")):
        return None
    if hasattr(channel, "to_quantumchannel") and channel.num_qubits <= MAX_CHANNEL_QUBITS:
        # Aer's converts itself, and saved problems hold the last bits of that result.
        return None
    labels = [label.lstrip("-i") for label in channel.generators.to_labels()]
    terms = list(zip(labels, channel.rates, strict=True))
    return PauliLindbladMap.from_list(terms, num_qubits=channel.num_qubits)


def _generators(name: str, model: PauliLindbladMap) -> tuple[np.ndarray, np.ndarray]:
    """The Pauli strings of a model, and their rates."""
    terms = model.to_sparse_list()
    strings = [paulis.pack(zip(letters, qubits, strict=True)) for letters, qubits, _ in terms]
    rates = [checks.non_negative(f"each rate of {name}", rate) for _, _, rate in terms]
    return np.array(strings, dtype=np.int64), np.array(rates)


def _pauli_channel(
    name: str, strings: np.ndarray, rates: np.ndarray, qubits: tuple[int, ...]
) -> Channel:
    """Each generator shrinks the components that anticommute with it by exp(-2 rate)."""
    _count_qubits(name, 2 ** len(qubits), 2 ** len(qubits))
    components = paulis.spread(np.arange(4 ** len(qubits)), qubits)
    signs = paulis.commutation_signs(components[:, None], strings)
    return Channel(qubits, np.diag(np.exp((signs - 1) @ rates)))


def _dimensions(name: str, channel: Any) -> tuple[int, ...]:
    """The sizes of a channel's input and output, found without building it."""
    if isinstance(channel, qutip.Qobj) and channel.issuper:
        return tuple(map(math.isqrt, channel.shape))
    if operators := _kraus_list(name, channel):
        return tuple(kraus_operator(name, operators[0]).shape)
    for attribute, way_in in [
        ("noise_instructions", "a whole NoiseModel goes to Problem.from_noise_model"),
        ("number_of_qubits", "a ReadoutError goes to Problem(..., readout_error=...)"),
        ("error", "give its attribute error, whose qubit k is its qubits[k]"),
    ]:
        if hasattr(channel, attribute):
            raise _no_channel(name, channel, f"; {way_in}")
    dimensions, count = getattr(channel, "dim", None), getattr(channel, "num_qubits", None)
    if dimensions is None and isinstance(count, int):
        dimensions = 2**count, 2**count
    if not isinstance(dimensions, tuple):
        raise _no_channel(name, channel)
    return dimensions


def _no_channel(name: str, value: Any, advice: str = "") -> TypeError:
    return TypeError(
        f"{name} must be a QuTiP superoperator or a Qiskit channel, got {described(value)}{advice}"
    )


def _count_qubits(name: str, inputs: int, outputs: int) -> int:
    if inputs != outputs or inputs < 2 or inputs & (inputs - 1):
        raise ValueError(
            f"{name} must map qubits to as many qubits, but its dimensions are "
            f"{inputs} and {outputs}"
        )
    if inputs > 2**MAX_CHANNEL_QUBITS:
        raise ValueError(
            f"{name} acts on {inputs.bit_length() - 1} qubits, above the limit of "
            f"{MAX_CHANNEL_QUBITS} for one channel; give local c_ops instead"
        )
    return inputs.bit_length() - 1
