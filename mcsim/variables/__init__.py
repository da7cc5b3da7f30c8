"""Distributions, and the joint law of named variables."""
