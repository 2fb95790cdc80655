"""The program of a controller that may discard runs: its recovery, its herald and what it keeps."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ...problem.noise import Noise
from ...problem.problem import Problem
from ...simulation import bloch
from ..controller import NO_EDGE, Controller, Program, concatenate
from ..scoring.exact import channel
from .endings import recover
from .heralds import heralded
from .mirror import is_scheduled, mirror_programs

# A noise keeps its channels, so the same one must be used again.
_PLAIN: WeakKeyDictionary[Noise, Noise] = WeakKeyDictionary()


def program_for(
    problem: Problem,
    controller: Controller,
    steps: int | None = None,
    *,
    acceptance: float = 1.0,
    quick: bool = False,
) -> Program:
    """The best program of ``steps`` steps that keeps a share ``acceptance`` for every input.

    It ends with a recovery that corrects, or with the mirror of the encoder. Runs in a state that
    discards are told apart from the others, and are kept only where the share needs them.
    """
    problem = problem.with_actions(controller.extra)
    steps = problem.steps if steps is None else steps
    # A controller that only ever waits is the bare qubit, and must stay that.
    acts, programs = bool(controller.actions.any()), list[Program]()
    if acts and (acceptance < 1 or is_scheduled(controller)):
        programs += mirror_programs(problem, controller, steps)
    if programs[1:] and is_scheduled(controller):
        plain = without_echoed_noise(problem)
        programs = [max(programs, key=lambda each: round(heralded(plain, each, acceptance)[1], 12))]
    if not (programs and is_scheduled(controller)):
        # A run that is marked may yet have to be kept, so it too needs its recovery.
        unmarked = replace(controller, discards=np.zeros_like(controller.discards))
        found = recover(problem, unmarked, steps, search=acts, quick=quick or bool(programs))
        programs.append(replace(found, controller=controller))
        if acceptance < 1 and controller.discards.any():
            programs[-1] = _apart(programs[-1])
    if not acts or acceptance >= 1:
        return programs[0]
    scored = [heralded(problem, program, acceptance) for program in programs]
    return max(scored, key=lambda pair: round(pair[1], 12))[0]


def without_echoed_noise(problem: Problem) -> Problem:
    """The problem less its slow noise and a device's ZZ, which multiply the work of a score."""
    noise = problem.noise
    terms = [term for term in noise.terms if term.is_jump or problem.device is None]
    if len(terms) == len(noise.terms) and not noise.hidden:
        return problem
    if noise not in _PLAIN:
        _PLAIN[noise] = (
            noise.with_hidden(())
            if not problem.device
            else Noise.from_parts(noise.num_qubits, terms)
        )
    return problem.variant(noise=_PLAIN[noise])


def _apart(program: Program) -> Program:
    """With a second copy of the ending, which the controller's states that discard enter."""
    ending, count = program.ending, program.ending.num_states
    states = np.arange(count)
    copies = [
        replace(ending.select(states, states + count * marked), discards=np.full(count, marked))
        for marked in (False, True)
    ]
    marked = program.controller.expanded().discards & (program.entry != NO_EDGE)
    return replace(
        program,
        ending=concatenate(copies),
        entry=program.entry + count * marked,
        rotations=np.tile(program.rotations, (2, 1, 1)),
    )


def overlap_of(problem: Problem, controller: Controller, acceptance: float = 1.0) -> float:
    """The worst-case fidelity of the kept runs, after a quick search for the program."""
    program = program_for(problem, controller, acceptance=acceptance, quick=True)
    return bloch.worst_fidelity(channel(problem, program))
