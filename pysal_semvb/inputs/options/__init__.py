"""Keywords that take a value for each unit, and the selection model."""
