"""What users bring from QuTiP, Qiskit, Aer and pandas, checked and put in the package's own types."""
