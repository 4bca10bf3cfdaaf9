"""Summary text, plots and ArviZ export."""
