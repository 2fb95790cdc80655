"""Every slip gets an error that names its cause, and every limit holds before memory is taken."""

import itertools
import math
import tracemalloc

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Measure, Parameter
from qiskit.circuit.library import CXGate, MCXGate, RXGate, TGate, UnitaryGate, XGate
from qiskit.quantum_info import PTM, Kraus, Pauli, Statevector
from random_problems import on

from qiskit_rlqec import Action, Noise, Problem, Slot, scenarios
from qiskit_rlqec.problem.checks import printable

X, Z, NAN = qutip.sigmax(), qutip.sigmaz(), math.nan
NOISE = Noise.bit_flip(0.01, num_qubits=2)
CHANNEL = Noise.from_channel(qutip.to_super(X))


def circuit(build, qubits=1):
    result = QuantumCircuit(qubits, 1)
    build(result)
    return result


def feedback(c):
    c.measure(0, 0)
    with c.if_test((0, 1)):
        c.x(0)


BAD_VALUES = {
    r"c_ops\[1\] has the dimensions of 2 qubits": lambda: Noise([X, X & X]),
    "H has the dimensions of 1": lambda: Noise([X & X], Z),
    r"dimensions are \[\[3\], \[2": lambda: Noise([qutip.Qobj(np.ones((3, 2)))]),
    r"\[9, 5\], which takes 7 qubits": lambda: Noise([qutip.qeye([9, 5])]),
    "noise is on 3": lambda: Noise([X], num_qubits=3),
    "H must be Hermitian": lambda: Noise(H=qutip.destroy(2)),
    "Hermitian.* 1e-12": lambda: Noise(H=1e-12 * qutip.destroy(2).to("dense")),
    r"c_ops\[0\] must be finite": lambda: Noise([qutip.Qobj([[NAN, 0], [0, 1]])]),
    r"c_ops\[0\] is too large": lambda: Noise([1e200 * X]),
    "too large for a step.*units": lambda: Problem(Noise(H=3e10 * Z)),
    "channel must preserve the trace": lambda: Noise.from_channel(Kraus([0.9 * np.eye(2)])),
    "Liouvillian": lambda: Noise.from_channel(qutip.liouvillian(Z, [X])),
    "completely positive": lambda: Noise.from_channel(PTM(np.diag([1.0, 1, -1, 1]))),
    "channel must be finite": lambda: Noise.from_channel(Kraus([NAN * np.eye(2)])),
    "dimensions are 2 and 4": lambda: Noise.from_channel(Kraus([np.eye(4)[:, :2]])),
    r"rate\[1\] must not be negative": lambda: Noise.bit_flip([0.1, -0.1]),
    "rate must be a number, got NaN": lambda: Noise.depolarizing(NAN, num_qubits=1),
    "rate must be finite": lambda: Noise.phase_flip(math.inf, num_qubits=1),
    "rate is too large": lambda: Noise.phase_flip(10**400, num_qubits=1),
    "give num_qubits": lambda: Noise.bit_flip(0.1),
    r"len\(rate\) must be at least 1": lambda: Noise.bit_flip([]),
    "t1 must be positive": lambda: Noise.thermal_relaxation(-1, 1, num_qubits=1),
    "t2 must be at most 2 t1.*qubit 1": lambda: Noise.thermal_relaxation(1, [2, 2.1]),
    "t2 has 3 entries": lambda: Noise.thermal_relaxation([1, 1], [1, 1, 1]),
    "cannot add noise on 2 qubits": lambda: NOISE + Noise([X]),
    "cannot add a channel": lambda: Noise([X]) + CHANNEL,
    "dt must be positive": lambda: Problem(NOISE, dt=-1),
    "dt must be a number": lambda: Problem(NOISE, dt=NAN),
    "steps must be at least 1": lambda: Problem(NOISE, steps=0),
    "data_qubit 2 is out of range": lambda: Problem(NOISE, data_qubit=2),
    "qubit 2 of .* out of range": lambda: Problem(NOISE, [(CXGate(), (0, 2))]),
    "must be at least 0, got -1": lambda: Problem(NOISE, [(XGate(), -1)]),
    r"actions\[1\].*repeated": lambda: Problem(NOISE, [(XGate(), 0), (CXGate(), (1, 1))]),
    "cx acts on 2 qubits": lambda: Problem(NOISE, [(CXGate(), 0)]),
    "linear in the free parameters": lambda: Action(RXGate(Parameter("b") ** 2), 0),
    "unbound parameter: c": lambda: Action(Gate("opaque", 1, [Parameter("c")]), 0),
    "parameter of rx.*NaN": lambda: Action(RXGate(NAN), 0),
    "unitary": lambda: Action(UnitaryGate(np.ones((2, 2)), check_input=False), 0),
    "opaque is not a gate": lambda: Action(Gate("opaque", 1, []), 0),
    "control flow": lambda: Action(circuit(feedback), 0),
    "error acts on 1 qubits": lambda: Action(CXGate(), (0, 1), error=qutip.to_super(X)),
    "error must preserve": lambda: Action(XGate(), 0, error=Kraus([0.5 * np.eye(2)])),
    "readout_error must be a probability": lambda: Problem(NOISE, readout_error=5),
    r"readout_error\[1\].*NaN": lambda: Problem(NOISE, readout_error=[0, (0.1, NAN)]),
    "readout_error has 3 entries": lambda: Problem(NOISE, readout_error=[0, 0, 0]),
    "readout_error: qubit 2": lambda: Problem(NOISE, readout_error={2: 0.1}),
    "duration must be positive": lambda: Slot(duration=0),
    "not both": lambda: Problem(NOISE, [(XGate(), 0)], slots=[Slot()]),
    r"len\(slots\) must be at least 1": lambda: Problem(NOISE, slots=[]),
    "need noise with rates": lambda: Problem(CHANNEL, slots=[Slot(duration=2)]),
    "unknown layout.*Did you mean 'all-to-all'": lambda: scenarios.bit_flip("all_to_all"),
    "must be 4 for the layout": lambda: scenarios.bit_flip("triangle", num_qubits=5),
    "t_dec must be positive": lambda: scenarios.bit_flip(t_dec=-1200),
    "t_single must be positive": lambda: scenarios.correlated_dephasing(t_single=0),
    r"moments\[0\] must not be zero": lambda: scenarios.correlated_dephasing((0, 1)),
    r"moments\[1\].*NaN": lambda: scenarios.correlated_dephasing((1, NAN)),
}

