"""The engine for Clifford gates and Pauli noise."""
