"""Endings where actions last several steps, run side by side, or discard the run."""

from dataclasses import replace
from itertools import pairwise, permutations

import numpy as np
import pytest
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, CZGate, HGate, SGate
from textbook_codes import FIVE

from qiskit_rlqec import Action, Noise, Problem
from qiskit_rlqec.control.builder import Builder
from qiskit_rlqec.control.compiling.encoders import encoder_for
from qiskit_rlqec.control.recovery.endings import recover
from qiskit_rlqec.control.scheduling import still_running
from qiskit_rlqec.control.scoring import exact
from qiskit_rlqec.control.scoring.transfer_map import possible_states
from qiskit_rlqec.problem.layers import parts_of

RATE = 2e-4


def slow_readout(count, noise=Noise.bit_flip, gate=2, readout=30, **options):
    actions = [Action(CXGate(), pair, duration=gate) for pair in permutations(range(count), 2)]
    actions += [Action(Measure(), qubit, duration=readout) for qubit in range(count)]
    return Problem(noise(RATE, num_qubits=count), actions, **options)


def actions(problem, *labels):
    return [[action.label for action in problem.actions].index(label) for label in labels]


def encoded(problem):
    builder = Builder(problem)
    return builder, builder.extend([], actions(problem, "CX 0→1", "CX 0→2"))


def assert_in_time(problem, program):
    """On no path through the ending does an action start on a busy qubit, or outlast the run."""
    problem, flat = problem.with_actions(program.extra), program.controller.expanded()
    states = possible_states(program.controller, program.handover)
    busy = still_running(problem, flat)[states].tolist()
    now = {(program.entry[s], (b,) * problem.num_qubits) for s, b in zip(states, busy, strict=True)}
    for _ in range(program.ending_steps):
        before, now = now, set()
        for state, clocks in before:
            clocks, action = np.array(clocks), program.ending.actions[state]
            for part in parts_of(problem.actions[action]) if action else ():
                qubits = list(part.qubits) if problem.parallel else slice(None)
                assert not clocks[qubits].any()
                clocks[qubits] = problem.steps_of(part)
            after = tuple((clocks - 1).clip(0).tolist())
            now |= {(target, after) for target in program.ending.successors[state] if target >= 0}
    assert not any(any(clocks) for _, clocks in now)


@pytest.mark.parametrize("parallel", [False, True])
def test_the_syndrome_is_read_in_its_own_time(parallel):
    problem = slow_readout(3, steps=400, parallel=parallel)
    builder, edges = encoded(problem)
    builder.stop(edges)
    program = recover(problem, builder.controller(), quick=True)
    assert_in_time(problem, program)
    flip = (1 - np.exp(-2 * RATE * 400)) / 2
    # Two of three flip, or the data qubit does during the encoder or the last reading.
    assert 1 - exact.score(problem, program).overlap < 3 * flip**2 + 34 * RATE < flip / 2
    # Both parities are read side by side; or one is, and picks the qubit that holds the state.
    assert 30 < program.ending_steps < 40


@pytest.mark.parametrize("noise", [Noise.bit_flip, Noise.amplitude_damping])
@pytest.mark.parametrize("parallel", [False, True])
def test_an_ending_waits_for_a_measurement_that_is_running(noise, parallel):
    problem = slow_readout(4, noise, readout=7, steps=90, parallel=parallel)
    builder, edges = encoded(problem)
    first = len(builder)
    quiet, raised = builder.circuit(edges, actions(problem, "CX 0→3", "CX 1→3", "measure 3"))
    # The branches differ in length, so at any step some run is in the middle of a measurement.
    builder.link(quiet + builder.wait(raised, 3), first)
    program = recover(problem, builder.controller(), quick=True)
    assert_in_time(problem, program)
    assert 1 - exact.score(problem, program).overlap < 2 * 90 * RATE


def test_an_ending_may_use_the_layers_of_its_controller():
    problem = slow_readout(5, gate=1, readout=3, steps=31, parallel=True)
    builder, edges = encoded(problem)
    first, gates = len(builder), ["CX 0→3", "CX 1→4", "CX 1→3", "CX 2→4"]
    builder.link(builder.extend(edges, actions(problem, *gates, "measure 3", "measure 4")), first)
    program = recover(problem, builder.controller())
    assert_in_time(problem, program)
    assert 1 - exact.score(problem, program).overlap < 10 * RATE


def test_gates_far_longer_than_a_step_are_undone():
    offered = slow_readout(2, gate=150, readout=900, steps=2000).actions[1:]
    problem = Problem(Noise.amplitude_damping([1e-6, 1e-7]), offered, steps=2000)
    builder = Builder(problem)
    builder.stop(builder.extend([], actions(problem, "CX 0→1", "CX 1→0")))
    program = recover(problem, builder.controller(), quick=True)
    assert_in_time(problem, program)
    assert 1 - exact.score(problem, program).overlap < 1e-3


@pytest.mark.parametrize("measured", [range(5), [0], [1, 4]])
def test_a_code_on_a_line_is_recovered_wherever_the_readout_is(measured):
    gates = [(gate, qubit) for gate in (HGate(), SGate()) for qubit in range(5)]
    gates += [(CZGate(), pair) for pair in pairwise(range(5))] + [(Measure(), q) for q in measured]
    problem = Problem(Noise.depolarizing(1e-6, num_qubits=5), gates, steps=20_000, data_qubit=2)
    score = exact.score(
        problem, recover(problem, encoder_for(problem, FIVE).then_idle(problem), quick=True)
    )
    # With no syndrome the loss would be ten times that of a perfect recovery.
    assert 1 - score.overlap < 1.1 * (1 - score.recoverable_information) / 2


@pytest.mark.parametrize("noise", [Noise.bit_flip, Noise.amplitude_damping])
def test_discarded_runs_stay_discarded_and_do_not_steer_the_ending(noise):
    problem = slow_readout(4, noise, gate=1, readout=1, steps=60)
    builder, edges = encoded(problem)
    quiet, raised = builder.circuit(
        builder.wait(edges, 30), actions(problem, "CX 0→3", "CX 1→3", "measure 3")
    )
    builder.stop(quiet)
    # This destroys the state, so that no recovery could serve these runs.
    builder.stop(builder.extend(raised, actions(problem, "measure 1")), discards=True)
    program = recover(problem, builder.controller(), quick=True)
    score = exact.score(problem, replace(program, kept=~program.ending.discards[:, None]))
    assert 0.98 < score.acceptance < 0.99 and score.overlap > 0.993


@pytest.mark.parametrize("search", [False, True])
@pytest.mark.parametrize("for_good", [False, True])
def test_a_run_that_is_marked_is_lost_only_if_the_mark_stays(search, for_good):
    problem = slow_readout(3, gate=1, readout=1, steps=30)
    builder, edges = encoded(problem)
    builder.stop(builder.exits(builder.add(edges, 0, 9, discards=True)), discards=for_good)
    program = recover(problem, builder.controller(), search=search, quick=True)
    score = exact.score(problem, replace(program, kept=~program.ending.discards[:, None]))
    assert score.acceptance == pytest.approx(0 if for_good else 1)
