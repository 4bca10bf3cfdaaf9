"""What the data say of each row. Each likelihood keeps its tilt, marginal and draws together."""
