"""From a gate set to probabilities, their derivatives and sampled counts."""
