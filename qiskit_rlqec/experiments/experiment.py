"""``MemoryExperiment``: from policies to a job's circuits, and from its result to an analysis."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, qpy

from .. import monitoring
from ..chips import best_chip_qubit
from ..circuits.hardware.rules import count_broadcasts
from ..policy import Policy
from ..problem import checks
from ..problem.console import encodable
from ..storage import container
from ..storage.atomic import write_atomically
from ..storage.fields import Field
from ..validation.pages import Table, as_text
from ..validation.rivals import rival_codes
from .circuits import DataQubit, fingerprint, strategy_circuits
from .counts import read_counts
from .design import MAX_STRATEGIES, TAG, Design, Strategy
from .estimates import analyze_counts
from .report import Analysis, time_in_words
from .statistics import shots_to_resolve

_KIND = "memory experiment"
_CONFIDENCE = 0.99
# Durations that differ by less than this share are the same but for rounding to whole dt.
_SAME_DURATION = 0.01


class MemoryExperiment:
    """One job that tests policies and their rivals on a backend, and its analysis.

    Each strategy gets six native circuits, one for each axis state: prepare it, run the memory,
    turn it back to 0, and measure into the register ``result``. Two more circuits for each data
    qubit measure the error of that last readout. Submit them as they are, with no transpiling.

    Args:
        policy: A policy for a problem from ``Problem.from_backend``, with or without feedback and
            discarding. Or a list of them, one for each duration.
        backend: What ``to_circuit`` takes: the backend that is to run the job, or its calibration.
        rivals: True for the best qubit of the chip, and the textbook codes that keep the same
            share; False for none; or a list of policies, each of which is compared with the
            policy of its own duration.

    Warns:
        UserWarning: If the backend's calibration is no longer the one that the predictions are
            for, or the job needs more classical broadcasts than IBM allows.
    """

    def __init__(
        self,
        policy: Policy | Sequence[Policy],
        backend: Any,
        *,
        rivals: bool | Sequence[Policy] = True,
    ) -> None:
        policies = _device_policies("policy", [policy] if isinstance(policy, Policy) else policy)
        if not policies:
            raise ValueError("policy must be a Policy or a list of them, got an empty list")
        others = rivals if isinstance(rivals, bool) else _device_policies("rivals", rivals)
        data_qubit = cache(partial(DataQubit, backend))
        strategies, circuits = list[Strategy](), list[QuantumCircuit]()
        with monitoring.phase("writing the experiment's circuits"):
            for name, entry, is_rival in _entries(policies, others):
                checks.integer(
                    "the number of strategies", len(strategies) + 1, limit=MAX_STRATEGIES
                )
                memory = entry.to_circuit(backend=backend)
                data = data_qubit(memory.metadata["data_qubit"])
                strategy, six = strategy_circuits(entry, memory, data, name=name, is_rival=is_rival)
                strategies.append(strategy)
                circuits += six
        for qubit in Design("", "", tuple(strategies)).data_qubits:
            circuits += [data_qubit(qubit).readout_test(bit) for bit in (0, 1)]
        self._design = Design(data.backend, fingerprint(circuits), tuple(strategies))
        for index, circuit in enumerate(circuits):
            circuit.metadata[TAG] = {"fingerprint": self._design.fingerprint, "index": index}
        _warn_of_broadcasts(circuits)
        self._circuits: list[QuantumCircuit] | None = circuits
        self._qpy: bytes | None = None

    @property
    def circuits(self) -> list[QuantumCircuit]:
        """The job's circuits. Each one's ``metadata`` names its strategy and its state."""
        if self._circuits is None:
            self._circuits = qpy.load(io.BytesIO(self._qpy or b""))
        return list(self._circuits)

    def shots_needed(self, rival: str | None = None, *, confidence: float = _CONFIDENCE) -> int:
        """About how many shots of each circuit resolve a comparison, nine times in ten.

        That is if the model holds, and at every duration. ``print(experiment)`` lists all of them.

        Args:
            rival: The rival's name. By default the first, which is the chip's best qubit unless
                you gave your own.
            confidence: As for :meth:`analyze`.

        Raises:
            ValueError: If there are no rivals, or the model predicts a tie.
        """
        strategies, confidence = self._design.strategies, _checked(confidence)
        pairs = [(strategies[own], strategies[other]) for own, other in self._design.pairs()]
        if not (names := list(dict.fromkeys(other.name for _, other in pairs))):
            raise ValueError("there is no comparison to resolve: the experiment has no rivals")
        name = names[0] if rival is None else checks.choice("rival", rival, names)
        needed = [shots_to_resolve(*pair, confidence) for pair in pairs if pair[1].name == name]
        if not any(needed):
            raise ValueError(f"no job can resolve it: the model predicts a tie with {name!r}")
        return max(filter(None, needed))

    def analyze(self, result: Any, *, confidence: float = _CONFIDENCE) -> Analysis:
        """Fidelities and acceptances with their intervals, beside the model's predictions.

        Args:
            result: What ``SamplerV2(backend).run(experiment.circuits).result()`` returns, or a
                list of such results, whose shots are added up. The circuits may be in any order.
            confidence: The chance that an interval holds the true value.

        Raises:
            ValueError: If the result is from other circuits or lacks some, or no shot of the
                policy was kept.
        """
        confidence = _checked(confidence)
        return analyze_counts(self._design, read_counts(self._design, result), confidence)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the circuits and the predictions to one file, which needs no backend to load.

        Args:
            path: The file's name. A file that is there is replaced, or left whole on failure.
        """
        write_atomically(path, self.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> MemoryExperiment:
        """Read a file that :meth:`save` wrote. Qiskit reads its circuits only if they are used.

        Raises:
            ValueError: The file is foreign, truncated, damaged, or from a newer version.
        """
        experiment = cls.__new__(cls)
        with container.reading(path):
            document = Field(container.unpack(_KIND, container.read(path)))
            experiment._design = Design.from_document(document)
            experiment._qpy = document["circuits"].array("uint8", None).tobytes()
        experiment._circuits = None
        return experiment

    def to_bytes(self) -> bytes:
        """The content of the experiment's file.

        :meta private:
        """
        if self._qpy is None:
            qpy.dump(self.circuits, content := io.BytesIO())
            self._qpy = content.getvalue()
        circuits = np.frombuffer(self._qpy, dtype=np.uint8)
        return container.pack(_KIND, {**self._design.to_document(), "circuits": circuits})

    def __str__(self) -> str:
        design = self._design
        rows = [("time", "strategy", "qubits", "predicted error", "kept", "shots to resolve")]
        opponents = {rival: design.strategies[own] for own, rival in design.pairs()}
        for index, s in enumerate(design.strategies):
            shots = ""
            if s.is_rival:
                needed = shots_to_resolve(opponents[index], s, _CONFIDENCE)
                shots = "a tie" if needed is None else f"{needed:,}"
            error, kept = f"{1 - s.fidelities.min():.2%}", f"{s.acceptances.min():.1%}"
            qubits = " ".join(map(str, s.qubits))
            rows.append((time_in_words(s.duration), s.name, qubits, error, kept, shots))
        heading = f"Memory experiment for {design.backend}, of {design.num_circuits} circuits"
        return as_text([[heading], Table(rows)])

    def __repr__(self) -> str:
        design = self._design
        return encodable(
            f"<MemoryExperiment for {design.backend!r}: {design.num_circuits} circuits>"
        )


def _device_policies(name: str, value: Any) -> list[Policy]:
    listed = checks.items(name, value, "policies")
    for entry in listed:
        if not isinstance(entry, Policy):
            raise TypeError(f"{name} must hold only policies, got {type(entry).__name__}")
        if entry.problem.device is None:
            raise ValueError(
                f"{name} has no prediction on a backend, since its problem is not from one; train "
                "on Problem.from_backend(...)"
            )
    return listed


def _entries(
    policies: list[Policy], rivals: bool | list[Policy]
) -> Iterator[tuple[str, Policy, bool]]:
    """Each policy and then its rivals, with their names and whether they are rivals."""

    def match(first: Policy, second: Policy) -> bool:
        return math.isclose(first.problem.duration, second.problem.duration, rel_tol=_SAME_DURATION)

    listed = [] if isinstance(rivals, bool) else rivals
    for rival in listed:
        if not any(match(rival, policy) for policy in policies):
            raise ValueError(
                f"rivals holds a policy of {time_in_words(rival.problem.duration)}, but no policy "
                "to compare it with lasts that long"
            )
    for policy in policies:
        yield policy.name, policy, False
        if rivals is True:
            yield "best qubit", best_chip_qubit(policy.problem.base), True
            yield from ((code.name, code, True) for code in rival_codes(policy))
        yield from ((rival.name, rival, True) for rival in listed if match(rival, policy))


def _checked(confidence: Any) -> float:
    value = checks.probability("confidence", confidence)
    if not 0 < value < 1:
        raise ValueError(f"confidence must be above 0 and below 1, such as 0.99, got {value:g}")
    return value


def _warn_of_broadcasts(circuits: Sequence[QuantumCircuit]) -> None:
    if (share := sum(count_broadcasts(circuit).share for circuit in circuits)) > 1:
        checks.warn(
            f"these circuits need {share:.3g} times the classical broadcasts that IBM allows a "
            "job. Run them in several jobs, and give analyze a list of the results"
        )
