"""Find a stabiliser code, and plan over whole checks of it."""
