"""Blobs that are smooth from pixel to pixel, but narrower than the PSF.

Cosmic rays look so in a thick CCD, or once they have been resampled. Smoothed by a narrow and by a
wide Gaussian, no light that came through the PSF has a larger ratio of the two than a star has.
"""

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, warn
from pdfsym.pixels.frames.measured import MeasuredFrame
from pdfsym.pixels.psf_images import moments

# In units of the PSF's sigma: the two Gaussians, the reach of the filter, and a typical blob.
_NARROW, _WIDE, _REACH, _BLOB = 0.5, 1.3, 3.2, 0.8
# A ground-based PSF's (Σp)²/Σp², over the variance of the Gaussian that fits it best.
_AREA = 16.0
# A blob's ratio is this much over a star's, by this many sigma.
_MARGIN, _SIGNIFICANT = 1.05, 4.2
# In pixels: under this sigma, a star's ratio depends too much on where it lies in its pixel.
_LEAST_SIGMA = 1.0
# In units of the noise: the least bin and the least peak that are looked at, and a bright peak.
_LIT, _LOWEST, _BRIGHT = 1.3, 6.0, 20.0
# As shares of a blob's peak: its nearest pixels, and how much those may differ with direction.
_LEAST_WING, _MOST_UNEVEN = 0.15, 0.25
# So many blobs, that are this share of the bright peaks, may be stars under a wrong PSF.
_MANY, _MOST_SHARE = 5, 0.05


def find_blobs(frame: MeasuredFrame, psfs: Floats, sharp: Array) -> Array:
    """Return the flat indices of their pixels. The sharpest of some images of the PSF counts.

    A peak among the `sharp` pixels is a blob only if it is round and has wings, which would be left
    if those were filled.
    """
    planes = frame.planes
    areas = psfs.sum(axis=(1, 2)) ** 2 / np.maximum(np.square(psfs).sum(axis=(1, 2)), 1e-300)
    psf, sigma = psfs[areas.argmin()], float(np.sqrt(areas.min() / _AREA))
    if not _LEAST_SIGMA <= sigma < min(planes.shape) / 8:
        return np.zeros(0, np.int64)
    steps = np.arange(-(reach := int(_REACH * sigma + 0.5)), reach + 1)
    squares = steps[:, None] ** 2 + steps**2
    narrow, wide = (np.exp(-squares / (2 * (width * sigma) ** 2)) for width in (_NARROW, _WIDE))
    ratio = np.divide(*(moments(psf[None], width * sigma).flux[0] for width in (_NARROW, _WIDE)))
    kernel = narrow - wide * _MARGIN * ratio

    sky, meshes = frame.sky, (frame.sky.level.core, frame.scatter.core)
    peaks = _core.filtered_peaks(
        planes.core, *meshes, *sky.edges, sky.light, _LIT * frame.sigma, _LOWEST, kernel
    )
    blobs = peaks["filtered"] > _SIGNIFICANT * frame.noise.scatter_of(kernel)
    if not blobs.any():
        return np.zeros(0, np.int64)
    heights, known = peaks["height"], np.isin(peaks["pixel"], sharp)
    blobs &= ~known | _has_wings(heights, peaks["pairs"].T)
    bright = (heights > _BRIGHT) & ~known
    if (count := np.count_nonzero(blobs & bright)) >= max(_MANY, _MOST_SHARE * bright.sum()):
        warn(
            f"{count} of the frame's {bright.sum()} bright sources are sharper than the PSF, and "
            "were masked as cosmic rays. If they are really stars or galaxies, the PSF is too "
            "wide, which makes the shear too large. Check that the PSF belongs to this frame, and "
            "that its pixels are of the same size"
        )
    radii2 = 2 * (_BLOB * sigma) ** 2 * np.log(np.maximum(heights[blobs], 3))
    at = peaks["pixel"][blobs, None] + (steps[:, None] * planes.shape[1] + steps).ravel()
    return np.unique(at[squares.ravel() <= radii2[:, None]])


def _has_wings(peak: Floats, pairs: Floats) -> Array:
    """Tell a blob from a hot pixel or a track, by its pairs of neighbours in four directions."""
    uneven = np.abs(pairs[::2] - pairs[1::2]).max(axis=0)
    return (pairs[:2].min(axis=0) > _LEAST_WING * peak) & (uneven < _MOST_UNEVEN * peak)
