"""Reads what is asked of a fitted model: groups, standard populations, and shapes to map."""
