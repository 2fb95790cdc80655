"""A policy in words: its likeliest path, its stabilisers and its error budget."""
