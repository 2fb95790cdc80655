"""The default learner: fitted value iteration and point-based policy iteration."""
