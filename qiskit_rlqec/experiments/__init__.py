"""A memory experiment: the circuits of one job, and the analysis of its result."""

from .experiment import MemoryExperiment
from .report import Analysis, Comparison, Estimate, StateEstimate

__all__ = ["Analysis", "Comparison", "Estimate", "MemoryExperiment", "StateEstimate"]
