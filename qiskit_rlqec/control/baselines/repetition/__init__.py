"""Repetition codes, whose cycles are fitted to the links and slots of a problem."""
