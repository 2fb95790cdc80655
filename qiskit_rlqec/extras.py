"""Optional dependencies, and the command that installs a missing one."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType

# The message names these, since the command then works wherever this package came from.
_PACKAGES = {"ibm": "qiskit-ibm-runtime", "dask": "distributed", "tsne": "scikit-learn"}


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, which the package's extra ``extra`` (ibm, dask or tsne) installs."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        # If something else is missing, the installation is broken, and Python's message is right.
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        raise ModuleNotFoundError(
            f"{module} is not installed. It comes with the extra qiskit-rlqec[{extra}]; "
            f"install it with: pip install {_PACKAGES[extra]}",
            name=error.name,
        ) from None
