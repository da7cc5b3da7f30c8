"""Fatigue: cycle counting, S-N damage and crack growth."""
