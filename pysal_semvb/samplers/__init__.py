"""Draws of the missing responses given the parameters."""
