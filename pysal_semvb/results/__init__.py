"""A fit in the users' units and row order, read from its record and its model."""
