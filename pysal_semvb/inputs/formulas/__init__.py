"""Formulas and expressions, evaluated on the columns of a frame."""
