"""Parameter transforms, priors, and the densities with their gradients."""
