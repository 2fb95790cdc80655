"""A memory that only records its syndromes gets a decoder, and a herald says what is kept."""

import warnings

import numpy as np
import pytest
import stim
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import CXGate

from qiskit_rlqec import Noise, Policy, Problem
from qiskit_rlqec.control.scoring.exact import recoverable_information

ACTIONS = [(CXGate(), (a, b)) for a in range(4) for b in range(4) if a != b]
ACTIONS += [(Measure(), 3), (Reset(), 3)]
PROBLEM = Problem(Noise.bit_flip(1e-3, num_qubits=4), ACTIONS)


def memory(clear, last=lambda cycle: None):
    cycle = QuantumCircuit(4, 2)
    for k in (0, 1):
        cycle.cx([k, k + 1], 3), cycle.measure(3, k), clear(cycle, k)
    last(cycle)
    return cycle


def reset(cycle, bit):
    cycle.reset(3)


def flip_back(cycle, bit):
    with cycle.if_test((bit, 1)):
        cycle.x(3)
    cycle.delay(1)


def decoded(cycle, problem=PROBLEM, stabilizers=("IZZ", "ZZI")):
    with pytest.warns(UserWarning, match="a decoder was added"):
        return Policy.from_circuit(problem, cycle, stabilizers=stabilizers)


def test_the_decoder_is_close_to_the_best_one_for_the_whole_record():
    rate, rounds, shots = 4e-3, 4, 300_000
    noise = f"X_ERROR({(1 - np.exp(-2 * rate)) / 2}) 0 1 2 3"
    steps = ["CX 0 3", "CX 1 3", "M 3", "R 3", "CX 1 3", "CX 2 3", "M 3", "R 3"]
    text = "".join(f"{step}\n{noise}\n" for step in ["CX 0 1", "CX 1 2", *steps * rounds])
    bits = stim.Circuit(text + "M 3 2 1 0").compile_sampler(seed=1).sample(shots).astype(int)
    bits[:, -3:-1] ^= bits[:, -1:]
    records = bits[:, :-1] @ 2 ** np.arange(bits.shape[1] - 1)
    best = 1 - np.abs(np.bincount(records, 1 - 2 * bits[:, -1])).sum() / shots
    encoder, problem = QuantumCircuit(3), Problem(Noise.bit_flip(rate, num_qubits=4), ACTIONS)
    encoder.cx([0, 1], [1, 2])
    with pytest.warns(UserWarning, match="a decoder was added"):
        policy = Policy.from_circuit(problem, memory(reset), encoder=encoder)
    lost = 1 - recoverable_information(problem, policy.timed, 2 + 8 * rounds)
    assert 0.95 * best < lost < 1.15 * best


@pytest.mark.parametrize(
    ("cycle", "stabilizers"),
    [
        (memory(reset), ["IZZ", "ZZI"]),
        (memory(flip_back), ["IZZ", "-ZZI"]),
        (memory(reset, lambda cycle: cycle.x(0)), ["IZZ", "ZZI"]),
        (memory(reset, lambda cycle: cycle.x([0, 1, 2])), ["-IZZ", "ZZI"]),
    ],
)
def test_resets_signs_and_pulses_do_not_hide_the_syndromes(cycle, stabilizers):
    # A lookup table on the last round alone has 4.0e-4, and the bare qubit 1e-3.
    assert decoded(cycle, stabilizers=stabilizers).error_rate() < 7e-5


def test_under_decay_too():
    problem = Problem(Noise.amplitude_damping(1e-3, num_qubits=4), ACTIONS, steps=100)
    assert decoded(memory(reset), problem).timed.paulis.any()


def test_outcomes_that_a_protocol_with_feedback_forgets_get_a_warning():
    def correct(cycle):
        with cycle.if_test((0, 1)):
            cycle.x(0)

    with pytest.warns(UserWarning, match=r"outcomes of the qubits \[3\], so they are forgotten"):
        policy = Policy.from_circuit(PROBLEM, memory(reset, correct), stabilizers=["IZZ", "ZZI"])
    assert policy.timed.num_states < 20


def test_outcomes_that_tell_nothing_get_neither():
    cycle = QuantumCircuit(4, 1)
    cycle.measure(3, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not Policy.from_circuit(PROBLEM, cycle).timed.paulis.any()


def discards(cycle, outcomes, **options):
    """After each step, whether a run that ended there would be discarded."""
    tables, state, found = Policy.from_circuit(PROBLEM, cycle, **options).controller, 0, []
    for outcome in outcomes:
        state = tables.successors[state, outcome]
        found.append(int(tables.discards[state]))
    return found


def heralded(size):
    return QuantumCircuit(QuantumRegister(4), ClassicalRegister(size, "herald"))


def test_a_herald_of_many_bits_holds_each_until_it_is_overwritten():
    cycle, outcomes = heralded(40), (np.random.default_rng(0).random(300) < 0.03).astype(int)
    cycle.measure([3] * 40, range(40))
    expected = [int(outcomes[max(step - 39, 0) : step + 1].any()) for step in range(300)]
    assert discards(cycle, outcomes) == expected and 0 < sum(expected) < 290


def test_a_run_that_ends_with_a_pass_is_judged_before_the_next_clears_the_herald():
    cycle = heralded(1)
    cycle.store(cycle.cregs[0], 0), cycle.delay(1), cycle.measure(3, 0)
    assert discards(cycle, [0, 1, 0, 0]) == [0, 1, 0, 0]


def test_the_encoders_herald_is_for_good():
    cycle, encoder = heralded(1), heralded(1)
    cycle.measure(3, 0), encoder.measure(3, 0)
    assert discards(cycle, [1, 0, 0], encoder=encoder) == [1, 1, 1]
    assert discards(cycle, [0, 1, 0], encoder=encoder) == [0, 1, 0]


def test_a_herald_that_comes_too_late_gets_a_warning():
    cycle = heralded(1)
    cycle.delay(200), cycle.measure(3, 0)
    with pytest.warns(UserWarning, match="within the problem's 200 steps"):
        Policy.from_circuit(PROBLEM, cycle)


def test_a_protocol_that_returns_the_state_keeps_the_runs_that_its_herald_passes():
    cycle, problem = heralded(1), Problem(Noise.bit_flip(0.01, num_qubits=4), ACTIONS, steps=13)
    cycle.cx(0, 3), cycle.delay(10), cycle.cx(0, 3), cycle.measure(3, 0)
    # Both qubits may flip for 11 steps; then the ancilla for one more, and the data for two.
    coded, one, two = (1 - np.exp(-0.02 * np.array([11, 1, 2]))) / 2
    passes = np.array([[1 - one, one], [one, 1 - one]]) @ [1 - coded, coded]
    right, wrong = passes * [1 - coded, coded]
    score = Policy.from_circuit(problem, cycle).evaluate()
    assert score.acceptance == pytest.approx(right + wrong)
    assert score.overlap == pytest.approx((right * (1 - two) + wrong * two) / (right + wrong))


def test_a_herald_that_keeps_nothing_has_no_fidelity():
    cycle = heralded(1)
    cycle.store(cycle.cregs[0], 1), cycle.cx(0, 1), cycle.delay(3)
    policy = Policy.from_circuit(PROBLEM.variant(steps=10), cycle)
    assert policy.acceptance == 0 and np.isnan(policy.evaluate().overlap)
    assert "acceptance     0%" in str(policy)
