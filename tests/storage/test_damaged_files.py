"""Whatever a file holds, loading gives a usable policy or one clear error."""

import copy
import io
import json
import math
import os
import pickle
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
from stored_files import FIXTURES, read, seal, split

from qiskit_rlqec import Policy
from qiskit_rlqec.problem import lindblad
from qiskit_rlqec.problem.limits import MAX_FILE_BYTES
from qiskit_rlqec.storage import container
from qiskit_rlqec.storage.container import FileFormatError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GOOD = (FIXTURES / "lindblad-v1.rlqec").read_bytes()
CHANNEL = (FIXTURES / "channel-v1.rlqec").read_bytes()


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "some.rlqec").write_bytes(content)
        return Policy.load(tmp_path / "some.rlqec")

    return load


def refusal(job):
    """The message of the error, which must come without any large allocation."""
    tracemalloc.start()
    try:
        with pytest.raises(FileFormatError) as caught:
            job()
        assert tracemalloc.get_traced_memory()[1] < 8 * 2**20
    finally:
        tracemalloc.stop()
    message = str(caught.value)
    assert "some.rlqec" in message and message.isprintable()
    return message


def zip_bomb():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("policy.json", bytes(2**24))
    return buffer.getvalue()


def array(**fields):
    return seal({"x": {"$array": "float64", "shape": [1], "offset": 0} | fields}, bytes(8))


def declaring(text, data):
    return GOOD[:12] + struct.pack("<IQ", text, data) + GOOD[24:]


