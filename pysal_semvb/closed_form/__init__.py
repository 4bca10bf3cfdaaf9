"""The exact posterior of the plain model under MAR, which also starts the engine."""
