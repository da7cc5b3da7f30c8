"""Reads model files. Each kind of table has a module."""
