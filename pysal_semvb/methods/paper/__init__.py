"""The source paper's Algorithms 1 to 5, with their optimiser and samplers, for its own model."""
