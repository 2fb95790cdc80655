"""A strategy for a problem, with all that can be done with it."""

from __future__ import annotations

import contextlib
import html
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from . import monitoring
from .control.controller import Controller, Program
from .control.populations import warn_of_truncation
from .control.recovery.discarding import program_for
from .control.recovery.own_herald import own_program
from .control.scheduling import still_running
from .control.scoring.error_rate import error_rate
from .control.scoring.exact import Score, score
from .learning.progress import Progress
from .problem import checks
from .problem.console import encodable
from .problem.layers import parts_of
from .problem.limits import MAX_STEPS
from .problem.problem import Problem
from .storage import container
from .storage.atomic import write_atomically
from .storage.policies import StoredPolicy, policy_from_bytes, policy_to_bytes

if TYPE_CHECKING:
    import qutip
    from qiskit import QuantumCircuit
    from qiskit.providers import BackendV2
    from qiskit.transpiler import Target

    from .control.stepping import ProgramStepper
    from .learning.student.lstm import Student


_NOT_RECORDED, CONSTRUCTED = "a search that was not recorded", "no search: a given construction"


def check_acceptance(value: object) -> float:
    """The least share of the runs to keep, as a float."""
    if not 0 < (share := checks.real("acceptance", value)) <= 1:
        raise ValueError(
            f"acceptance is the share of the runs to keep, above 0 and at most 1, got {share:g}"
        )
    return share


