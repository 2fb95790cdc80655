"""When the instructions of a user's circuit happen, against closed forms and Stim."""

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit
from qiskit.circuit import Duration, Measure, Reset
from qiskit.circuit.classical import expr
from qiskit.circuit.library import CXGate, CZGate, XGate
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, depolarizing_error, pauli_error

from qiskit_rlqec import Action, Noise, Policy, Problem, Slot
from qiskit_rlqec.control.scoring.exact import recoverable_information


def information(problem, cycle):
    return Policy.from_circuit(problem, cycle).evaluate().recoverable_information


def appended(cycle):
    half = QuantumCircuit(1)
    half.delay(5), half.x(0), half.delay(5)
    cycle.append(half.repeat(2).to_instruction(), [0])


def boxed(cycle):
    with cycle.box(duration=10, unit="us"):
        cycle.delay(2, 0)
    cycle.x(0), cycle.delay(10)


def in_seconds(cycle):
    cycle.delay(10, unit="us"), cycle.x(0), cycle.delay(expr.lift(Duration.ns(10_000.0)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("write", [appended, boxed, in_seconds])
def test_an_echo_is_perfect_however_its_waits_are_written(write):
    write(cycle := QuantumCircuit(1))
    problem = Problem(Noise.quasi_static([20e-6]), steps=20, dt=1e-6)
    assert information(problem, cycle) == pytest.approx(1, abs=1e-9)


def test_short_waits_add_up_before_they_are_rounded():
    cycle = QuantumCircuit(1)
    cycle.delay(400, [0] * 9, unit="ns"), cycle.x(0)
    with pytest.warns(UserWarning, match="one of 3.6 steps lasts 4"):
        policy = Policy.from_circuit(Problem(Noise.bit_flip([1e3]), dt=1e-6), cycle)
    assert policy.timed.durations.tolist() == [4]


def test_a_time_is_counted_through_slots_of_different_lengths():
    slots, cycle = [Slot(duration=1e-6), Slot(duration=3e-6)], QuantumCircuit(1)
    cycle.delay(5, unit="us"), cycle.x(0), cycle.delay(3, unit="us"), cycle.z(0)
    policy = Policy.from_circuit(Problem(Noise.bit_flip([1e3]), slots=slots, dt=1e-6), cycle)
    assert policy.timed.durations.tolist() == [3, 1]


def test_on_a_device_dt_is_the_backends(tmp_path):
    (file := tmp_path / "calibration.csv").write_text(
        "Qubit,T1 (us),T2 (us),Readout assignment error,Readout length (ns),sx error,CZ error,"
        "Gate length (ns)\n0,400,300,0.01,2400,0.0002,1:0.002,1:68\n"
        "1,300,250,0.01,2400,0.0002,0:0.002,0:68\n"
    )
    problem, cycle = Problem.from_backend(file, [0, 1], 20e-6, echo=False), QuantumCircuit(1)
    cycle.delay(round(10e-6 / problem.device.dt)), cycle.x(0), cycle.delay(10, unit="us")
    with pytest.warns(UserWarning, match="rounded"):
        first = Policy.from_circuit(problem, cycle).timed.durations[0]
    lengths = [problem.step_duration(step) for step in range(problem.steps)]
    assert abs(sum(lengths[:first]) - 10e-6) <= max(lengths) / 2 + 1e-9


def test_id_is_a_step_under_a_noise_model_and_warns_elsewhere():
    model, cycle = NoiseModel(), QuantumCircuit(1)
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.01), "id")
    cycle.id([0] * 10), cycle.x(0), cycle.delay(10), cycle.x(0)
    policy = Policy.from_circuit(Problem.from_noise_model(model, steps=20), cycle)
    assert policy.evaluate().overlap == pytest.approx(0.99**10)
    with pytest.warns(UserWarning, match="id takes no time"):
        Policy.from_circuit(Problem(Noise.bit_flip([0.1])), cycle)


@pytest.mark.parametrize("write", [lambda c: c.x(0), lambda c: c.pauli("ZX", [0, 1])])
def test_a_pauli_that_the_problem_lists_as_faulty_is_that_action(write):
    faulty = Action(XGate(), 0, error=depolarizing_error(0.02, 1))
    problem, cycle = Problem(Noise.depolarizing([0, 0]), [faulty], steps=20), QuantumCircuit(2)
    cycle.delay(1), write(cycle)
    assert information(problem, cycle) == pytest.approx(0.98**10)


