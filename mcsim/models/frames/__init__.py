"""Plastic collapse, shakedown and first yield of plane frames, from their geometry."""
