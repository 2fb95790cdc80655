"""From a controller to a Qiskit circuit: export, hardware rules and validation on Aer."""
