"""Policies that use every field of the file format, and a reader that follows only its docs."""

import hashlib
import json
import math
import struct
from pathlib import Path

import numpy as np
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import CXGate, RYGate, UnitaryGate
from qiskit.quantum_info import random_quantum_channel, random_unitary
from random_problems import on

from qiskit_rlqec import Action, Noise, Policy, Problem, Slot
from qiskit_rlqec.control.controller import Controller, Program
from qiskit_rlqec.learning.progress import Progress
from qiskit_rlqec.problem.devices.device import Device, Native

FIXTURES = Path(__file__).parents[1] / "storage"


def weak_channel(size, seed):
    identity = random_quantum_channel(size, seed=seed).power(0)
    return 0.97 * identity + 0.03 * random_quantum_channel(size, seed=seed)


def lindblad_policy():
    """The source of lindblad-v1.rlqec: terms, slots, a device, a decoding, history and weights."""
    c_ops = [0.2 * on(qutip.destroy(2), 1, 2), 0.05 * qutip.tensor(qutip.sigmaz(), qutip.sigmay())]
    along_x = QuantumCircuit(1, 1)
    along_x.h(0)
    along_x.measure(0, 0)
    gates = [
        Action(CXGate(), (1, 0), error=weak_channel(4, 1), label="copy →"),
        Action(CXGate(), (0, 1)),
        Action(UnitaryGate(random_unitary(4, seed=2)), (1, 0), label="mix"),
        Action(RYGate(0.3), 0),
    ]
    problem = Problem(
        Noise(c_ops, 0.04 * qutip.tensor(qutip.sigmax(), qutip.sigmaz())),
        slots=[
            Slot([*gates, (Reset(), 0)], duration=0.5),
            Slot([(along_x, 0), (Measure(), 0)], duration=2.0),
            Slot(gates[:2]),
        ],
        steps=7,
        dt=0.25,
        data_qubit=1,
        readout_error={0: (0.01, 0.03)},
    )
    natives = Native("cz", (0, 1), 17, 0.002), Native("measure", (0,), 550, 0.02)
    problem.device = Device("toy", 9, (7, 3), 4e-9, 8, 150, natives)
    controller = Controller.build(
        actions=[1, 6, 0, 5, 2],
        successors=[[1, -1], [2, 4], [3, -1], [1, -1], [3, -1]],
        paulis=[[0, 0], [0, 3 << 2 | 1], [0, 0], [0, 0], [0, 0]],
        angles=[[0, 0], [0.1, -0.2], [0, 0], [0, 0], [0, 0]],
    )
    policy = Policy(
        problem,
        controller,
        method="value-iteration",
        seed=2**70,
        history=[
            Progress("network", 10, 0.5, 1.25, 1),
            Progress("controller", 20, 1.5, math.inf, 5, estimated_gain=math.inf, episodes=0),
        ],
        weights={
            "value/0.weight": np.arange(6, dtype=np.float32).reshape(2, 3),
            "value/mask": np.array([True, False]),
            "value/count": np.array(7, dtype=np.uint8),
        },
        notes=["The time budget ran out.", "ü"],
    )
    # Not the best decoding, so that a loader which decoded again would get another score.
    ending = Controller.build([1, 4, 0, 0, 3, 0], [[s, -1] for s in (1, 2, 2, 4, 5, 5)])
    rotations = np.array([RYGate(0.2 * state).to_matrix() for state in range(6)])
    entry = np.array([-1, -1, 0, -1, 3])
    policy._programs[7] = Program(7, controller, 2, ending, entry, rotations)
    return policy


def channel_policy():
    """The source of channel-v1.rlqec: noise as a channel, and null wherever null is allowed."""
    problem = Problem(Noise.from_channel(weak_channel(4, 3)), steps=3)
    return Policy(problem, Controller.build([0], [[0]]), name="idle", learned=False)


def slow_policy():
    """The source of slow-v2.rlqec: both kinds of slow noise, and pulse errors."""
    noise = Noise.telegraph([0.1, 0.4], 0.05) + Noise.quasi_static([9.0, math.inf])
    noise += Noise.bit_flip([0.002, 0.01])
    problem = Problem(noise, [(CXGate(), (0, 1))], steps=9, pulse_error=[0.003, 0.02])
    controller = Controller.build([1, 0, 0], [[1], [2], [1]], paulis=[[0], [0b0110], [0]])
    return Policy(problem, controller, was_interrupted=True)


def device_policy():
    """The source of device-v2.rlqec: a backend with ZZ, T2*, echoes and a pulse in each round."""
    from qiskit_ibm_runtime.fake_provider import FakeBoston

    problem = Problem.from_backend(FakeBoston(), [0, 1], 12e-6, t2_star=30e-6, rounds=2)
    return Policy(problem, Controller.build([0] * 3, [[1, -1], [2, -1], [0, -1]], [[0], [1], [0]]))


def split(content):
    """The JSON document of a file as it is stored, and the bytes of its arrays."""
    magic, version, text, data = struct.unpack_from("<8sIIQ", content)
    assert (magic, len(content)) == (b"\x89RLQEC\r\n", 24 + text + data + 32)
    assert version in (1, 2, 3)
    assert hashlib.sha256(content[:-32]).digest() == content[-32:]
    return json.loads(content[24 : 24 + text]), content[24 + text : -32]


def seal(document, data=b"", version=1):
    """A file with true lengths and a true checksum around any document."""
    text = document if isinstance(document, bytes) else json.dumps(document).encode()
    body = struct.pack("<8sIIQ", b"\x89RLQEC\r\n", version, len(text), len(data)) + text + data
    return body + hashlib.sha256(body).digest()


def read(content):
    """The document with its arrays filled in."""
    document, data = split(content)

    def fill(node):
        if "$array" not in node:
            return node
        dtype = np.dtype(node["$array"]).newbyteorder("<")
        flat = np.frombuffer(data, dtype, math.prod(node["shape"]), node["offset"])
        return flat.reshape(node["shape"]).copy()

    return json.loads(json.dumps(document), object_hook=fill)
