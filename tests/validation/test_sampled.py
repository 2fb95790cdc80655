"""The exported circuits on Aer itself, and each way in which Aer would go silently wrong."""

import numpy as np
import pytest
from exact_circuits import PAULIS, instructions, random_program
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Measure
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import CHGate, CXGate, iSwapGate
from qiskit.quantum_info import Kraus, SuperOp
from qiskit_aer import AerSimulator
from random_problems import clifford_problem, dense_problem, scripted_controller

from qiskit_rlqec import Noise, Policy, Problem, baselines, scenarios, validate
from qiskit_rlqec.circuits.export import STYLES, build
from qiskit_rlqec.circuits.styles import loop
from qiskit_rlqec.circuits.styles.writer import extend
from qiskit_rlqec.control.scoring.exact import bloch_map
from qiskit_rlqec.simulation.bloch import worst_fidelity
from qiskit_rlqec.validation import sampled
from qiskit_rlqec.validation.noisy import add_noise, kraus_operators, readout_model


def sampled_map(problem, circuit, shots):
    """The mean Bloch map and its standard error, from the state of a Bell pair in each shot."""
    noisy = add_noise(problem, circuit)
    test, data = noisy.copy_empty_like(), problem.data_qubit
    test.add_register(QuantumRegister(1, "reference"), ClassicalRegister(1, "last"))
    test.h(-1)
    test.cx(-1, data)
    extend(test, noisy.data)
    test.save_density_matrix([data, test.num_qubits - 1], pershot=True)
    test.measure(-1, -1)
    simulator = AerSimulator(method="statevector", noise_model=readout_model(problem))
    states = simulator.run(test, shots=shots, seed_simulator=0).result().data()["density_matrix"]
    pairs = np.array([state.data for state in states]).reshape(shots, 2, 2, 2, 2)
    maps = np.einsum("sabcd,idb,jac->sij", pairs, PAULIS[1:], PAULIS).real
    return maps.mean(axis=0), maps.std(axis=0) / np.sqrt(shots)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize(
    ("make", "seed"),
    [(clifford_problem, 4), (clifford_problem, 9), (dense_problem, 2)],
)
def test_aer_finds_the_whole_bloch_map(style, make, seed, monkeypatch):
    if seed == 4:
        monkeypatch.setattr(loop, "_WIDEST_SWITCH_BITS", 2)
    problem = make(seed)
    program = random_program(problem, seed, 6, 2, states=9)
    circuit = build(problem, program, style)
    assert "if_else" in {item.name for item, _ in instructions(circuit)}
    mean, error = sampled_map(problem, circuit, 2000)
    exact = bloch_map(problem, program)
    assert np.abs(exact).max() > 8 * error.max()
    assert (np.abs(mean - exact) < 4.5 * error + 1e-9).all()


@pytest.fixture(scope="module")
def code():
    problem = scenarios.bit_flip(t_dec=90, steps=24, readout_error=0.01)
    return baselines.repetition(problem, parities=3, repeats=1)


@pytest.mark.parametrize("style", STYLES)
def test_a_repetition_code_under_strong_noise(code, style):
    report = validate(code, shots=2000, style=style, baselines=False)
    assert report.agrees
    assert report.estimates[0].interval[0] > baselines.idle(code.problem).evaluate().overlap


@pytest.mark.parametrize("style", STYLES)
def test_noise_is_drawn_afresh_in_every_step_and_shot(style):
    problem = Problem(Noise.bit_flip(0.01, num_qubits=1), steps=40)
    (idle,) = validate(baselines.idle(problem), shots=2000, style=style).estimates
    low, high = idle.interval
    assert low < (1 + np.exp(-2 * 0.01 * 40)) / 2 < high < 0.8


