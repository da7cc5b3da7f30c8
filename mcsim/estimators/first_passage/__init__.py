"""Importance sampling of lives, over the union of the instants at which they may fail."""
