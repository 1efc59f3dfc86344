"""Whole frames, measured at once."""
