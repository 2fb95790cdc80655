"""The paper's learner: a natural policy gradient for the state-aware network."""
