"""The engine for any gates and noise."""
