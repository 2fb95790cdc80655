"""Check what users bring from QuTiP, Qiskit, Aer and pandas, and convert it."""
