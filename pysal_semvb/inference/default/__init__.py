"""The default method, "hvb": a Gaussian for theta by natural gradients, for every model."""
