"""Aer's ``NoiseModel`` as the noise, the actions' errors and the readout errors of a problem."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit.quantum_info import Kraus, Operator, SuperOp

from .. import checks
from ..actions import Action
from ..channels import Channel
from ..limits import MAX_CHANNEL_QUBITS, MAX_CLIFFORD_QUBITS
from ..noise import Noise
from ..slots import read_actions
from .channels import read_channel
from .foreign import described

_PROJECTORS = [SuperOp(Kraus([np.diag(diagonal)])) for diagonal in ([1.0, 0.0], [0.0, 1.0])]
_RESET = SuperOp(Kraus([np.array([[1.0, 0], [0, 0]]), np.array([[0, 1.0], [0, 0]])]))


def read_noise_model(model: Any, actions: Any, data_qubit: Any, qubits: Any) -> dict[str, Any]:
    """The arguments ``noise``, ``actions`` and ``readout_error`` of a problem."""
    if not hasattr(model, "noise_instructions"):
        hint = "; for a backend, see Problem.from_backend" if hasattr(model, "target") else ""
        raise TypeError(f"noise_model must be Aer's NoiseModel, got {described(model)}{hint}")
    given = read_actions(() if actions is None else actions)
    used = [checks.integer("data_qubit", data_qubit), *(q for a in given for q in a.qubits)]
    chosen = range(max(used) + 1) if qubits is None else checks.qubits("qubits", qubits)
    size = checks.integer("the number of qubits", len(chosen), limit=MAX_CLIFFORD_QUBITS)
    if max(used) >= size:
        raise ValueError(
            f"qubit {max(used)} is out of range: actions and data_qubit count from 0 to "
            f"{size - 1}, and qubit k is the model's qubits[k]"
        )
    reader = _Reader(model, chosen)
    idle = [reader.error("id", (qubit,)) for qubit in range(size)]
    noisy = [reader.noisy(action) for action in given]
    measured = {qubit for action in given for qubit in action.measured_qubits}
    readout = [reader.readout(qubit, is_measured=qubit in measured) for qubit in range(size)]

    notes = [] if any(idle) else ["it has no error on 'id', so waiting is free of noise"]
    notes += reader.notes
    if unused := reader.unused():
        exact = [a.label for a in noisy if a.error_channel is None and not a.measured_qubits]
        notes.append(
            f"its errors on {_listed(unused)} are left out, since no action has that instruction"
            + (f" (and {_listed(exact)} got no error)" if exact else "")
        )
    if qubits is None and (beyond := [str(q) for q in model.noise_qubits if q >= size]):
        notes.append(f"no action reaches its qubits {_listed(beyond)}, which are left out")
    if notes:
        checks.warn("The problem differs from noise_model: " + "; ".join(dict.fromkeys(notes)))
    channels = [channel for channel in idle if channel is not None and not channel.is_identity]
    noise = Noise.from_parts(size, fixed=channels)
    return {"noise": noise, "actions": noisy, "readout_error": readout}


class _Reader:
    """Looks errors up as Aer does, and remembers which were used and what was lost.

    It reads the model's private tables: the public ``to_dict`` drops the noise on delays.
    """

    def __init__(self, model: Any, qubits: Sequence[int]) -> None:
        self._model, self._qubits = model, qubits
        self._read: dict[tuple[str, tuple[int, ...] | None], Channel] = {}
        self.notes: list[str] = []
        if model._custom_noise_passes:
            self.notes.append(
                "its noise passes, such as the relaxation during 'delay', are left out"
            )
        for joint in model._local_readout_errors:
            if len(joint) > 1 and not set(joint).isdisjoint(qubits):
                self.notes.append(f"its joint readout error on qubits {joint} is left out")

    def error(self, name: str, qubits: tuple[int, ...]) -> Channel | None:
        """The error of an instruction on problem qubits. One for those qubits beats one for all."""
        place: tuple[int, ...] | None = tuple(self._qubits[qubit] for qubit in qubits)
        error = self._model._local_quantum_errors.get(name, {}).get(place)
        if error is None:
            place, error = None, self._model._default_quantum_errors.get(name)
        if error is None:
            return None
        what = f"noise_model's error on {name!r}"
        if error.num_qubits != len(qubits):
            raise ValueError(
                f"{what} acts on {error.num_qubits} qubits, but the instruction on {len(qubits)}"
            )
        if (name, place) not in self._read:
            self._read[name, place] = read_channel(what, error)
        return self._read[name, place].on(qubits)

    def unused(self) -> list[str]:
        """The instructions on the problem's qubits whose errors nothing has asked for."""
        found = [
            repr(n) for n in self._model._default_quantum_errors if (n, None) not in self._read
        ]
        asked = {name for name, _ in self._read}
        for name, errors in self._model._local_quantum_errors.items():
            for place in errors:
                if set(place) <= set(self._qubits) and (name, place) not in self._read:
                    found.append(f"{name!r} {list(place)}" if name in asked else repr(name))
        return list(dict.fromkeys(found))

    def readout(self, qubit: int, *, is_measured: bool) -> tuple[float, float]:
        """p(1|0) and p(0|1), with the flips of the error that Aer puts before a measurement."""
        model, confusion = self._model, np.eye(2)
        error = model._local_readout_errors.get(
            (self._qubits[qubit],), model._default_readout_error
        )
        if error is not None:
            confusion = np.asarray(error.probabilities)
        if is_measured and (before := self.error("measure", (qubit,))) is not None:
            z_after = before.ptm[3, 0] + before.ptm[3, 3] * np.array([1, -1])
            confusion = np.clip(np.array([1 + z_after, 1 - z_after]).T / 2, 0, 1) @ confusion
        return confusion[0, 1], confusion[1, 0]

    def noisy(self, action: Action) -> Action:
        """The action, with the errors of its instructions all moved to its end."""
        named = zip(action.instruction_names, action.given, strict=True)
        errors = [self.error(name, part.qubits) for name, part in named]
        if not any(errors):
            return action
        if (action.is_tunable and len(errors) > 1) or "kraus" in action.instruction_names:
            raise ValueError(
                f"noise_model has errors inside {action.label!r}, which cannot be moved past free "
                "parameters or Kraus operators; make each instruction an action of its own"
            )
        count = len(action.qubits)
        if count > MAX_CHANNEL_QUBITS:
            raise ValueError(
                f"{action.label!r} has errors and acts on {count} qubits, above the limit of "
                f"{MAX_CHANNEL_QUBITS} for one channel; split it into several actions"
            )
        total = SuperOp(np.eye(4**count))
        for index, error in enumerate(errors):
            instruction, qubits = action.operations[index]
            places = [action.qubits.index(qubit) for qubit in qubits]
            total, is_exact = _moved_past(total, instruction, places)
            if not is_exact:
                self.notes.append(
                    f"in {action.label!r}, errors before the {instruction.name} act as if they "
                    "came after it (separate actions would be exact)"
                )
            if error is not None:
                total = total.compose(error.to_qiskit(), places)
                if instruction.name == "measure" and not _counts_as_readout(error, action, index):
                    self.notes.append(
                        "its error on 'measure' comes before the measurement, and flips outcome "
                        "and qubit together, but here each flips on its own, as often"
                    )
        if action.error_channel is not None:
            total = total.compose(action.error_channel.to_qiskit())
        ptm = Channel.from_qiskit(total, action.qubits).ptm
        # Clear the rounding errors of the products, so that Pauli errors stay Pauli errors.
        ptm = np.where(np.abs(ptm) < 1e-13, 0.0, ptm)
        ptm[0] = np.arange(len(ptm)) == 0
        return action.with_error(Channel(action.qubits, ptm))


