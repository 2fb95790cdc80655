"""From a controller to a Qiskit circuit: export, hardware rules and the transpiler pass."""
