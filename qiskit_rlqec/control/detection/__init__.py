"""Searches for memories that detect errors, and discard those runs."""
