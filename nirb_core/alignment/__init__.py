"""Times and shapes: what makes runs comparable, in training and in prediction."""
