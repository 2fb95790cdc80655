"""The command ``qiskit-rlqec``."""

from .entry import main

__all__ = ["main"]
