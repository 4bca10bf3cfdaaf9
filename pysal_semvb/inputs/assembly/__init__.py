"""Turns a checked problem into a model: terms and likelihoods on the working scale."""
