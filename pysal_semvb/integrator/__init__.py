"""Integrates a costly log density over a few variables. It knows nothing of any model."""
