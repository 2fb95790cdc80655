"""Each version is promised for ever. Never write the .rlqec files here again: add new ones."""

import math
from collections import defaultdict

import numpy as np
import pytest
import qutip
import stored_files
from qiskit.circuit.library import RZGate, get_standard_gate_name_mapping
from qiskit.quantum_info import PTM, DensityMatrix, Kraus, Operator, Pauli, partial_trace
from stored_files import FIXTURES

from qiskit_rlqec import Policy, scenarios
from qiskit_rlqec.control.scoring.exact import bloch_map
from qiskit_rlqec.learning.progress import Progress
from qiskit_rlqec.storage.problems import fingerprint

LINDBLAD, CHANNEL = FIXTURES / "lindblad-v1.rlqec", FIXTURES / "channel-v1.rlqec"


def test_a_version_1_file_keeps_its_content():
    policy = Policy.load(LINDBLAD)
    problem = policy.problem
    assert (policy.name, policy.learned, policy.method) == ("learned", True, "value-iteration")
    assert (policy.seed, policy.notes) == (2**70, ("The time budget ran out.", "ü"))
    assert policy.history == (
        Progress("network", 10, 0.5, 1.25, 1),
        Progress("controller", 20, 1.5, math.inf, 5, math.inf, 0),
    )
    assert {name: (a.dtype.name, a.tolist()) for name, a in policy.weights.items()} == {
        "value/0.weight": ("float32", [[0, 1, 2], [3, 4, 5]]),
        "value/mask": ("bool", [True, False]),
        "value/count": ("uint8", 7),
    }
    assert (problem.num_qubits, problem.data_qubit, problem.steps, problem.dt) == (2, 1, 7, 0.25)
    assert problem.readout_error.tolist() == [[0.01, 0.03], [0, 0]]
    assert [action.label for action in problem.actions] == [
        *("idle", "copy →", "CX 0→1", "mix", "RY(0.3) 0", "reset 0", "H 0; measure 0", "measure 0")
    ]
    slots = [(len(slot.actions), slot.duration, slot.adaptive) for slot in problem.slots]
    assert slots == [(5, 0.5, True), (2, 2.0, False), (2, 0.25, True)]
    assert (problem.noise.H - 0.04 * (qutip.sigmax() & qutip.sigmaz())).norm() < 1e-15
    device = problem.device
    assert (device.name, device.num_qubits, device.qubits, device.dt) == ("toy", 9, (7, 3), 4e-9)
    assert (device.alignment, device.feed_forward) == (8, 150)
    assert device.instructions == (("cz", (0, 1), 17, 0.002), ("measure", (0,), 550, 0.02))
    assert policy.controller.actions.tolist() == [1, 6, 0, 5, 2]


def test_a_version_1_file_keeps_its_score():
    score = Policy.load(LINDBLAD).evaluate()
    found = score.recoverable_information, score.overlap, score.lifetime_gain
    assert found == pytest.approx((0.1449573644, 0.3110433293, 0.1285049444), abs=1e-8)


def test_a_version_1_file_with_a_channel_and_no_decoding():
    policy = Policy.load(CHANNEL)
    assert (policy.name, policy.learned, policy.method, policy.seed) == ("idle", False, None, None)
    assert (policy.history, policy.weights, policy.notes) == ((), {}, ())
    assert policy.problem.device is None
    assert policy.evaluate().recoverable_information == pytest.approx(0.9047679133, abs=1e-8)


def test_saving_a_version_1_file_again_loses_nothing():
    old, new = LINDBLAD.read_bytes(), Policy.load(LINDBLAD).to_bytes()
    assert (old[8], new[8]) == (1, 3)
    old, new = stored_files.read(old), stored_files.read(new)
    np.testing.assert_equal({key: new[key] for key in old}, old)


@pytest.mark.parametrize(
    ("name", "levels", "expected"),
    [
        ("slow-v2", [2, 5], (0.6876943661, 0.8762832976)),
        ("device-v2", [3, 3], (0.9570414174, 0.9778380519)),
    ],
)
def test_a_version_2_file_keeps_its_content_and_score(name, levels, expected):
    path = FIXTURES / f"{name}.rlqec"
    policy = Policy.load(path)
    assert [variable.levels for variable in policy.problem.noise.hidden] == levels
    assert policy.was_interrupted == (name == "slow-v2")
    score = policy.evaluate()
    assert (score.recoverable_information, score.overlap) == pytest.approx(expected, abs=1e-8)
    old, new = stored_files.read(path.read_bytes()), stored_files.read(policy.to_bytes())
    np.testing.assert_equal({key: new[key] for key in old}, old)


