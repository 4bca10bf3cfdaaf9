"""Anything that a user passes, turned into one validated problem."""
