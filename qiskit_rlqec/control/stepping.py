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
    def wait(self) -> int:
        """How many steps from now on only idle, with no correction but at the end of the last."""
        return 0 if self.done else self._agent.waiting(self.step, self._memory, self.steps)

    def skip(self) -> Correction:
        """Take all the steps of :attr:`wait` at once, and return the correction after them."""
        if not (steps := self.wait):
            raise RuntimeError("this step does not idle, so call observe() for it")
        self._memory = self._agent.skipped(self.step, self._memory, steps - 1)
        self.step += steps - 1
        return self.observe()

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
        problem = problem.with_actions(program.extra)
        super().__init__(problem, ProgramAgent(problem, program), program.steps)
        self._program = program

    def observe(self, outcome: int | None = None) -> Correction:
        correction = super().observe(outcome)
        if not self.done:
            return correction
        rotation = self._program.rotations[self._memory[0]].copy()
        return Correction(correction.angle, correction.paulis, rotation)

    @property
    def herald(self) -> tuple[int, ...]:
        """The qubits to measure along Z once the run is done; none unless the policy discards."""
        return self._program.herald

    def is_kept(self, outcome: int | None = None) -> bool:
        """Whether the finished run counts, or is discarded.

        Args:
            outcome: Bit i is the result of ``herald[i]``. Leave it out if there is no such qubit.
        """
        if not self.done:
            raise RuntimeError(f"only {self.step} of the {self.steps} steps have been taken")
        if outcome is None and self.herald:
            raise ValueError(f"outcome is needed: the results of the qubits {list(self.herald)}")
        number = (
            int(bool(outcome))
            if outcome is None or isinstance(outcome, bool | np.bool_)
            else outcome
        )
        number = checks.integer("outcome", number, limit=2 ** len(self.herald) - 1)
        return self._program.kept is None or bool(self._program.kept[self._memory[0], number])

    def endless(self) -> Stepper:
        """A new run of the bare controller, which protects for ever and never decodes."""
        agent = ControllerAgent(self._problem, self._program.controller)
        return Stepper(self._problem, agent, None)