BAD_TYPES = {
    r"c_ops\[0\] must be a constant QuTiP operator.*ndarray": lambda: Noise([X.full()]),
    "H must be a constant": lambda: Noise(H=[Z, [X, "cos(t)"]]),
    "superoperator, see Noise.from_channel": lambda: Noise([qutip.to_super(X)]),
    "channel, see Noise.from_channel": lambda: Noise(Kraus([np.eye(2)])),
    "got a QuTiP ket": lambda: Noise.from_channel(qutip.basis(2)),
    "wrap it in Kraus.*last factor.*qutip.Qobj": lambda: Noise.from_channel([np.eye(4)]),
    "Qiskit channel, got Statevector": lambda: Noise.from_channel(Statevector([1, 0])),
    "Qiskit channel, got Noise": lambda: Noise.from_channel(Noise()),
    "rate must be a real number": lambda: Noise.bit_flip("0.1", num_qubits=1),
    r"rate\[0\] must be a real number": lambda: Noise.bit_flip([[0.1], [0.1, 0.2]]),
    "noise must be a Noise": lambda: Problem([X]),
    "steps must be an integer": lambda: Problem(NOISE, steps=200.0),
    "cx without its qubits": lambda: Problem(NOISE, [CXGate()]),
    r"call it, as in CXGate\(\)": lambda: Problem(NOISE, [(CXGate, (0, 1))]),
    "wrap it in a UnitaryGate.*last factor.*qutip.Qobj": lambda: Action(np.eye(4), (0, 1)),
    "qubit indices, got set": lambda: Problem(NOISE, [(CXGate(), {1, 0})]),
    "must be an integer, got True": lambda: Action(XGate(), True),
    "give it as slots=": lambda: Problem(NOISE, [Slot()]),
    r"slots\[0\] must be a Slot": lambda: Problem(NOISE, slots=[[(XGate(), 0)]]),
    "adaptive must be": lambda: Slot(adaptive="no"),
    "label must be a string": lambda: Action(XGate(), 0, label=3),
    "c_ops.0. must be a constant QuTiP operator.*XGate": lambda: Noise([XGate()]),
    "error must be a QuTiP superoperator": lambda: Action(XGate(), 0, error=0.01),
}