class Policy:
    """A strategy for a problem.

    Get one from ``train_policy``, ``baselines``, ``Policy.from_circuit`` or ``Policy.load``.

    Attributes:
        name: ``"learned"``, or the name of a baseline.
        learned: Whether the controller was learned. If training did not beat the baselines, it
            returns the strongest of them, with its name and with this flag off.
        found_by: The search that found it, in words.
        method: The learner that ran, or None for a plain baseline.
        seed: The seed of that run.
        history: The run's progress reports.
        weights: The networks' parameters as NumPy arrays, under names such as
            ``"value/0.weight"``.
        notes: What the run has to tell, such as that it was cut short.
        was_interrupted: Whether Ctrl-C ended the training.
    """

    _version: tuple[int, int]
    _expanded: Controller | None

    def __init__(
        self,
        problem: Problem,
        controller: Controller,
        *,
        name: str = "learned",
        learned: bool = True,
        method: str | None = None,
        seed: int | None = None,
        history: Sequence[Progress] = (),
        weights: Mapping[str, np.ndarray] | None = None,
        notes: Sequence[str] = (),
        was_interrupted: bool = False,
        found_by: str | None = None,
        acceptance: float | None = 1.0,
    ) -> None:
        controller.check(problem)
        still_running(problem, controller)
        self._timed, self.problem = controller, problem
        self.acceptance = acceptance
        self.name, self.learned, self.method, self.seed = name, learned, method, seed
        self.history, self.weights, self.notes = tuple(history), dict(weights or {}), tuple(notes)
        self.was_interrupted = was_interrupted
        self.found_by = found_by or (_NOT_RECORDED if learned else CONSTRUCTED)

    @property
    def problem(self) -> Problem:
        """The problem that it is for. Any layers and tuned gates follow the user's actions."""
        given = self._given
        if self._version != (version := (given.steps, given.revision)):
            self._version, self._problem = version, given.with_actions(self._timed.extra)
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        self._given, self._version = problem, (0, 0)
        self._forget()

    @property
    def controller(self) -> Controller:
        """The strategy itself, as a finite-state controller with one action a step."""
        if self._expanded is None:
            self._expanded = self._timed.expanded()
        return self._expanded

    @controller.setter
    def controller(self, controller: Controller) -> None:
        self._timed, self.problem = controller, self._given

    @property
    def timed(self) -> Controller:
        """The controller as it is kept, in which a wait may be one state.

        :meta private:
        """
        return self._timed

    @property
    def acceptance(self) -> float:
        """The least share of the runs that it keeps, for every input: what training asked for.

        Below 1, its circuit discards runs where that raises the fidelity of the rest. For a
        protocol with a herald of its own, it is the share that this keeps.
        """
        return self.evaluate().acceptance if self._share is None else self._share

    @acceptance.setter
    def acceptance(self, share: float | None) -> None:
        # With None, the controller's own states say which runs are discarded.
        self._share = None if share is None else check_acceptance(share)
        self._forget()

    def _forget(self) -> None:
        self._revision = self.problem.revision
        self._expanded = None
        # Both are keyed by the number of steps, so a change of ``problem.steps`` is safe too.
        self._programs: dict[int, Program] = {}
        self._scores: dict[int, Score] = {}

    @classmethod
    def from_circuit(
        cls,
        problem: Problem,
        cycle: QuantumCircuit,
        *,
        stabilizers: Any = None,
        encoder: QuantumCircuit | None = None,
    ) -> Policy:
        """The policy that encodes once, and then runs a dynamic circuit over and over.

        Each instruction is matched to an action by what it does, and takes that action's time.
        Under ``parallel=True`` they are scheduled as soon as possible. Paulis, and RZ on the data
        qubit, are free corrections unless the problem gives them an error or a duration. A run is
        kept if a register named ``herald`` is 0 at its end. The recovery is found for you.

        Example:
            >>> from qiskit import QuantumCircuit
            >>> from qiskit_rlqec import Policy, scenarios
            >>> cycle = QuantumCircuit(4)
            >>> _ = cycle.delay(10)
            >>> Policy.from_circuit(scenarios.bit_flip(), cycle, stabilizers=["ZZI", "IZZ"])
            <Policy: baseline 'own protocol', 3 states, 4-qubit problem of 200 steps>

        Args:
            problem: Circuit qubit k is its qubit k.
            cycle: It may hold ``if_test``, ``switch``, loops, boxes, expressions and ``store``. Its
                clbits start at 0, and last from one pass to the next. A delay is in seconds or
                in dt, which is the backend's on a device's problem and a step on any other.
            stabilizers: A code of one logical qubit, on qubits 0 to n - 1: Qiskit Paulis or their
                labels (qubit 0 last), Stim's Pauli strings or their text, or a check matrix
                [X | Z] (both qubit 0 first). Its encoder is found among the problem's actions.
            encoder: In place of ``stabilizers``, a circuit that is read as ``cycle`` is, and runs
                once. With neither, the state starts bare on the data qubit.

        Raises:
            ValueError: An instruction matches no action, the stabilisers do not commute or leave
                other than one logical qubit, or the logic needs more states than the limit.

        Warns:
            UserWarning: If a wait is rounded to whole steps, if outcomes are forgotten, or if the
                circuit only records its syndromes and so gets a decoder.
        """
        from .circuits.reading.protocol import protocol_for

        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
        controller, notes = protocol_for(problem, cycle, stabilizers, encoder)
        share = None if controller.discards.any() else 1.0
        return cls(
            problem, controller, name="own protocol", learned=False, notes=notes, acceptance=share
        )

    def evaluate(self, *, steps: int | None = None) -> Score:
        """The exact score after ``steps`` steps, by default the problem's.

        Example:
            >>> from qiskit_rlqec import baselines, scenarios
            >>> round(baselines.idle(scenarios.bit_flip()).evaluate().overlap, 4)
            0.8583
        """
        program = self.program(steps)
        if program.steps not in self._scores:
            with monitoring.phase("scoring"):
                self._scores[program.steps] = score(self.problem_for(program.steps), program)
                warn_of_truncation(self.problem_for(program.steps), program)
        return self._scores[program.steps]

    def error_rate(self) -> float:
        """The logical error in one step, far from both ends of a long run, with a perfect decoder.

        It is 3/4 of the mean, over the three axes, of the rate at which ln ‖δρ_j‖₁ falls. A bare
        qubit under ``Noise.depolarizing(r)`` or ``Noise.bit_flip(r)`` gives r. Where a norm
        oscillates, the rate is its envelope's. It is infinite if the policy destroys the state.

        Example:
            >>> from qiskit_rlqec import baselines, scenarios
            >>> round(baselines.idle(scenarios.circuit_noise(2)).error_rate(), 9)
            1e-05

        Raises:
            ValueError: There is no such rate, because quasi-static noise is not undone, or because
                the policy discards runs.
        """
        if self._share != 1:
            raise ValueError(
                "a policy that discards has no error rate, since an endless run would keep "
                "nothing; evaluate(steps=...) gives its fidelity and its acceptance"
            )
        with monitoring.phase("finding the error rate"):
            return error_rate(self.problem, self._timed)

    def to_circuit(
        self,
        style: str | None = None,
        *,
        steps: int | None = None,
        backend: BackendV2 | Target | None = None,
    ) -> QuantumCircuit:
        """The strategy as a dynamic circuit, which returns the state to the data qubit.

        Args:
            style: ``"if_test"``, with un-nested conditions; ``"loop"``, one ``while`` around a
                ``switch``, which is tiny and the fastest on Aer; or ``"ibm"``, within IBM's
                documented rules. By default ``"if_test"``, or ``"loop"`` where that would be too
                large; with a backend, ``"ibm"``.
            steps: The number of steps, decoding included. By default the problem's.
            backend: Write the circuit in this backend's native gates, on the physical qubits
                that the policy was trained for.
        """
        from .circuits.export import STYLES, to_circuit

        if style is not None:
            checks.choice("style", style, STYLES)
        if backend is None:
            with monitoring.phase("writing the circuit"):
                program = self.program(steps)
                return to_circuit(self.problem.with_actions(program.extra), program, style)
        if style not in (None, "ibm"):
            raise ValueError(f"a circuit for a backend has the style 'ibm', got {style!r}")
        from .circuits.hardware.native import to_backend

        program = self.program(steps)
        return to_backend(self.problem.with_actions(program.extra), program, backend)

    def stepper(self, *, steps: int | None = None) -> ProgramStepper:
        """Run the strategy one outcome at a time, as a lab's control software would.

        Args:
            steps: The number of steps, decoding included. By default the problem's.
        """
        from .control.stepping import ProgramStepper

        return ProgramStepper(self.problem, self.program(steps))

    def unitaries(self, *, steps: int | None = None) -> dict[str, qutip.Qobj]:
        """Each gate that the learner tuned, by its label, on its subsystems with their dims.

        Args:
            steps: The number of steps, on which the recovery's gates depend. By default the
                problem's.
        """
        parts = (part for action in self.program(steps).extra for part in parts_of(action))
        tuned = {part.label: part.unitary for part in parts if part.template is not None}
        return {label: gate for label, gate in tuned.items() if gate is not None}

    @property
    def student(self) -> Student | None:
        """The LSTM that ``train_student`` added, or None."""
        if not any(name.startswith("student/") for name in self.weights):
            return None
        from .learning.student.lstm import Student

        return Student.from_weights(self.problem, self.weights)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem, controller, decoding, weights and history to one file.

        A file that is already there is replaced, or left whole if the write fails.

        Args:
            path: The file's name, which by convention ends in ``.rlqec``.
        """
        write_atomically(path, self.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Policy:
        """Read a file that :meth:`save` wrote. Loading runs no code from the file.

        Raises:
            ValueError: The file is foreign, truncated, damaged, or from a newer version.
        """
        with container.reading(path):
            return cls.from_bytes(container.read(path))

    def to_bytes(self) -> bytes:
        """The content of the policy's file.

        :meta private:
        """
        program = None
        # A controller that cannot be decoded is still worth keeping; using it will say why.
        with contextlib.suppress(ValueError):
            self.program().ending.check(self.problem_for(self.problem.steps))
            program = self.program()
        own: dict[str, Any] = {
            "controller": self._timed,
            "program": program,
            "acceptance": self._share,
        }
        fields = {name: getattr(self, name) for name in StoredPolicy._fields if name not in own}
        return policy_to_bytes(StoredPolicy(**fields | own))

    @classmethod
    def from_bytes(cls, content: bytes) -> Policy:
        """The policy in a file's content.

        :meta private:
        """
        fields = policy_from_bytes(content)._asdict()
        program = fields.pop("program")
        policy = cls(**fields)
        if program is not None:
            policy._programs[program.steps] = program
        return policy

    def program(self, steps: int | None = None) -> Program:
        """The controller with its decoding, which depends on the number of steps.

        :meta private:
        """
        steps = self.problem.steps if steps is None else steps
        steps = checks.integer("steps", steps, minimum=1, limit=MAX_STEPS)
        if self._revision != self.problem.revision:
            self._forget()
        if steps not in self._programs:
            given = self._lasting(steps), self._timed, steps
            self._programs[steps] = (
                own_program(*given)
                if self._share is None
                else program_for(*given, acceptance=self._share)
            )
        return self._programs[steps]

    def problem_for(self, steps: int) -> Problem:
        """The problem on which the program of ``steps`` steps runs, with its extra actions.

        :meta private:
        """
        return self._lasting(steps).with_actions(self.program(steps).extra)

    def _lasting(self, steps: int) -> Problem:
        """The problem, with levels of quasi-static noise that hold for ``steps`` steps."""
        outlasts = self.problem.noise.hidden and steps > self.problem.steps
        return self.problem.variant(steps=steps) if outlasts else self.problem

    def _heading(self) -> str:
        run = [self.method] if self.method else []
        run += [] if self.seed is None else [f"seed {self.seed}"]
        details = f" ({', '.join(run)})" if run else ""
        if self.learned:
            name = "" if self.name == "learned" else f" {self.name!r}"
            return f"Learned policy{name}{details}"
        outcome = f". Training{details} did not beat it." if self.method else ""
        return f"Baseline, not learned: {self.name}{outcome}"

    def _text(self) -> str:
        from .control.explain.description import describe

        description = describe(
            self.problem_for(self.problem.steps), self.program(), self.evaluate()
        )
        lines = [self._heading(), *(f"Note: {note}" for note in self.notes)]
        lines += [f"Found by: {self.found_by}", ""] if self.method or self.learned else [""]
        return "\n".join(map(checks.printable, [*lines, *description.split("\n")]))

    def __str__(self) -> str:
        return encodable(self._text())

    def __repr__(self) -> str:
        kind = "learned" if self.learned else f"baseline {self.name!r}"
        states, problem = self._timed.num_states, self.problem
        levels = " x ".join(map(str, problem.dims))
        size = f"{levels}-level" if problem.has_levels else f"{problem.num_qubits}-qubit"
        return encodable(
            f"<Policy: {kind}, {states} state{'s' * (states != 1)}, "
            f"{size} problem of {problem.steps} steps>"
        )

    def _repr_html_(self) -> str:
        heading, _, rest = html.escape(self._text()).partition("\n")
        # The classes keep MathJax from reading a label's dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><strong>{heading}</strong>'
            f'<pre style="white-space: pre-wrap">{rest.strip()}</pre></div>'
        )
