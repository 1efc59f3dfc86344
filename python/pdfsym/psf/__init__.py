"""Every kind of PSF behind one protocol, its fit to stars, and its residuals."""
