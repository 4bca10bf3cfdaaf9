"""Chained equations, for gaps in several columns of a table."""
