"""What is sharper than the PSF: single pixels, which their neighbours expose and fill, and blobs.

Light that came through the PSF is smooth, and the noise has a known covariance. So the 7 × 7 pixels
about a pixel are taken as a Gaussian process, whose amplitude is set by those pixels themselves.

A blob is smooth from pixel to pixel, but narrower than the PSF. Cosmic rays look so in a thick CCD,
or once they have been resampled. Smoothed by a narrow and by a wide Gaussian, no light that came
through the PSF has a larger ratio of the two than a star has.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, warn
from pdfsym.frames.maps import bordered
from pdfsym.frames.noise import MeasuredFrame, NoisePower
from pdfsym.frames.planes import Planes
from pdfsym.frames.sky import Mesh
from pdfsym.psf.images import moments

# The sources' amplitudes that a window chooses from, in units of the noise.
AMPLITUDES = np.geomspace(3, 1000, 6)
_BRIGHT = 4  # which of them leaves next to nothing of most sources
# Bad pixels are isolated if their patch has no more than this many.
MOST_IN_PATCH = 25
# Shares of white power: in the sources, for errors of the PSF; and the least in the noise.
_PSF_ERROR, _LEAST_NOISE = 1e-4, 0.02
_SIDE = 2 * _core.WINDOW_REACH + 1
_MIDDLE = _SIDE**2 // 2
# For each two pixels of a window, their place in a table of all the lags that it has.
_PLACES = np.add.outer(np.arange(_SIDE) * (2 * _SIDE - 1), np.arange(_SIDE)).ravel()
_LAGS = np.subtract.outer(_PLACES, _PLACES) + _PLACES[-1]
# In units of a pixel's noise. Noise that is smoother than this has faint edges of its own, where a
# coadd's exposures are masked, and those are no defects.
_LEAST_LAPLACIAN = 0.8
_MEDIAN_OVER_MEAN = 0.8453  # of the absolute value of a Gaussian
# In units of the PSF's sigma: the two Gaussians, the reach of the filter, and a typical blob.
_NARROW, _WIDE, _REACH, _BLOB = 0.5, 1.3, 3.2, 0.8
# A ground-based PSF's (Σp)²/Σp², over the variance of the Gaussian that fits it best.
_AREA = 16.0
# A blob's ratio is this much over a star's, by this many sigma.
_MARGIN, _SIGNIFICANT = 1.05, 4.2
# In pixels: under this sigma, a star's ratio depends too much on where it lies in its pixel.
_LEAST_SIGMA = 1.0
# In units of the noise: the least bin and the least peak that are looked at, and a bright peak.
_LIT, _LOWEST, _BRIGHT_PEAK = 1.3, 6.0, 20.0
# As shares of a blob's peak: its nearest pixels, and how much those may differ with direction.
_LEAST_WING, _MOST_UNEVEN = 0.15, 0.25
# So many blobs, that are this share of the bright peaks, may be stars under a wrong PSF.
_MANY, _MOST_SHARE = 5, 0.05


@dataclass(frozen=True)
class Neighbours:
    """How the pixels of a window covary."""

    level: Mesh
    scatter: Mesh
    noise: NoisePower
    precisions: Floats
    """For each amplitude, the inverse of the covariance of a window's pixels."""

    @classmethod
    def of(cls, psf: Array, frame: MeasuredFrame) -> "Neighbours":
        """Take the sources to be stars, galaxies as wide as the PSF, and smooth light."""
        shape = [_fast_length(max(side, _SIDE) + _SIDE) for side in psf.shape]
        power = np.abs(np.fft.rfft2(psf / np.abs(psf).max(), shape)) ** 2
        stars, galaxies = map(_in_window, np.fft.irfft2([power, power**2], shape))
        sources = (stars + galaxies) / 2 + 1 + _PSF_ERROR * np.eye(_SIDE**2)
        lags = bordered(frame.noise.covariance, _SIDE)
        grain = _in_window(lags, (lags.shape[0] // 2, lags.shape[1] // 2))
        if np.abs(grain).sum(axis=1).max() > 2 - _LEAST_NOISE:  # else no mode can be so quiet
            powers, modes = np.linalg.eigh(grain)
            grain = modes * np.maximum(powers, _LEAST_NOISE) @ modes.T
        precisions = _core.precisions(AMPLITUDES, sources, grain)
        return cls(frame.sky.level, frame.scatter, frame.noise, precisions)

    @property
    def miss(self) -> Floats:
        """What takes a window to its middle pixel less the prediction, on a bright source."""
        row = self.precisions[_BRIGHT, _MIDDLE]
        return row / row[_MIDDLE]

    def sharp(self, planes: Planes, threads: int) -> Array:
        """Return the flat indices of the pixels that no source could have made."""
        roughness = _MEDIAN_OVER_MEAN * self.noise.roughness() / self.noise.variance**0.5
        laplacian = self.noise.scatter_of(np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]]) / 4)
        laplacian = max(laplacian, _LEAST_LAPLACIAN)
        return self._model(planes).sharp(laplacian, max(roughness, 1e-3), threads)

    def filled(self, planes: Planes, also: Array) -> Planes:
        """Fill the bad pixels that are isolated, and those listed. Saturated ones stay bad."""
        pixels = np.union1d(_core.small_patches(planes.core, MOST_IN_PATCH), also)
        if planes.saturated is not None:
            pixels = pixels[~planes.saturated.ravel()[pixels]]
        values = self._model(planes).predict(pixels)
        known = np.isfinite(values)
        if not known.any():
            return planes
        image, bad = planes.pixels.copy(), planes.bad.copy()
        image.ravel()[pixels[known]], bad.ravel()[pixels[known]] = values[known], False
        return replace(planes, pixels=image, bad=bad, filled=pixels[known])

    def _model(self, planes: Planes) -> _core.WindowModel:
        meshes = self.level.core, self.scatter.core
        return _core.WindowModel(planes.core, *meshes, AMPLITUDES, self.precisions)


def _fast_length(least: int) -> int:
    """Return the next number with no prime factor over 5, as SciPy would, after a long import."""
    return next(n for n in itertools.count(least) if pow(30, n.bit_length(), n) == 0)


def _in_window(lags: Floats, zero: tuple[int, int] = (0, 0)) -> Floats:
    """Return the correlations of a window's pixels, given a periodic covariance and its lag 0."""
    steps = np.arange(1 - _SIDE, _SIDE)
    return (lags[zero[0] + steps[:, None], zero[1] + steps] / lags[zero]).take(_LAGS)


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
    reach = int(_REACH * sigma + 0.5)
    steps = np.arange(-reach, reach + 1)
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
    bright = (heights > _BRIGHT_PEAK) & ~known
    count = np.count_nonzero(blobs & bright)
    if count >= max(_MANY, _MOST_SHARE * bright.sum()):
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