def test_each_direction_of_a_gate_has_its_own_error():
    model, cycle = NoiseModel(), QuantumCircuit(2)
    model.add_quantum_error(pauli_error([("IX", 0.01), ("II", 0.99)]), "cz", [0, 1])
    model.add_quantum_error(pauli_error([("XI", 0.05), ("II", 0.95)]), "cz", [1, 0])
    with pytest.warns(UserWarning, match="no error on 'id'"):
        problem = Problem.from_noise_model(model, [(CZGate(), (0, 1)), (CZGate(), (1, 0))], steps=9)
    cycle.cz(1, 0)
    assert information(problem, cycle) == pytest.approx(0.9**9)


def repetition_memory(size, rate, *, parallel=True):
    """Two layers of CX, all the readouts, and a lookup table that also clears the ancillas."""
    ancillas = range(size, 2 * size - 1)
    checks = [(k + side, size + k) for side in (0, 1) for k in range(size - 1)]
    copies = [(k, k + 1) for k in range(size - 1)]
    actions = [Action(CXGate(), pair, duration=2) for pair in checks + copies]
    actions += [Action(Measure(), q, duration=30) for q in ancillas]
    problem = Problem(Noise.bit_flip(rate, num_qubits=2 * size - 1), actions, parallel=parallel)
    cycle, encoder, table = QuantumCircuit(2 * size - 1, size - 1), QuantumCircuit(size), {}
    cycle.cx(*zip(*checks, strict=True)), encoder.cx(*zip(*copies, strict=True))
    cycle.measure(ancillas, cycle.clbits)
    for syndrome in range(1, 2 ** (size - 1)):
        bits = [syndrome >> k & 1 for k in range(size - 1)]
        flips = np.cumsum([0, *bits]) % 2
        table[syndrome] = np.flatnonzero([*flips ^ (2 * flips.sum() > size), *bits]).tolist()
        with cycle.if_test((cycle.cregs[0], syndrome)):
            cycle.x(table[syndrome])
    return Policy.from_circuit(problem, cycle, encoder=encoder), checks, table


def test_the_known_rate_of_a_parallel_repetition_code():
    policy = repetition_memory(3, 2e-4)[0]
    assert policy.error_rate() == pytest.approx(2.7452e-5, rel=1e-4)
    assert policy.timed.durations.tolist() == [2, 2, 2, 2, 30]
    assert (
        repetition_memory(3, 2e-4, parallel=False)[0].timed.durations.tolist() == [2] * 6 + [30] * 3
    )


def test_nine_qubits_in_parallel_fail_as_often_as_in_stim():
    size, rate, rounds, shots = 5, 2e-3, 6, 200_000
    policy, checks, table = repetition_memory(size, rate)
    simulator = stim.FlipSimulator(batch_size=shots, disable_stabilizer_randomization=True, seed=1)
    fixes = np.array([np.isin(range(9), table.get(syndrome, [])) for syndrome in range(16)])

    def layer(name, qubits, steps):
        simulator.do(stim.CircuitInstruction(name, np.ravel(qubits).tolist()))
        simulator.do(
            stim.CircuitInstruction("X_ERROR", range(9), [(1 - np.exp(-2 * rate * steps)) / 2])
        )

    for k in range(size - 1):
        layer("CX", [k, k + 1], 2)
    for _ in range(rounds):
        layer("CX", checks[:4], 2), layer("CX", checks[4:], 2), layer("M", range(5, 9), 30)
        syndromes = 2 ** np.arange(4) @ simulator.get_measurement_flips()[-4:]
        simulator.broadcast_pauli_errors(pauli="X", mask=fixes[syndromes].T)
    # R_Q is what is left once the likeliest logical flip is undone for each syndrome of the rest.
    flips = simulator.to_numpy(output_xs=True)[0].astype(int)
    seen = 2 ** np.arange(8) @ np.vstack([flips[1:5] ^ flips[0], flips[5:]])
    sampled = np.abs(np.bincount(seen, 1 - 2 * flips[0])).sum() / shots
    exact = recoverable_information(policy.problem, policy.timed, 8 + 34 * rounds)
    assert 0.5 < exact < 0.9 and sampled == pytest.approx(exact, abs=0.006)


def test_a_measurement_waits_for_the_store_that_reads_its_clbit():
    actions = [Action(Measure(), q, duration=q) for q in (1, 2, 3)] + [(Reset(), 1)]
    problem = Problem(Noise.bit_flip([0.1] * 4), actions, parallel=True)
    cycle = QuantumCircuit(4, 3)
    cycle.measure([2, 3], [0, 1])
    cycle.store(cycle.clbits[2], expr.bit_xor(*cycle.clbits[:2]))
    cycle.measure(1, 0)
    with cycle.if_test(expr.logic_and(cycle.clbits[0], cycle.clbits[2])):
        cycle.x(0)
    tables = Policy.from_circuit(problem, cycle).timed
    assert tables.durations.tolist() == [3, 1, 1]
    assert [tables.paulis[state, 1] for state in tables.successors[0]] == [0, 1, 1, 0]
