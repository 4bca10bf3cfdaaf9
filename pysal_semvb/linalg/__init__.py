"""Sparse Cholesky factors, iterative solves and interpolation in lambda."""
