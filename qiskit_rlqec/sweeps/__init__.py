"""Train many problems and seeds, on this machine or on a cluster."""

from .rows import write_csv
from .scheduling import sweep

__all__ = ["sweep", "write_csv"]
