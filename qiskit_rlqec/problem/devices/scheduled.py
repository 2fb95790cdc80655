"""A step on a device that has its own length, and whose gates play at given times within it.

A slot is as long as its slowest action, takes that action at once, and has its echo in every
round. A memory without feedback needs none of that, so its controller brings steps of its own.
Their noise follows the circuit gate by gate, as Aer's model of a backend does.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Gate

from .. import checks
from ..actions import Action
from ..caching import kept
from ..channels import Channel
from ..noise import Noise
from ..slow.steps import JointStep
from .echoes import detunings, in_time, wait_channels

# The angle by which ZZ may turn in a slice. That misjudges its interplay with decay by about 0.1%.
_SLICE = 0.1
# A longer wait takes the one channel of all the qubits that ZZ joins.
_MOST_SLICES = 24
_GATES: dict[tuple[Any, ...], np.ndarray] = {}


class Scheduled(Action):
    """The gates of ``action``, spread over a step of ``seconds``. It gets no other echo.

    Args:
        action: Gates on one or two qubits each, with no error of their own.
        seconds: The length of the step, in place of its slot's.
        starts: For each gate, how many seconds into the step it starts; in order.
        chances: For each gate, the chance of a Pauli error after it, each as likely. With None the
            gates are X pulses, which have the problem's ``pulse_error``.
    """

    def __init__(
        self,
        action: Action,
        seconds: float,
        starts: Sequence[float],
        chances: Sequence[float] | None = None,
    ) -> None:
        vars(self).update({k: v for k, v in vars(action).items() if k not in ("key", "stages")})
        self.seconds = checks.non_negative("the length of a scheduled step", seconds)
        self.starts = tuple(checks.non_negative("a gate's start", start) for start in starts)
        self.chances = tuple(checks.probability("a gate's error", p) for p in chances or ()) or None
        gates = [gate for gate, _ in self.operations]
        if not all(isinstance(gate, Gate) and gate.num_qubits <= 2 for gate in gates):
            raise ValueError("a scheduled step holds only gates on one or two qubits")
        if self.chances is None and any(gate.name != "x" for gate in gates):
            raise ValueError("a scheduled step needs the error of each gate that is no X pulse")
        if not len(gates) == len(self.starts) == len(self.chances or gates):
            raise ValueError("a scheduled step needs one start and one error for each gate")
        if sorted(times := (*self.starts, self.seconds)) != list(times):
            raise ValueError("the gates of a scheduled step must start in order, before its end")

    def with_error(self, channel: Channel | None) -> Action:
        """The same step with perfect gates. It cannot take another error.

        :meta private:
        """
        if channel is not None:
            raise ValueError("a scheduled step has an error for each gate, and takes no other")
        return Scheduled(self, self.seconds, self.starts, [0.0] * len(self.chances or ()))

    @cached_property
    def key(self) -> tuple[Any, ...]:
        """Equal for steps that do the same thing at the same times."""
        gates = tuple((gate.name, on, *map(float, gate.params)) for gate, on in self.operations)
        return gates, self.seconds, self.starts, self.chances

    @cached_property
    def stages(self) -> tuple[Channel, ...]:
        """The ideal gates, joined where they share their qubits."""
        return _fused(self._gates)

    @cached_property
    def _gates(self) -> list[Channel]:
        return [Channel(on, _transfer_matrix(gate)) for gate, on in self.operations]

    @kept
    def step_noise(self, noise: Noise, pulse_error: np.ndarray) -> JointStep:
        """All that follows the ideal gates: it takes them back, and plays them in time."""
        undone = [Channel(stage.qubits, stage.ptm.T) for stage in reversed(self.stages)]
        qubits = [gate.qubits[0] for gate in self._gates]
        faulty = map(Channel.depolarized, self._gates, self.chances or pulse_error[qubits])
        played = in_time(zip(self.starts, faulty, strict=True), self.seconds, noise, _waiting)
        pulses = [] if self.chances else list(zip(self.starts, qubits, strict=True))
        hidden = detunings(noise, pulses, self.seconds, len(pulse_error))
        return JointStep(_fused([*undone, *played]), hidden)


def _waiting(noise: Noise, seconds: float) -> tuple[Channel, ...]:
    """Decay and ZZ take turns in short slices (Strang splitting), which keeps channels local."""
    speed = max((np.abs(t.matrix).max() for t in noise.terms if len(t.qubits) > 1), default=0.0)
    slices = math.ceil(speed * seconds / _SLICE)
    if not 0 < slices <= _MOST_SLICES:
        return wait_channels(noise, seconds)
    decay, *links = _parts(noise)
    half = wait_channels(decay, seconds / slices / 2)
    turns = [channel for link in links for channel in wait_channels(link, seconds / slices)]
    return (*half, *turns, *half) * slices


@kept
def _parts(noise: Noise) -> list[Noise]:
    """The noise of single qubits, and then that of each link."""
    singles = [term for term in noise.terms if len(term.qubits) == 1]
    links = ([term] for term in noise.terms if len(term.qubits) > 1)
    return [Noise.from_parts(noise.num_qubits, terms) for terms in (singles, *links)]


def _transfer_matrix(gate: Gate) -> np.ndarray:
    key = gate.name, np.array(gate.params, dtype=complex).tobytes()
    if key not in _GATES:
        _GATES[key] = Channel.from_qiskit(gate, range(gate.num_qubits)).ptm
    return _GATES[key]


def _fused(channels: Iterable[Channel]) -> tuple[Channel, ...]:
    """The same map in fewer channels: one on one qubit joins the next that is on a pair."""
    pending: dict[int, np.ndarray] = {}
    result: list[Channel] = []

    def flush(qubits: Iterable[int]) -> None:
        singles = (Channel((q,), pending.pop(q)) for q in qubits if q in pending)
        result.extend(single for single in singles if not single.is_identity)

    for channel in channels:
        qubits, ptm = channel.qubits, channel.ptm
        if len(qubits) == 1:
            pending[qubits[0]] = ptm @ pending.get(qubits[0], np.eye(4))
        elif len(qubits) == 2:
            first, second = (pending.pop(qubit, np.eye(4)) for qubit in qubits)
            result.append(Channel(qubits, ptm @ np.kron(second, first)))
        else:
            flush(qubits)
            result.append(channel)
    flush(sorted(pending))
    return tuple(result)
