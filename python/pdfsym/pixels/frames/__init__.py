"""Frames cut into stamps: detection, PSF models and the WCS."""
