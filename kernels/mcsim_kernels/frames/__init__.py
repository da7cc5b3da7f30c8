"""Limit analysis of plane frames, a sample at a time."""
