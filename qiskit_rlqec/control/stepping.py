"""Run a strategy one outcome at a time, as a lab's control software would."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..problem import checks
from ..problem.actions import Action
from ..problem.problem import Problem
from .agents import Agent, ControllerAgent, ProgramAgent
from .controller import Program


@dataclass(frozen=True, eq=False)
class Correction:
    """The free gates that end a step, in the order in which to apply them.

    It is false if there is nothing to do.

    Attributes:
        angle: RZ on the data qubit, in radians.
        paulis: ``"X"``, ``"Y"`` or ``"Z"`` for each qubit that needs one.
        rotation: A 2 x 2 unitary for the data qubit, after the last step of a decoding; else None.
    """

    angle: float
    paulis: dict[int, str]
    rotation: np.ndarray | None = None

    def __bool__(self) -> bool:
        return bool(self.angle or self.paulis or self.rotation is not None)


def read_correction(paulis: int, angle: float) -> Correction:
    """A correction from an edge's entries."""
    digits = {qubit: paulis >> 2 * qubit & 3 for qubit in range(paulis.bit_length())}
    return Correction(angle, {qubit: "IXYZ"[digit] for qubit, digit in digits.items() if digit})


class Stepper:
    """A running strategy: do :attr:`action`, pass its outcome to :meth:`observe`, and repeat.

    Attributes:
        steps: The length of a run, or None if it never ends.
        step: The number of steps taken so far.
    """

    def __init__(self, problem: Problem, agent: Agent, steps: int | None) -> None:
        self._problem, self._agent, self.steps = problem, agent, steps
        self.reset()

    def reset(self) -> None:
        """Start a new run, with the state on the data qubit and the other qubits in 0."""
        self.step, self._memory = 0, self._agent.start()

    @property
    def done(self) -> bool:
        """Whether the run is over."""
        return self.step == self.steps

    @property
    def action_index(self) -> int:
        """The position of :attr:`action` in ``problem.actions``, as an environment takes it."""
        if self.done:
            raise RuntimeError(f"all {self.steps} steps have been taken; call reset() to run again")
        return int(self._agent.decide(self.step, self._memory, None).argmax())

    @property
    def action(self) -> Action:
        """What to do in this step."""
        return self._problem.actions[self.action_index]

    def observe(self, outcome: int | None = None) -> Correction:
        """End the step, and return the correction to apply before the next one.

        Args:
            outcome: What :attr:`action` reported: bit i is its i-th measurement. Leave it out, or
                pass 0, if the action measures nothing.
        """
        index = self.action_index
        action = self._problem.actions[index]
        if outcome is None and action.measured_qubits:
            raise ValueError(f"the action {action.label!r} measures, so it needs an outcome")
        if outcome is None or isinstance(outcome, bool | np.bool_):
            outcome = int(bool(outcome))
        if checks.integer("outcome", outcome) >= action.num_outcomes:
            raise ValueError(
                f"outcome must be below {action.num_outcomes} for {action.label!r}, got {outcome}"
            )
        self._memory, paulis, angles = self._agent.react(
            self.step, self._memory, np.array([index]), np.array([outcome]), None
        )
        self.step += 1
        return read_correction(int(paulis[0]), float(angles[0]))

    def __repr__(self) -> str:
        return f"<Stepper at step {self.step} of {self.steps or 'an endless run'}>"


class ProgramStepper(Stepper):
    """All that the exported circuit does, decoding and the last rotation included.

    Example:
        >>> from qiskit_rlqec import baselines, scenarios
        >>> stepper = baselines.repetition(scenarios.bit_flip(steps=20)).stepper()
        >>> while not stepper.done:
        ...     correction = stepper.observe(0)  # Do stepper.action, and pass its outcome.
        >>> stepper.step, correction.rotation.shape
        (20, (2, 2))
    """

    def __init__(self, problem: Problem, program: Program) -> None:
        super().__init__(problem, ProgramAgent(problem, program), program.steps)
        self._program = program

    def observe(self, outcome: int | None = None) -> Correction:
        correction = super().observe(outcome)
        if not self.done:
            return correction
        rotation = self._program.rotations[self._memory[0]].copy()
        return Correction(correction.angle, correction.paulis, rotation)

    def endless(self) -> Stepper:
        """A new run of the bare controller, which protects for ever and never decodes."""
        agent = ControllerAgent(self._problem, self._program.controller)
        return Stepper(self._problem, agent, None)
