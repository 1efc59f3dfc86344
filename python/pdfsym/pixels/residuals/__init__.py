"""Stars beside the PSF model."""
