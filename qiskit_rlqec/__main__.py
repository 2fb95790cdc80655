"""``python -m qiskit_rlqec``: the same as the command ``qiskit-rlqec``."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