def _moved_past(error: SuperOp, instruction: Any, places: list[int]) -> tuple[SuperOp, bool]:
    """The error after an instruction that equals ``error`` before it, and whether one does."""
    if instruction.name == "measure":
        return error, all(_swaps(error, branch, error, places) for branch in _PROJECTORS)
    if instruction.name == "reset":
        # What the error does to the other qubits while this one is in 0, which is (I + Z) / 2.
        count = error.num_qubits
        axes = (count - 1 - places[0], 2 * count - 1 - places[0])
        ptm = Channel.from_qiskit(error, range(count)).ptm
        blocks = np.moveaxis(ptm.reshape((4,) * 2 * count), axes, (0, 1))
        others = np.multiply.outer(np.eye(4), blocks[0, 0] + blocks[0, 3])
        ptm = np.moveaxis(others, (0, 1), axes).reshape(ptm.shape)
        moved = Channel(tuple(range(count)), ptm).to_qiskit()
        return moved, _swaps(error, _RESET, moved, places)
    gate = Operator(instruction)
    return error.compose(gate.adjoint(), places, front=True).compose(gate, places), True


def _swaps(before: SuperOp, branch: SuperOp, after: SuperOp, places: list[int]) -> bool:
    """Whether ``before`` and then ``branch`` equals ``branch`` and then ``after``."""
    gap = before.compose(branch, places) - after.compose(branch, places, front=True)
    return bool(np.abs(gap.data).max() < 1e-12)


def _counts_as_readout(error: Channel, action: Action, index: int) -> bool:
    """Whether the error before a measurement is exactly a readout error and an error after it."""
    channel = error.to_qiskit()
    if all(_swaps(channel, branch, channel, [0]) for branch in _PROJECTORS):
        return True
    later = [op for op in action.operations[index + 1 :] if error.qubits[0] in op.qubits]
    is_reset = bool(later) and later[0].instruction.name == "reset"
    return is_reset and not error.ptm[3, 1:3].any()


def _listed(names: Iterable[str], most: int = 12) -> str:
    listed = [checks.printable(name) for name in names]
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" * (len(listed) > most))
