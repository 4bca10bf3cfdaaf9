"""Theta: the hyperparameters, their order, their priors and their meaning in users' units."""