def test_slow_noise_and_pulse_errors_come_back_to_the_last_bit():
    policy = stored_files.slow_policy()
    loaded = Policy.from_bytes(policy.to_bytes())
    assert loaded.evaluate() == policy.evaluate()
    assert loaded.to_bytes() == policy.to_bytes()
    problem = policy.problem
    others = problem.variant(pulse_error=0), problem.variant(noise=problem.noise.with_hidden(()))
    assert len({fingerprint(each) for each in (problem, *others)}) == 3


def test_fingerprints_stay_the_same_so_that_old_sweeps_are_found():
    assert fingerprint(scenarios.bit_flip()).startswith("3d89d704bf559bc3")


def test_the_file_means_what_the_docs_say():
    """Run the stored tables with Qiskit and QuTiP alone."""
    document = stored_files.read(LINDBLAD.read_bytes())
    policy = Policy.load(LINDBLAD)
    ours = bloch_map(policy.problem, policy.program())
    for label, vector in [("0", (0, 0, 1)), ("1", (0, 0, -1)), ("+", (1, 0, 0)), ("r", (0, 1, 0))]:
        final = run(document, DensityMatrix.from_label(label + "0"))
        found = [final.expectation_value(Pauli(axis)).real for axis in "XYZ"]
        np.testing.assert_allclose(found, ours @ [1, *vector], atol=1e-10)


def run(document, start):
    problem, decoding = document["problem"], document["decoding"]
    table, states = document["controller"], {0: start}
    for step in range(problem["steps"]):
        if step == problem["steps"] - decoding["steps"]:
            table = decoding["controller"]
            states = {decoding["entry"][state]: rho for state, rho in states.items()}
        duration = problem["slots"][step % len(problem["slots"])]["duration"]
        following = defaultdict(lambda: 0 * start)
        for state, before in states.items():
            branches = act(problem, problem["actions"][table["actions"][state]], before)
            for outcome, rho in enumerate(branches):
                rho = wait(problem["noise"]["terms"], duration, rho)
                rho = rho.evolve(RZGate(table["angles"][state, outcome]), [problem["data_qubit"]])
                pauli = table["paulis"][state, outcome]
                rho = rho.evolve(Pauli("IXYZ"[pauli >> 2] + "IXYZ"[pauli & 3]))
                following[table["successors"][state, outcome]] += rho
        states = following
    ends = [partial_trace(rho, [0]).evolve(decoding["rotations"][s]) for s, rho in states.items()]
    return sum(ends[1:], ends[0])


def act(problem, action, rho):
    branches = [rho]
    for operation in action["operations"]:
        name, qubits = operation["name"], operation["qubits"]
        if name == "measure":
            up, down = problem["readout_error"][qubits[0]]
            reports = [
                Kraus([np.diag([p**0.5, 0]), np.diag([0, q**0.5])])
                for p, q in [(1 - up, down), (up, 1 - down)]
            ]
            branches = [branch.evolve(report, qubits) for report in reports for branch in branches]
        elif name == "reset":
            branches = [branch.reset(qubits) for branch in branches]
        else:
            if name == "unitary":
                gate = Operator(operation["matrix"])
            else:
                gate = get_standard_gate_name_mapping()[name].base_class(*operation["angles"])
            branches = [branch.evolve(gate, qubits) for branch in branches]
    if error := action["error"]:
        branches = [branch.evolve(PTM(error["ptm"]), error["qubits"]) for branch in branches]
    return branches


def wait(terms, duration, rho):
    def expanded(term):
        local = qutip.Qobj(term["matrix"], dims=[[2] * len(term["qubits"])] * 2)
        return qutip.expand_operator(local, dims=[2, 2], targets=term["qubits"])

    H = sum(expanded(term) for term in terms if not term["jump"])
    L = qutip.liouvillian(H, [expanded(term) for term in terms if term["jump"]])
    after = (duration * L).expm()(qutip.Qobj(rho.reverse_qargs().data, dims=[[2, 2]] * 2))
    return DensityMatrix(after.full()).reverse_qargs()
