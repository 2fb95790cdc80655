"""All that the analysis of a job needs to know of it, as plain data, and that data in a file."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..storage.fields import Field

STATES = ("0", "1", "+", "-", "+i", "-i")
# The register of the data qubit's last measurement. It reads 0 if the state came back.
RESULT = "result"
# The key of a circuit's metadata that holds the job's fingerprint and the circuit's place in it.
TAG = "memory_experiment"
MAX_STRATEGIES = 1000
_MOST_BITS = 10_000


@dataclass(frozen=True, eq=False)
class Strategy:
    """One memory, which has a circuit for each of ``STATES``.

    Attributes:
        is_rival: Whether it is compared with the last strategy before it that is none.
        qubits: Physical qubits, the data qubit first.
        registers: The width of each classical register of its circuits.
        checked: The register and index of each bit that decides whether a shot is kept.
        kept: (2**len(checked),) whether each value of those bits is; None if only 0 is.
        acceptances: (6,) the predicted chance that a shot is kept.
        fidelities: (6,) the predicted fidelity of the kept shots, with a perfect last readout.
        readout_error: (2,) the calibration's p(1|0) and p(0|1) for that readout.
    """

    name: str
    learned: bool
    is_rival: bool
    duration: float
    qubits: tuple[int, ...]
    registers: dict[str, int]
    checked: tuple[tuple[str, int], ...]
    kept: np.ndarray | None
    acceptances: np.ndarray
    fidelities: np.ndarray
    readout_error: np.ndarray

    @property
    def raw_fidelities(self) -> np.ndarray:
        """(6,) the predicted chance that a kept shot reads 0."""
        up, down = self.readout_error
        return np.asarray(self.fidelities * (1 - up) + (1 - self.fidelities) * down)


@dataclass(frozen=True, eq=False)
class Design:
    """A job: six circuits for each strategy, and then two for the readout of each data qubit."""

    backend: str
    fingerprint: str
    strategies: tuple[Strategy, ...]

    @property
    def data_qubits(self) -> list[int]:
        """The qubits whose readout is measured, in the order of their circuits."""
        return list(dict.fromkeys(strategy.qubits[0] for strategy in self.strategies))

    @property
    def num_circuits(self) -> int:
        return len(STATES) * len(self.strategies) + 2 * len(self.data_qubits)

    def strategy_of(self, circuit: int) -> Strategy | None:
        """The strategy that a circuit runs; None for a test of the readout."""
        index = circuit // len(STATES)
        return self.strategies[index] if index < len(self.strategies) else None

    def pairs(self) -> list[tuple[int, int]]:
        """Each comparison, as the positions of a policy and of one of its rivals."""
        found, own = [], 0
        for index, strategy in enumerate(self.strategies):
            if strategy.is_rival:
                found.append((own, index))
            else:
                own = index
        return found

    def to_document(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_document(cls, field: Field) -> Design:
        strategies = tuple(map(_read_strategy, field["strategies"].items(MAX_STRATEGIES)))
        if not strategies or strategies[0].is_rival:
            raise ValueError(f"{field['strategies'].place} must start with a policy")
        return cls(field["backend"].text(), field["fingerprint"].text(), strategies)


def _read_strategy(field: Field) -> Strategy:
    widths = field["registers"]
    registers = {name: widths[name].integer(1, _MOST_BITS) for name in widths.mapping()}
    qubits = tuple(qubit.integer() for qubit in field["qubits"].items(_MOST_BITS))
    if not qubits or registers.get(RESULT) != 1:
        raise ValueError(f"{field.place} must have a qubit, and the one-bit register {RESULT!r}")
    checked = []
    for entry in field["checked"].items(_MOST_BITS):
        name, index = entry.items(2)
        checked.append((name.text(), index.integer(limit=registers.get(name.text(), 0) - 1)))

    def chances(key: str, count: int) -> np.ndarray:
        values = field[key].array("float64", count)
        if values.min() < 0 or values.max() > 1:
            raise ValueError(f"{field[key].place} must hold probabilities")
        return values

    return Strategy(
        name=field["name"].text(),
        learned=field["learned"].flag(),
        is_rival=field["is_rival"].flag(),
        duration=field["duration"].real(),
        qubits=qubits,
        registers=registers,
        checked=tuple(checked),
        kept=None if field["kept"].is_null else field["kept"].array("bool", 2 ** len(checked)),
        acceptances=chances("acceptances", len(STATES)),
        fidelities=chances("fidelities", len(STATES)),
        readout_error=chances("readout_error", 2),
    )
