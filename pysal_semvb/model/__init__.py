"""A model as a list of terms and likelihoods, and the densities of the plain one."""
