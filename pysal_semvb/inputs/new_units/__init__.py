"""Units that a fit has not seen, read as the fitted ones were."""
