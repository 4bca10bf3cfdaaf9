"""From a user's cells to the response and the design."""
