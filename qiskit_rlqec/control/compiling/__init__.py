"""Circuits made from a problem's own actions, for learners and baselines alike."""
