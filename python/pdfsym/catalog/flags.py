"""The bits of a catalogue's `flags` column."""

import enum


class Flag(enum.IntFlag):
    """Why a row's estimators should not be used."""

    BAD_PIXELS = 1
    """The stamp or its noise stamp holds NaN, infinite or masked pixels, or a cosmic ray."""
    EMPTY = 2
    """Every pixel is zero."""
    UNDERSAMPLED = 4
    """The PSF has much power near the Nyquist frequency."""
    SMALL_BETA = 8
    """The target Gaussian has not died away at the rim of the PSF's window."""
    SMALL_STAMP = 16
    """The stamp is under 7 β across."""
    BAD_PSF = 32
    """The PSF is zero or not finite."""
    EDGE = 64
    """The stamp reaches past the edge of the frame."""
    SATURATED = 128
    """A pixel of the source is saturated."""
    BLENDED = 256
    """The source touches another."""
    TRUNCATED = 512
    """The source overflows its stamp."""
    NO_BLANK = 1024
    """A noise stamp was asked for, but no empty sky lies nearby."""
    MISSING = 2048
    """The catalogue has no value, or a failure code such as −999, for a shape."""
    BRIGHT = 4096
    """In a scene, the row lies at a star that is too bright for the PSF's model."""
    LARGE = 8192
    """In a scene, the row lies on a galaxy that is too large to be a source."""
    SHARP = 16384
    """In a scene, the row marks pixels that are sharper than the PSF, such as a cosmic ray."""
    STRAIGHT = 32768
    """In a scene, the row lies on a trail, a diffraction spike or a step in the sky."""
    INTERPOLATED = 65536
    """In a scene, the row marks part of a column or row that has no noise of its own."""
    OTHER_TILE = 131072
    """The row lies in a part of the sky that another tile of the coadd owns."""
    WILD = 262144
    """In a catalogue of ellipticities, |e| or |R| is too large for a galaxy. In a table of the
    PSF's residuals, the star is unlike those around it.
    """
    UNSELECTED = 524288
    """The recipe of the catalogue's survey leaves the row out."""
    FAINT = 1048576
    """In a table of the PSF's residuals, the star is under `snr_min`."""
