"""Slow noise: hidden classical variables that detune the qubits."""
