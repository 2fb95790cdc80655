"""Compiled checks, against Stim."""

import numpy as np
import pytest
import stim
from qiskit.circuit import Measure
from qiskit.circuit.library import CXGate, CZGate, HGate, SGate, SXGate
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


def test_no_check_without_a_link_or_the_gates():
    compiler = compiler_with((), CXGate())
    assert compiler.check(paulis.pack([("Y", 0), ("Z", 1)]), 4) is None
    assert compiler_with((HGate(),), CXGate()).check(paulis.pack([("Z", 0), ("Z", 1)]), 5) is None
