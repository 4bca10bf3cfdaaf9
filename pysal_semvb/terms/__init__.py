"""The latent terms of a model, their structures, and their joint Gaussian prior."""
