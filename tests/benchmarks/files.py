"""How long the command takes to start, and the loader to refuse the largest bad files.

Run: python tests/benchmarks/files.py
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from stored_files import FIXTURES, read, seal

from qiskit_rlqec import Policy
from qiskit_rlqec.problem.limits import MAX_FILE_BYTES, MAX_STATES, MAX_STEPS
from qiskit_rlqec.storage.container import MAX_BRACKETS, MAX_DOCUMENT_BYTES, pack


def largest_controller():
    """One long cycle, followed through the most steps, whose decoding has no entry."""
    document = read((FIXTURES / "channel-v1.rlqec").read_bytes())
    zeros = np.zeros((MAX_STATES, 1), dtype=np.int64)
    document["problem"]["steps"] = MAX_STEPS
    document["decoding"] = {
        "steps": 0,
        "controller": document["controller"],
        "entry": zeros[:, 0] - 1,
        "rotations": np.eye(2, dtype=complex)[None],
    }
    document["controller"] = {
        "actions": zeros[:, 0],
        "successors": np.roll(np.arange(MAX_STATES), -1)[:, None],
        "paulis": zeros,
        "angles": zeros * 0.0,
    }
    return pack("policy", document)


def five_qubit_transpose():
    document = read((FIXTURES / "channel-v1.rlqec").read_bytes())
    channel = {"qubits": [0, 1, 2, 3, 4], "ptm": np.diag([1.0, 1, -1, 1] * 256)}
    document["problem"] |= {"num_qubits": 5, "readout_error": np.zeros((5, 2))}
    document["problem"]["noise"]["channels"] = [channel]
    return pack("policy", document)


BAD_FILES = {
    "the largest file, wrong checksum": lambda: seal({}, bytes(MAX_FILE_BYTES - 99))[:-2] + b"??",
    "the largest document, of no kind": lambda: seal(
        b"[" + b"[]," * (MAX_BRACKETS - 1) + b"0," * (MAX_DOCUMENT_BYTES // 3) + b"0]"
    ),
    "the largest controller, no entry": largest_controller,
    "a five-qubit map that is not physical": five_qubit_transpose,
}


def main():
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "qiskit_rlqec", "--help"], capture_output=True, check=True
    )
    print(f"{'qiskit-rlqec --help':40}{time.perf_counter() - began:6.2f} s on the clock")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bad.rlqec")
        for name, build in BAD_FILES.items():
            path.write_bytes(build())
            began = time.process_time()
            try:
                Policy.load(path)
            except ValueError as error:
                cause = str(error).rpartition(": ")[2]
                print(f"{name:40}{time.process_time() - began:6.2f} s of CPU: {cause}")
            else:
                sys.exit(f"{name}: loaded")


if __name__ == "__main__":
    main()
