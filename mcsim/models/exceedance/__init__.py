"""Failure within a lifetime, under loads that vary in time."""
