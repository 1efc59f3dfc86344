"""A pixel as its neighbours predict it, which both fills bad pixels and exposes sharp ones.

Light that came through the PSF is smooth, and the noise has a known covariance. So the 7 × 7 pixels
about a pixel are taken as a Gaussian process, whose amplitude is set by those pixels themselves.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym.pixels.frames.background import Mesh
from pdfsym.pixels.frames.maps import bordered
from pdfsym.pixels.frames.measured import MeasuredFrame
from pdfsym.pixels.frames.planes import Planes
from pdfsym.pixels.noise import NoisePower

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
        if not (known := np.isfinite(values)).any():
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
