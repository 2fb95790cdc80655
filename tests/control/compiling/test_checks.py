"""Compiled checks, against Stim."""

import numpy as np
import pytest
import stim
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, CZGate, HGate, SGate, SXGate
from sparse_problems import GRID, sparse_problem
from textbook_codes import stim_circuit

from qiskit_rlqec import Noise, Problem, scenarios
from qiskit_rlqec.control.compiling.checks import CheckCompiler
from qiskit_rlqec.control.compiling.gates import Gates
from qiskit_rlqec.problem import paulis


def compiler_with(singles, double):
    actions = [(gate, q) for gate in (*singles, Measure()) for q in range(6)]
    actions += [(double, (4, q)) for q in (0, 1, 2, 3, 5)]
    return CheckCompiler(Gates(Problem(Noise.depolarizing(1e-4, num_qubits=6), actions)))


@pytest.mark.parametrize("flag", [None, 5])
@pytest.mark.parametrize(
    "gates", [((HGate(), SGate()), CXGate()), ((SXGate(), SGate()), CZGate())], ids=["cx", "cz"]
)
def test_a_check_measures_its_string_and_leaves_the_rest(gates, flag):
    compiler, rng = compiler_with(*gates), np.random.default_rng(0)
    for letters in rng.choice(list("XYZ"), (5, 4)):
        string = paulis.pack(zip(letters, range(4), strict=True))
        check = compiler.check(string, 4, flag, rng.permutation(4).tolist())
        circuit, word = stim_circuit(compiler.gates.problem, check.circuit), "".join(letters)
        circuit = stim.Circuit("R 4 5") + circuit
        flows = [f"{word}II -> rec[{-2 if flag else -1}]", *["1 -> rec[-1]"] * bool(flag)]
        flows += [f"{'I' * q}{word[q]} -> {'I' * q}{word[q]}" for q in range(4)]
        others = "".join("Z" if letter == "X" else "X" for letter in word[:2])
        flows.append(f"{others} -> {others}")
        assert circuit.has_all_flows(list(map(stim.Flow, flows)), unsigned=True)


def test_a_flag_is_raised_by_every_fault_of_the_ancilla_that_spreads():
    problem = scenarios.circuit_noise(6)
    check = CheckCompiler(Gates(problem)).check(
        paulis.pack(zip("XZZX", range(4), strict=True)), 4, 5
    )
    gates, spread = check.circuit[:-2], 0
    for cut in range(len(gates)):
        for letter in "XYZ":
            error = stim.PauliString(f"IIII{letter}I").after(stim_circuit(problem, gates[cut:]))
            if error[:4].weight == 2:
                spread += 1
                assert error[5] in (1, 2)
    assert spread > 0


def test_no_check_without_the_gates_or_a_link_to_the_flag():
    parity = paulis.pack([("Z", 0), ("Z", 1)])
    assert compiler_with((), CXGate()).check(paulis.pack([("Y", 0), ("Z", 1)]), 4) is None
    assert compiler_with((HGate(),), CXGate()).check(parity, 5, 3) is None


@pytest.mark.parametrize("seed", range(30))
def test_a_parity_is_carried_over_any_connected_graph(seed):
    rng = np.random.default_rng(seed)
    ancilla, flag, *others = rng.permutation(8).tolist()
    qubits = [ancilla, flag, *others]
    links = [(qubits[k], qubits[rng.integers(k)]) for k in range(1, 8)]
    problem = sparse_problem(8, [*links, rng.choice(8, 2, replace=False)])
    others = rng.permutation(others).tolist()
    spare, code = others[: seed % 3], others[seed % 3 :]
    letters = dict(zip(code[: rng.integers(1, 5)], rng.choice(list("XYZ"), 4), strict=False))
    string, flag = paulis.pack(map(reversed, letters.items())), (None, flag)[seed % 2]
    check = CheckCompiler(Gates(problem)).check(string, ancilla, flag, list(letters), spare)
    circuit = stim.Circuit(f"R {ancilla} {'' if flag is None else flag}")
    circuit += stim_circuit(problem, check.circuit)
    measured = stim.PauliString("".join(letters.get(qubit, "I") for qubit in range(8)))
    flows = [stim.Flow(input=measured, measurements=[-1 if flag is None else -2])]
    flows += [] if flag is None else [stim.Flow(measurements=[-1])]
    for kept in stim.PauliString.iter_all(8, min_weight=1, max_weight=2):
        if kept.commutes(measured) and {*kept.pauli_indices()} <= {*code}:
            flows.append(stim.Flow(input=kept, output=kept))
    assert circuit.has_all_flows(flows, unsigned=True)


def test_a_flag_and_a_spare_qubit_extend_the_ancilla_without_gates_inside_the_code():
    problem, string = sparse_problem(8, GRID), paulis.pack(zip("XZZX", (0, 5, 6, 7), strict=True))
    check = CheckCompiler(Gates(problem)).check(string, 1, 2, spare=[1, 2, 3])
    pairs = [qubits for k in check.circuit if len(qubits := problem.actions[k].qubits) == 2]
    assert len(pairs) == 8 and all({1, 2, 3} & {*pair} for pair in pairs)


def test_the_state_is_moved_along_a_path():
    problem = sparse_problem(8, GRID)
    circuit = stim_circuit(problem, CheckCompiler(Gates(problem)).moving(0, 7))
    for qubit in range(1, 8):
        stabilizer = stim.PauliString(f"Z{qubit}*I7").after(circuit)
        assert not stabilizer.pauli_indices("XY") and not stabilizer[7]
