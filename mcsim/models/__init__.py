"""Models: each turns standard normal numbers into safety margins."""
