"""Stabiliser codes against every kind of error, and against decay."""