CHAIN = sum(on(X, k, 6) * on(Z, k + 1, 6) for k in range(5))
PAST_LIMITS = {
    "num_qubits is 13, above the limit of 12": lambda: scenarios.bit_flip(num_qubits=13),
    "num_qubits is 1000000000": lambda: Noise.bit_flip(0.1, num_qubits=10**9),
    r"len\(moments\) is 40": lambda: scenarios.correlated_dephasing([1] * 40),
    "16 qubits, above the limit of 12": lambda: Noise([qutip.qeye([2] * 16)]),
    "20 qubits, above the limit of 5": lambda: Noise.from_channel(Pauli("X" * 20)),
    "30 qubits, above the limit of 5": lambda: Noise.from_channel(QuantumCircuit(30)),
    "couple 6 qubits.*limit of 5": lambda: Noise(H=CHAIN),
    "7 qubits, above the limit of 6": lambda: Problem(Noise.amplitude_damping([0.1] * 7)),
    "8 qubits, above the limit of 6": lambda: Problem(Noise(), [(TGate(), 7)]),
    "number of qubits is 1000001": lambda: Problem(Noise(), [(XGate(), 10**6)]),
    "limit of 4 for one gate": lambda: Action(MCXGate(7), range(8)),
    "qubits has more than": lambda: Action(XGate(), range(10**12)),
    "actions has more than": lambda: Problem(NOISE, itertools.repeat((Measure(), 0))),
    "measurements and resets.*limit of 4": lambda: Action(circuit(lambda c: c.reset([0] * 5)), 0),
    "limit of 256 operations": lambda: Action(circuit(lambda c: c.h([0] * 257)), 0),
    "limit of 512": lambda: Problem(NOISE, [(RXGate(k), 0) for k in range(513)]),
    r"len\(c_ops\).*limit of 1024": lambda: Noise([X] * 1025),
    "limit of 64": lambda: Problem(NOISE, slots=[Slot()] * 65),
    "limit of 100000": lambda: Problem(NOISE, steps=10**12),
}


@pytest.mark.filterwarnings("ignore:the Hamiltonian turns")
@pytest.mark.parametrize("message", BAD_VALUES)
def test_a_bad_value_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD_VALUES[message]()


@pytest.mark.parametrize("message", BAD_TYPES)
def test_a_bad_type_is_named(message):
    with pytest.raises(TypeError, match=message):
        BAD_TYPES[message]()


@pytest.mark.parametrize("message", PAST_LIMITS)
def test_a_limit_holds_before_any_large_allocation(message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            PAST_LIMITS[message]()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 16 * 2**20


def test_the_limits_themselves_are_allowed():
    assert scenarios.bit_flip(num_qubits=12, steps=100_000).num_qubits == 12
    assert not Problem(Noise.amplitude_damping([0.1] * 6), slots=[Slot()] * 64).is_clifford


def test_printable_keeps_words_and_disarms_control_characters():
    assert printable("CX 0→1 é\x1b[2J\n\u202e") == "CX 0→1 é\\x1b[2J\\n\\u202e"


def test_a_confusion_matrix_is_not_taken_for_two_pairs():
    with pytest.raises(ValueError, match="readout_error looks like a confusion matrix"):
        Problem(Noise.bit_flip([0.1, 0.1]), readout_error=[[0.99, 0.01], [0.02, 0.98]])
