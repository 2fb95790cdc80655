"""Check exported circuits on Aer, and say whether a strategy is worth running."""
