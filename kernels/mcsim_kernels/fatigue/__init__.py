"""Kernels that count load cycles and add up their damage."""
