"""The learners, their networks, and the step from a network to a controller."""
