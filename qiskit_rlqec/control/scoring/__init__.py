"""A controller's transfer map, and its exact and sampled scores."""
