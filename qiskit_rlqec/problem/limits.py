"""The sizes past which the package refuses, before it allocates anything large."""

MAX_CLIFFORD_QUBITS = 12
MAX_DENSE_QUBITS = 6
# A channel on k qubits is a 4^k x 4^k matrix.
MAX_CHANNEL_QUBITS = 5
MAX_GATE_QUBITS = 4
# Measurements and resets in one action; each doubles the work of a step.
MAX_ACTION_MEASUREMENTS = 4
MAX_LAYER_MEASUREMENTS = 8
# Free parameters in one action, and the qubits that hold the levels of an AnyUnitary.
MAX_PARAMETERS = 32
MAX_ANY_UNITARY_QUBITS = 5
MAX_ACTIONS = 512
MAX_SLOTS = 64
MAX_STEPS = 100_000
MAX_STATES = 20_000
# The same, with a state for each step of a wait.
MAX_EXPANDED_STATES = 2_000_000
MAX_FILE_BYTES = 256 * 2**20
