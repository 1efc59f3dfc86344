"""Frames: their files, WCS, sky, noise and defects."""
