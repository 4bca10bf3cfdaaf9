"""Sparse Cholesky factors with their selected inverses, and interpolation in lambda."""
