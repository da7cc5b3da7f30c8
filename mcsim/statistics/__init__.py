"""Tallies, intervals, bounds and the result of a run."""
