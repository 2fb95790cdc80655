"""A fixed list of actions as a controller that draws the best conclusions from its outcomes."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple, cast

import numpy as np

from ... import monitoring
from ...problem import paulis
from ...problem.channels import Channel
from ...problem.limits import MAX_STATES
from ...problem.problem import IDLE, Problem
from ...simulation.clifford.engine import CliffordEngine
from ...simulation.engine import NO_STEP, Maps, Transitions
from .. import scheduling
from ..builder import Builder, Edges
from ..compiling.gates import Circuit
from ..compiling.slots import lay_out
from ..controller import Controller, idle_controller
from ..records import adaptive_only
from ..scoring.transfer_map import TransferMap, unfold
from ..search.policy_iteration import PolicyIteration, tidied
from ..tracing import trace
from .baseline import DoesNotFit

# Candidates are compared over at most this many steps, which is enough to rank them.
_SCREENING_STEPS = 200
# From this many qubits on, a shorter run and a higher price for states keep the work to seconds.
_LARGE, _SHORT_RUN, _HIGH_PRICE = 8, 120, 2e-4
# A strategy that loses this many times as much as a rival is not worth more work.
HOPELESS = 1.5
_TOLERANCE = 1.0
_FEW_STATES, _MANY_STATES = 250, 1100
# If few states lose this many times as much as many, states are what the inference lacks. They then
# have a lower price, and up to so many iterations are made while each saves this share of the loss.
_CRAMPED, _LOW_PRICE, _MOST_ITERATIONS, _LEAST_GAIN = 1.3, 1.5e-5, 4, 2e-3
_DENSE_NUMBERS = 2**16


class Schedule(NamedTuple):
    """The actions of the first steps, and those that then repeat for ever.

    They are ``laid_out`` on the slots, with ``IDLE`` for each step of a wait.
    """

    opening: Circuit
    cycle: Circuit


class Trial(NamedTuple):
    """A schedule's controller, and its loss -ln R_Q under twirled noise."""

    loss: float
    schedule: Schedule
    transfer: TransferMap
    hopeless: bool = False  # far behind idling, and so not worth much work
    cramped: bool = False  # held back by its budget of states

    @property
    def controller(self) -> Controller:
        """The controller, for the problem itself."""
        return _timed(self.transfer)


def laid_out(
    problem: Problem, fixed: Mapping[int, int], step: int, circuit: Sequence[int]
) -> Circuit | None:
    """As ``lay_out``. Beside a slot that may not adapt, a long action is followed by its steps."""
    if not all(slot.adaptive for slot in problem.slots):
        circuit = [each for k in circuit for each in (k, *[IDLE] * (problem.durations[k] - 1))]
    return lay_out(problem, fixed, step, circuit)


def repeated(problem: Problem, opening: Sequence[int], cycle: Sequence[int]) -> Schedule:
    """Lay both out on the adaptive slots, the cycle in whole rounds of them."""
    first = laid_out(problem, {}, 0, without_idling(opening))
    if first is None or (rest := laid_out(problem, {}, len(first), cycle)) is None:
        raise DoesNotFit("it needs an action that no adaptive slot allows")
    return Schedule(first, rest + (IDLE,) * (-len(rest) % len(problem.slots)))


def simplified(problem: Problem, circuit: Circuit) -> Circuit:
    """``circuit`` less the pairs of single-qubit gates that meet and cancel, such as H and H."""
    if len(problem.slots) > 1:
        return circuit
    kept: list[int] = []
    for index in circuit:
        action = problem.actions[index]
        stages = action.stages
        if kept[-1:] == [index] and len(action.qubits) == len(stages) == 1:
            gate = stages[0]
            if isinstance(gate, Channel) and Channel(gate.qubits, gate.ptm @ gate.ptm).is_pauli:
                kept.pop()
                continue
        kept.append(index)
    return tuple(kept)


def without_idling(circuit: Sequence[int]) -> Circuit:
    """The actions of a circuit that is laid out on the slots, for the scheduler to place anew."""
    return tuple(action for action in circuit if action != IDLE)


