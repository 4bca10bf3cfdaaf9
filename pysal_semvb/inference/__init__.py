"""The algorithms, each of which turns a model into a fit."""
