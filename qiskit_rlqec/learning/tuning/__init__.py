"""Gates that the learner tunes, by the gradient of the exact score."""
