"""What the errors of a PSF model do to the shear."""
