"""Finite-state controllers: exact scores, improvement, decoding and baselines. No torch."""
