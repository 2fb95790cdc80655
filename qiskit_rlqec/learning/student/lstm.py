"""The paper's recurrent network, which sees only actions and outcomes. It runs without torch."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.special import softmax

from ...control.agents import Agent, Reaction
from ...control.scoring import sampled
from ...control.stepping import Stepper
from ...problem.limits import MAX_STEPS
from ...problem.problem import Problem
from ...simulation.choice import exact_engine
from ...simulation.engine import Maps
from ...simulation.environments.observations import NO_ACTION, EventObserver
from ..stored_weights import StoredWeights

PREFIX = "student"
LAYERS = 2


class Student:
    """Two LSTM layers that imitate a policy. ``train_student`` makes one: see ``Policy.student``.

    After each outcome it gives a Pauli correction and the next action. It gives no RZ angle and no
    last rotation, and it decodes only if its teacher is a network that learned to.

    Attributes:
        problem: The problem that it is for.
        decodes: Whether it was taught to return the state to the data qubit in the last steps.
    """

    def __init__(self, agent: StudentAgent) -> None:
        self._agent, self.problem, self.decodes = agent, agent.problem, agent.countdown > 0

    @classmethod
    def from_weights(cls, problem: Problem, weights: Mapping[str, np.ndarray]) -> Student:
        """The student in a policy's ``weights``.

        Raises:
            ValueError: An array is missing, is not finite, or does not fit the problem.

        :meta private:
        """
        return cls(StudentAgent(problem, weights))

    def stepper(self, *, steps: int | None = None) -> Stepper:
        """Run the student one outcome at a time. It always takes its likeliest action.

        Args:
            steps: The number of steps. By default the problem's.
        """
        problem = self.problem if steps is None else self.problem.variant(steps=steps)
        return Stepper(problem, StudentAgent(problem, self._agent.weights), problem.steps)

    def evaluate(self, *, seed: int = 0, histories: int = 4096) -> sampled.SampledScore:
        """Score the student in the environment, with error bars.

        Args:
            seed: The seed of the sampling.
            histories: How many sequences of outcomes to follow.
        """
        engine = exact_engine(self.problem)
        return sampled.estimate(engine, self._agent, seed=seed, histories=histories, greedy=True)

    def __repr__(self) -> str:
        return f"<Student: {LAYERS} LSTM layers of {self._agent.units} units>"


class StudentAgent(Agent):
    """Its memory is the output and the cell of each layer: (batch, layers, 2, units)."""

    def __init__(self, problem: Problem, weights: Mapping[str, np.ndarray]) -> None:
        stored, self.problem, self.weights = StoredWeights(weights, PREFIX), problem, weights
        self.countdown = int(stored.integers("countdown", most=MAX_STEPS))
        self._observer = EventObserver(problem, countdown=self.countdown)
        self._allowed = stored.allowed(problem)
        self._paulis = stored.integers("paulis", None, most=4**problem.num_qubits - 1)
        self.units = units = stored.array("0.recurrent", None, None).shape[1]
        self._layers = [
            (
                stored.array(f"{k}.input", 4 * units, width).astype(np.float32).T,
                stored.array(f"{k}.recurrent", 4 * units, units).astype(np.float32).T,
                stored.array(f"{k}.bias", 4 * units).astype(np.float32),
            )
            for k, width in enumerate([self._observer.width, units])
        ]
        outputs = len(problem.actions) + len(self._paulis)
        self._weight = stored.array("output.weight", outputs, units).astype(np.float32).T
        self._bias = stored.array("output.bias", outputs).astype(np.float32)

    def _feed(
        self, memory: np.ndarray, actions: np.ndarray, outcomes: np.ndarray, step: int
    ) -> np.ndarray:
        signal = self._observer(actions, outcomes, step, self.problem.steps - step)
        after = np.empty_like(memory)
        for k, (forward, recurrent, bias) in enumerate(self._layers):
            gates = signal @ forward + memory[:, k, 0] @ recurrent + bias
            # PyTorch's order of the gates.
            entering, staying, value, leaving = np.split(gates, 4, axis=1)
            cell = _sigmoid(staying) * memory[:, k, 1] + _sigmoid(entering) * np.tanh(value)
            signal = _sigmoid(leaving) * np.tanh(cell)
            after[:, k, 0], after[:, k, 1] = signal, cell
        return after

    def _logits(self, memory: np.ndarray) -> list[np.ndarray]:
        """For the next action, and for the correction that comes before it."""
        logits = memory[:, -1, 0] @ self._weight + self._bias
        return np.split(logits, [len(self.problem.actions)], axis=1)

    def start(self) -> np.ndarray:
        blank = np.zeros((1, LAYERS, 2, self.units), dtype=np.float32)
        return self._feed(blank, np.full(1, NO_ACTION), np.zeros(1, dtype=np.int64), 0)

    def decide(self, step: int, memory: np.ndarray, maps: Maps | None) -> np.ndarray:
        allowed = self._allowed[step % len(self._allowed)]
        return softmax(np.where(allowed, self._logits(memory)[0].astype(float), -np.inf), axis=1)

    def react(
        self,
        step: int,
        memory: np.ndarray,
        actions: np.ndarray,
        outcomes: np.ndarray,
        maps: Maps | None,
    ) -> Reaction:
        memory = self._feed(memory, actions, outcomes, step + 1)
        paulis = self._paulis[self._logits(memory)[1].argmax(axis=1)]
        return Reaction(memory, paulis, np.zeros(len(memory)))

    def activations(self, step: int, memory: np.ndarray, maps: Maps) -> np.ndarray:
        return memory[:, -1, 0]


def _sigmoid(values: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * values)
