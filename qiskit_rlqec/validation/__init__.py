"""Check exported circuits on Aer, and say whether a strategy is worth running."""

# Not on first use: importing the module of the same name would then hide the function.
from .validate import Comparison, Estimate, Report, Tally, validate

__all__ = ["Comparison", "Estimate", "Report", "Tally", "validate"]