def then_idle(problem: Problem, opening: Circuit, correction: int = 0) -> Controller:
    """Take these actions in the adaptive slots, apply a Pauli string, and then wait."""
    if any(problem.actions[action].measured_qubits for action in opening):
        return polish(problem, attempt(problem, Schedule(opening, (IDLE,) * len(problem.slots))))
    builder = Builder(adaptive_only(problem))
    builder.stop(builder.extend([], without_idling(opening) or [IDLE], correction))
    return builder.controller()


def _timeline(problem: Problem, schedule: Schedule) -> tuple[Controller, int]:
    """A state for each action, layer or wait of the schedule; and the first of its cycle."""
    builder = Builder(problem)
    edges, start = _written(builder, problem, [], schedule.opening, 0)
    restart = len(builder)
    edges, end = _written(builder, problem, edges, schedule.cycle, start)
    builder.link(builder.wait(edges, (start - end) % len(problem.slots)), restart)
    return builder.controller(), restart


def _written(
    builder: Builder, problem: Problem, edges: Edges, circuit: Circuit, step: int
) -> tuple[Edges, int]:
    """Go on with ``circuit`` at ``step``; return the edges and the step after it."""
    parts = [list(run) for _, run in groupby(circuit, key=lambda action: action == IDLE)]
    if not all(slot.adaptive for slot in problem.slots):
        # Every action must stay in its slot.
        parts, position = [], 0
        while position < len(circuit):
            parts.append([circuit[position]])
            position += problem.durations[circuit[position]]
    for part in parts:
        edges = builder.circuit(edges, part, step, branch=False)[0]
        step += scheduling.schedule(problem, part, step).steps
    return edges, step


class _ScheduledEngine(CliffordEngine):
    """The Pauli twirl of a problem, with a slot of one step for each state of a schedule.

    A slot allows only its scheduled action, and states of different slots are never confused.
    So whatever improves a controller on this engine can change its inference and nothing else.

    Attributes:
        original: The problem, over the run by which schedules are compared.
        scale: The length of that run, over the time that this engine's steps stand for.
    """

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        self.timeline, self._restart = _timeline(problem, schedule)
        self.actions, lengths = self.timeline.actions, self.timeline.durations
        run = _SCREENING_STEPS if problem.num_qubits < _LARGE else _SHORT_RUN
        self.original = problem.variant(steps=min(problem.steps, run))
        ends = np.concatenate([lengths, np.resize(lengths[self._restart :], run)]).cumsum()[:run]
        steps = min(int(np.searchsorted(ends, problem.steps)) + 1, run)
        self.scale = self.original.steps / ends[steps - 1]

        problem = problem.with_actions(self.timeline.extra)
        used = {qubit for action in self.actions for qubit in problem.actions[action].qubits}
        used.add(problem.data_qubit)
        starts, noise = lengths.cumsum() - lengths, []
        for start, length in zip(starts, lengths, strict=True):
            counts = Counter((start + np.arange(length)) % len(problem.slots))
            channels = (
                (c, count) for slot, count in counts.items() for c in problem.slot_noise[slot]
            )
            # Errors on other qubits cannot matter, but tracing would spend states on them.
            noise.append([_twirled(c, used, count) for c, count in channels if used & {*c.qubits}])
        scheduled = problem.variant(
            steps=steps,
            slots=[problem.slots[start % len(problem.slots)] for start in starts],
            slot_noise=noise,
            allowed=self.actions[:, None] == np.arange(len(problem.actions)),
        )
        # The slots now hold all the timing, so a layer is an action like any other.
        vars(scheduled).update(extra=(), parallel=False, durations=np.ones_like(problem.durations))
        super().__init__(scheduled)

    def _transitions(self, sectors: np.ndarray, actions: np.ndarray, *rest: Any) -> Transitions:
        # Tracing and policy iteration come here often, so this lets both be stopped.
        monitoring.raise_if_stopped()
        step = super()._transitions(sectors, actions, *rest)
        step.sectors[(step.sectors[:, 0] == 0) & (actions != NO_STEP), 0] = self._restart
        return step