ENVELOPES = {
    "empty": (b"", "it is empty"),
    "magic only": (GOOD[:8], "truncated"),
    "half": (GOOD[: len(GOOD) // 2], "truncated"),
    "one byte short": (GOOD[:-1], "truncated"),
    "one byte more": (GOOD + b"\0", "damaged"),
    "text": (b"OPENQASM 3.0;\n" * 9, "not a qiskit-rlqec file"),
    "pickle": (pickle.dumps({"kind": "policy"}), "not a qiskit-rlqec file"),
    "zip bomb": (zip_bomb(), "not a qiskit-rlqec file"),
    "line endings": (GOOD.replace(b"\r\n", b"\n"), "not a qiskit-rlqec file"),
    "newer": (seal(*split(GOOD), version=4), "version 4, which is newer.*upgrade"),
    "flipped bit": (GOOD[:-99] + bytes([GOOD[-99] ^ 1]) + GOOD[-98:], "checksum"),
    "huge lengths": (declaring(2**32 - 1, 2**64 - 1), "declares"),
    "checkpoint": (seal({"kind": "checkpoint"}), "holds a checkpoint, not a policy"),
    "escape codes": (seal({"kind": "\x1b[2J\n" * 999}), r"holds a \\x1b"),
    "no object": (seal([]), "what kind"),
    "no JSON": (seal(b"{"), "damaged"),
    "no UTF-8": (seal(b'"\xff"'), "damaged"),
    "deep": (seal(b"[" * 20 + b"]" * 20), "nested too deeply"),
    "very deep": (seal(b"[" * 10**5), "nested too deeply"),
    "many lists": (seal(b"[" + b"[]," * 500_000 + b"0]"), "limit of 200000"),
    "long document": (seal(b" " * 2**21 + b"{}"), "limit of 2 MiB"),
    "long number": (seal(b"9" * 10**6), "damaged"),
    "terabyte array": (array(shape=[10**6, 10**6]), "does not fit"),
    "overflowing shape": (array(shape=[2**62, 4]), "impossible shape"),
    "negative shape": (array(shape=[-1, -1]), "impossible shape"),
    "object array": (array(**{"$array": "object"}), "unknown type"),
    "offset": (array(offset=-8), "does not fit"),
    "stray bytes": (array(shape=[0]), "belong to no array"),
}


@pytest.mark.parametrize("name", ENVELOPES)
def test_a_bad_envelope_is_named(name, load):
    content, pattern = ENVELOPES[name]
    with pytest.raises(ValueError, match=pattern):
        load(content)
    assert len(refusal(lambda: load(content))) < 600


def test_a_file_above_the_limit_is_not_read(tmp_path):
    path = tmp_path / "some.rlqec"
    path.write_bytes(declaring(0, MAX_FILE_BYTES))
    os.truncate(path, MAX_FILE_BYTES + 56)
    assert "limit of 256 MiB" in refusal(lambda: Policy.load(path))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "some.rlqec")
    assert "not a regular file" in refusal(lambda: Policy.load(tmp_path / "some.rlqec"))


def changed(content, place, value):
    document = node = read(content)
    *parents, last = [int(key) if key.isdigit() else key for key in place.split(".")]
    for key in parents:
        node = node[key]
    node[last] = value(node[last]) if callable(value) else value
    return container.pack("policy", document)


LIES = [
    ("problem.num_qubits", 10**9, "above the limit of 12"),
    ("problem.steps", 10**18, "above the limit of 100000"),
    ("problem.steps", True, "must be an integer"),
    ("problem.dt", math.nan, "NaN"),
    ("problem.data_qubit", 2, "out of range"),
    ("problem.slots", lambda slots: slots[2:] * 999, "above the limit of 64"),
    ("problem.slots", lambda slots: slots[::-1], "distinct actions, in order"),
    ("problem.slots.0.actions.0", 8, "above the limit of 7"),
    ("problem.slots.2.actions", [1], "slot that does not allow it"),
    ("problem.slots.1.duration", 1e300, "too large for a step"),
    ("problem.readout_error", lambda table: table + 1, "probability"),
    ("problem.noise.terms.0.qubits", [0, 1], "shape (4, 4)"),
    ("problem.noise.terms.0.jump", False, "Hermitian"),
    ("problem.noise.terms.0.matrix", lambda matrix: matrix * 1e300, "too large"),
    ("problem.actions.1.error.ptm", lambda ptm: 0.9 * ptm, "preserve the trace"),
    ("problem.actions.1.error.ptm", np.diag([1.0, 1, -1, 1] * 4), "completely positive"),
    ("problem.actions.1.error.qubits", [0, 1], "qubits of its action"),
    ("problem.actions.1.operations.0.name", "__import__", "no gate '__import__'"),
    ("problem.actions.1.operations", lambda ops: ops * 999, "above the limit of 256"),
    ("problem.actions.3.operations.0.matrix", lambda matrix: 1.1 * matrix, "unitary"),
    ("problem.actions.4.operations.0.angles", [], "0 angles"),
    ("problem.device.qubits", [7, 3, 1], "physical qubit for each"),
    ("controller.actions", lambda actions: actions + 8, "action that the problem does not"),
    ("controller.actions", np.zeros(20_001, dtype=np.int64), "1 to 20000 states"),
    ("controller.successors", lambda table: table * 9, "one of its states"),
    ("controller.successors", lambda table: table.astype(float), "must be int64"),
    ("controller.paulis", lambda table: table + 16, "corrects a qubit"),
    ("controller.angles", lambda table: table + math.inf, "finite"),
    ("decoding.steps", 8, "above the limit of 7"),
    ("decoding.entry", np.full(5, -1), "no entry"),
    ("decoding.entry", np.full(5, 6), "does not have"),
    ("decoding.entry", np.full(5, 4), "slot that does not allow it"),
    ("decoding.rotations", lambda turns: 1.01 * turns, "unitary"),
    ("history.seconds", np.zeros(3), "history.seconds must be"),
    ("history.stage", np.array([0, 2]), "not listed"),
    ("weights", {"w": [1, 2]}, "weights.w must be an array"),
    ("notes", [None], "notes[0] must be a string"),
]


SLOW_LIES = [
    ("pulse_error", np.array([2.0, 0]), "probability"),
    ("pulse_error", np.zeros(3), "shape (2)"),
    ("noise.hidden", lambda hidden: hidden * 5, "above the limit of 1024"),
    ("noise.hidden", lambda hidden: hidden * 99, "above the limit of 11"),
    ("noise.hidden.0.chances", np.array([0.7, 0.7]), "add up to 1"),
    ("noise.hidden.0.chances", np.full(200, 0.005), "above the limit of 128"),
    ("noise.hidden.0.rates", lambda rates: -rates, "must not be negative"),
    ("noise.hidden.0.rates", lambda rates: 1e300 * rates, "too strong or too fast"),
    ("noise.hidden.0.detunings", np.zeros((2, 2)), "must not all be 0"),
    ("noise.hidden.1.detunings", lambda table: table + 1, "static variable on one qubit"),
    ("noise.hidden.1.gaussian.t2_star", 0, "must be positive"),
]


@pytest.mark.parametrize("place, value, words", SLOW_LIES, ids=[lie[0] for lie in SLOW_LIES])
def test_impossible_slow_noise_is_named(place, value, words, load):
    content = changed((FIXTURES / "slow-v2.rlqec").read_bytes(), f"problem.{place}", value)
    assert words in refusal(lambda: load(content))


@pytest.mark.parametrize("place, value, words", LIES, ids=[lie[0] for lie in LIES])
def test_a_lie_behind_a_true_checksum_is_named(place, value, words, load):
    content = changed(GOOD, place, value)
    assert words in refusal(lambda: load(content))


def test_a_fault_is_found_before_the_noise_is_exponentiated(load, monkeypatch):
    monkeypatch.setattr(lindblad, "propagator", lambda *_: pytest.fail("built the noise"))
    content = changed(GOOD, "history.stage", np.array([0, 2]))
    assert "not listed" in refusal(lambda: load(content))


def test_unknown_fields_and_a_stored_score_are_ignored(load):
    document, data = split(GOOD)
    document["score"] = {"lifetime_gain": 1000}
    assert load(seal(document, data)).evaluate() == load(GOOD).evaluate()


def test_fuzz_the_bytes(load):
    rng = np.random.default_rng(0)
    for _ in range(500):
        content, start = bytearray(GOOD), int(len(GOOD) * rng.random() ** 3)
        content[start : start + rng.choice([0, 1, 4, len(GOOD)])] = rng.bytes(rng.choice([0, 1, 4]))
        if content != GOOD:
            with pytest.raises(FileFormatError):
                load(bytes(content))


def survives(load, content):
    """Whether the file loads. If it does, it must score and save like any other."""
    try:
        policy = load(content)
    except FileFormatError as error:
        assert str(error).isprintable()
        return False
    try:
        score = policy.evaluate()
    except ValueError as error:
        # Loading follows the controller only up to the decoding; R_Q follows it for ever.
        assert "slot that does not allow it" in str(error)
        return False
    assert 0 <= score.recoverable_information <= 1 and 0 <= score.overlap <= 1
    assert load(policy.to_bytes()).controller.num_states == policy.controller.num_states
    return True


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


ODD_VALUES = [
    *(None, True, 0, 1, 2, -1, 3, 2**31, 2**64, 10**400, 0.5, -0.0, 1e-320, 1e308, math.nan),
    *("", "x", "measure", "unitary", "int64", "\ud800\x00", [], [[]], [0, 0], [10**9] * 3, {}),
    *({"$float": "inf"}, {"$float": []}, {"$array": "bool"}),
]


@pytest.mark.parametrize("content, count", [(GOOD, 500), (CHANNEL, 200)], ids=["terms", "channel"])
def test_fuzz_the_document_behind_a_true_checksum(content, count, load):
    rng, (original, data), outcomes = np.random.default_rng(1), split(content), []
    for _ in range(count):
        document = json.loads(json.dumps(original))
        found = list(places(document))
        (node, key), (donor, other) = (found[k] for k in rng.integers(len(found), size=2))
        match rng.integers(6):
            case 0:
                del node[key]
            case 1:
                node[key] = copy.deepcopy(donor[other])
            case 2 if isinstance(node, list):
                node.insert(key, node[rng.integers(len(node))])
            case _:
                node[key] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
        outcomes.append(survives(load, seal(document, data)))
    assert 0 < sum(outcomes) < count / 3


def test_fuzz_the_arrays_behind_a_true_checksum(load):
    rng, outcomes = np.random.default_rng(2), []
    for _ in range(120):
        document = read(GOOD)
        found = [(n, k) for n, k in places(document) if isinstance(n[k], np.ndarray) and n[k].ndim]
        node, key = found[rng.integers(len(found))]
        flat = node[key].reshape(-1)
        match rng.integers(6):
            case 0:
                node[key] = [node[key][:0], node[key][1:], node[key].T, flat][rng.integers(4)]
            case 1:
                flat.view(np.uint8)[rng.integers(flat.nbytes)] ^= 1 << int(rng.integers(8))
            case 2 if flat.dtype.kind in "fc":
                flat[rng.integers(len(flat))] = rng.choice([math.nan, math.inf, 1e30, -1e-30])
            case _:
                flat[rng.integers(len(flat))] = rng.integers(-2, 8)
        outcomes.append(survives(load, container.pack("policy", document)))
    assert 0 < sum(outcomes) < 90
