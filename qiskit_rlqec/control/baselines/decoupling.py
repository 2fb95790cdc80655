"""Dynamical decoupling of one qubit: the best of Hahn's echo, CPMG and XY4."""

from __future__ import annotations

from contextlib import suppress

from ... import monitoring
from ...problem.problem import Problem
from ..compiling.gates import Gates
from ..controller import Controller, idle_controller
from ..search.pulse_trains import Train
from ..search.pulses import PulseSearch, pulses_can_help
from .baseline import Baseline, DoesNotFit, Kind, idle, scored, strongest
from .moving import best_overlap, staying, waits_elsewhere
from .single_qubit import alone, best_echo

# The search leaves out the way home, so this many of its best moves are scored in full.
_MOVES = 2


def decoupled(gates: Gates, objective: str = "information") -> Baseline:
    """The best sequence on the data qubit, or on another to which the gates can move the state.

    Raises:
        DoesNotFit: If no sequence beats waiting on the same qubit.
    """
    problem = gates.problem
    if not pulses_can_help(problem):
        raise DoesNotFit("pulses cannot change what this noise does")
    if problem.device:
        # Pulses between its steps are a poor match for those that a device can play at any time.
        if (best := best_overlap(problem, [idle(problem), *staying(problem)])).kind is Kind.IDLE:
            raise DoesNotFit("no sequence of pulses beats the usual echo")
        return best
    bare = _search(problem, idle_controller(problem), objective)
    searches = [("", bare)]
    for qubit, move in waits_elsewhere(gates):
        if (search := _search(problem, move, objective)).loss < bare.loss:
            searches.append((f" on qubit {qubit}", search))
    searches[1:] = sorted(searches[1:], key=lambda entry: entry[1].loss)[:_MOVES]
    found = [
        scored(problem, Kind.DECOUPLING, _name(search) + where, controller)
        for where, search in searches
        if (controller := search.result) is not None
    ]
    if not found:
        raise DoesNotFit("no sequence of pulses beats waiting")
    return strongest(found) if objective == "information" else best_overlap(problem, found)


def decoupled_alone(problem: Problem, qubit: int) -> tuple[Problem, Controller, str]:
    """A state that starts, stays and ends on ``qubit``: its problem, best pulses and their name."""
    if problem.device:
        # A run of a step or two is too short for a problem of its own.
        with suppress(ValueError):
            echo = best_echo(own := alone(problem, qubit))
            return own, echo.controller(own), echo.name
    own = problem.variant(data_qubit=qubit)
    if not pulses_can_help(own):
        return own, idle_controller(own), "no pulses"
    search = _search(own, idle_controller(own), "overlap")
    return own, search.result or idle_controller(own), _name(search)


def _search(problem: Problem, waiting: Controller, objective: str) -> PulseSearch:
    search = PulseSearch(problem, waiting, objective)
    for letters in ("X", "XY"):
        for _ in search.space(Train(search.timings[0], search.exposed_sets()[0], letters)):
            monitoring.raise_if_stopped()
    return search


def _name(search: PulseSearch) -> str:
    if search.best is None:
        return "no pulses"
    count = search.count(search.best.timing)
    if count == 1:
        return "Hahn echo"
    return f"{'CPMG' if search.best.letters == 'X' else 'XY4'} with {count} pulses"