@pytest.mark.parametrize("style", STYLES)
def test_no_construct_that_aer_gets_wrong(style):
    problem = clifford_problem(0)
    circuit = build(problem, random_program(problem, 0, 12, 3, states=40), style)
    assert max(map(len, circuit.cregs)) <= 31
    nodes = []
    for item, _ in instructions(circuit):
        for block in getattr(item.operation, "blocks", ()):
            assert any(inner.qubits for inner in block.data)
        nodes += [getattr(item.operation, name, None) for name in ("condition", "rvalue", "target")]
    assert len(nodes := [node for node in nodes if node is not None]) > 50
    while nodes:
        node = nodes.pop()
        assert isinstance(node, expr.Binary | expr.Unary | expr.Var | expr.Value)
        if isinstance(node, expr.Unary):
            assert node.operand.type == types.Bool()
        nodes += [
            getattr(node, name) for name in ("left", "right", "operand") if hasattr(node, name)
        ]


@pytest.mark.parametrize("style", STYLES)
def test_a_noise_model_keeps_all_the_clbits(style):
    problem = dense_problem(2)
    circuit = build(problem, random_program(problem, 2, 6, 2, states=9), style)
    result = AerSimulator(noise_model=readout_model(problem)).run(circuit, shots=5).result()
    assert result.success


def test_neighbouring_seeds_share_no_shots():
    seeds = np.sort([seed for k in range(50) for seed in sampled.separate_seeds(k, 10)])
    assert np.diff(seeds).min() > 10**9
    coin = QuantumCircuit(1, 1)
    coin.reset(0), coin.h(0), coin.measure(0, 0), coin.reset(0)
    first, second = (
        AerSimulator().run(coin, shots=200, memory=True, seed_simulator=seed).result().get_memory()
        for k in (0, 1)
        for seed in sampled.separate_seeds(k, 1)
    )
    assert first != second and first[1:] != second[:-1]


def test_the_last_readout_is_free_of_error():
    problem = Problem(
        Noise.bit_flip(0.0, num_qubits=1), [(Measure(), 0)], readout_error=0.3, steps=2
    )
    (idle,) = validate(baselines.idle(problem), shots=200).estimates
    assert (idle.successes, idle.bell.successes) == (200, 50)


def test_gates_that_aer_lacks():
    actions = [(iSwapGate(), (0, 1)), (CHGate(), (1, 0)), (CXGate(), (0, 1))]
    problem = Problem(Noise.bit_flip(0.02, num_qubits=2), actions, steps=6)
    policy = Policy(problem, scripted_controller(problem, ["ISWAP 0,1", "CH 1,0"]))
    assert validate(policy, shots=500, baselines=False).agrees


@pytest.mark.parametrize("rate", [1e-10, 0.3])
def test_kraus_operators_keep_weak_noise(rate):
    (channel,) = Noise.bit_flip(rate, num_qubits=1).channels(1.0)
    _, flip = kraus_operators(channel)
    assert abs(flip[0, 1]) ** 2 == pytest.approx(-np.expm1(-2 * rate) / 2, rel=1e-4)


def test_kraus_operators_of_a_complex_channel():
    for channel in dense_problem(0).slot_noise[0]:
        assert SuperOp(Kraus(kraus_operators(channel))) == channel.to_qiskit()


def test_the_worst_input_has_the_worst_fidelity():
    rng = np.random.default_rng(0)
    maps = list(0.3 * rng.normal(size=(50, 3, 4)))
    for offset in ([0, 0, 0], [0, 0, 0.05], [0, 0, 0.6], [1e-13, 0, 0.05], [1e-9, 1e-9, 0]):
        for diagonal in ([1, 1, 1], [0.2, 0.2, 0.4], [0.9, 0.5, 0.4], [0, 0, 0]):
            maps.append(np.column_stack([offset, np.diag(diagonal)]))
    for bloch in maps:
        n = sampled.worst_input(bloch)
        assert n @ n == pytest.approx(1)
        assert (1 + n @ bloch @ [1, *n]) / 2 == pytest.approx(worst_fidelity(bloch), abs=1e-9)