def attempt(problem: Problem, schedule: Schedule, *, quick: bool = False) -> Trial:
    """Follow a schedule of Clifford actions, remembering what the outcomes imply.

    ``quick`` keeps to a small budget of states, which is enough to rank similar schedules.
    """
    engine = _ScheduledEngine(problem, schedule)
    asked: list[int] = []

    def rule(maps: Maps, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        asked.append(len(maps))
        return engine.actions[maps.slots], memory

    def traced(max_states: int) -> Trial:
        transfer = trace(engine, rule, tolerance=_TOLERANCE, max_states=max_states)
        return Trial(engine.scale * _final_loss(transfer), schedule, transfer)

    few = _FEW_STATES + 2 * len(engine.actions)
    trial = traced(few)
    if trial.loss > HOPELESS * idle_loss(engine.original):
        return trial._replace(hopeless=True)
    if quick or sum(asked) < few:
        return trial
    many = few + (_MANY_STATES if problem.num_qubits < _LARGE else 2 * _MANY_STATES // 3)
    better = min(trial, traced(many), key=loss)
    return better._replace(cramped=trial.loss > _CRAMPED * better.loss)


def polish(problem: Problem, trial: Trial) -> Controller:
    """Drop the states that add nothing measurable, and sharpen the inference of the rest."""
    # The exact score of a large non-Clifford problem is dear, and must stay quick.
    most = MAX_STATES if problem.is_clifford else max(_DENSE_NUMBERS >> 2 * problem.num_qubits, 64)
    improver = PolicyIteration(trial.transfer, np.random.default_rng(0), max_states=most)
    iterations, least_gain = 0 if trial.hopeless else 2, -math.inf
    if problem.num_qubits >= _LARGE:
        improver.price = _HIGH_PRICE
    elif trial.cramped:
        improver.price, iterations, least_gain = _LOW_PRICE, _MOST_ITERATIONS, _LEAST_GAIN
        # Many edges lead to a poor state, and pruning first would drop the better ones.
        improver.grow()
    before = math.inf
    while len(improver.transfer.sectors) < 0.85 * before:
        before = len(improver.transfer.sectors)
        improver.prune()
    for _ in range(iterations):
        before = improver.cost
        improver.grow()
        improver.prune()
        if before - improver.cost < least_gain:
            break
    if len(improver.transfer.sectors) > most:
        for _ in improver.shrink():
            pass
    return _timed(tidied(improver.transfer))


def _timed(transfer: TransferMap) -> Controller:
    """The controller of a ``_ScheduledEngine``, with its schedule's durations and layers."""
    timeline = cast(_ScheduledEngine, transfer.engine).timeline
    durations = timeline.durations[transfer.sectors[:, 0]]
    return replace(transfer.controller, durations=durations, extra=timeline.extra)


def loss(trial: Trial) -> float:
    """The key by which trials are ranked; those that differ by rounding alone are equal."""
    return float(f"{trial.loss:.4g}")


def twirled_loss(problem: Problem, controller: Controller) -> float:
    """-ln R_Q of a Clifford controller under the Pauli twirl of the noise, which is quick."""
    engine = CliffordEngine(problem.with_actions(controller.extra))
    return _final_loss(unfold(engine, controller)[0])


def idle_loss(problem: Problem) -> float:
    """``twirled_loss`` of the bare data qubit."""
    return twirled_loss(problem, idle_controller(problem))


def _final_loss(transfer: TransferMap) -> float:
    _, maps = transfer.at(transfer.engine.problem.steps)
    kept = transfer.engine.recoverable_information(maps).sum()
    return -float(np.log(np.clip(kept, 1e-300, 1)))


def _twirled(channel: Channel, qubits: set[int], times: int) -> Channel:
    """The twirl of what a channel does to ``qubits``, so many times in a row."""
    positions = [k for k, qubit in enumerate(channel.qubits) if qubit in qubits]
    factors = np.diag(channel.ptm)[paulis.spread(np.arange(4 ** len(positions)), positions)]
    return Channel(tuple(channel.qubits[k] for k in positions), np.diag(factors**times))
