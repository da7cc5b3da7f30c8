"""Load histories, generated and consumed a chunk at a time."""
