"""Poisson and binomial counts, in bands and under totals."""
