"""Spatial weights, and which row of the data belongs to which of their units."""
