"""A frame taken as the true sky, and observed again under a known shear."""

from dataclasses import dataclass

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym.pixels.noise import NoisePower
from pdfsym.pixels.psf_images import moments

from .combination import Combination
from .optics import ScenePsf
from .prepared import PreparedFrame
from .weights import SceneWeights

MOST_SIDE = 3072
# In units of β: how far the noise reaches past the sky, and the canvas past the noise.
_BORDER = 6


class Reobserver:
    """Draws sets of frames whose noise cancels in m and in c.

    All of the sky stays clear of the canvas's edges, so that shear moves no source in or out.
    """

    def __init__(self, frame: PreparedFrame, shear: float, threads: int) -> None:
        from scipy.fft import next_fast_len

        self._beta, self._threads = frame.beta, threads
        self._step = Combination.of_one(frame).cells.step
        sky = np.pad(sky_of(frame), border := int(_BORDER * frame.beta))
        self._sky_shape, reach = sky.shape, 2 * border + int(1.2 * shear * max(sky.shape))
        self._shape = tuple(next_fast_len(side + reach, True) for side in sky.shape)
        self._shears = shear * np.array([1, -1, 1j, -1j])
        self._skies = [self._sheared_modes(sky, g) for g in self._shears]
        psf = frame.psf.across(frame.planes.shape)[0]
        covariance = frame.noise.normalized().covariance
        self._telescopes = [
            _Telescope.of(np.rot90(psf, turns), np.rot90(covariance, turns), self._shape)
            for turns in (0, 1)
        ]

    def draw(self, psi: SceneWeights, rng: np.random.Generator) -> Floats:
        """Measure eight frames. Return the means of de/dg − R, of c1 R and c2 R, and of R.

        Each shear is seen with both signs of one draw of noise, through the PSF as it is and
        turned by 90°.
        """
        from scipy.fft import irfft2

        white = rng.standard_normal(self._sky_shape, np.float32)
        # A random shift averages over where the sources lie on the scene's coarse grid.
        shift = _shift(self._shape, *rng.uniform(0, self._step, 2))
        slope, offset, response = 0.0, 0j, 0.0
        for g, sky in zip(self._shears, self._skies, strict=True):
            # White noise stays white under a shear, and so can follow the sources as they move.
            noise = self._sheared_modes(white, g)
            for turned, telescope in enumerate(self._telescopes):
                sign = 1 if turned == bool(g.imag) else -1
                modes = (sky * telescope.transfer + sign * noise * telescope.amplitude) * shift
                image = irfft2(modes, self._shape, workers=self._threads)
                frame = PreparedFrame.of_mock(image, telescope.noise, telescope.psf, self._beta)
                peaks = Combination.of_one(frame).run(psi, rng, self._threads)[0].peaks()
                e = peaks["e1"].sum() + 1j * peaks["e2"].sum()
                slope += (e / g).real
                offset += -e if turned else e
                response += peaks["R"].sum()
        return np.array([slope - response, offset.real, offset.imag, response]) / 8

    def _sheared_modes(self, image: Array, g: complex) -> Array:
        from scipy.fft import rfft2

        return rfft2(sheared(image, g, self._shape, self._threads), workers=self._threads)


def sheared(image: Array, g: complex, shape: tuple[int, ...], threads: int) -> Array:
    """Shear an image about its middle, keeping areas, onto a canvas of this shape."""
    # The canvas's (X, Y) shows the image's x = a X + b Y and y = b X + d Y, where a d − b² = 1.
    _, b, d = np.array([1 - g.real, -g.imag, 1 + g.real]) / np.sqrt(1 - abs(g) ** 2)
    (y, x), (Y, X) = ((np.array(sides) - 1) / 2 for sides in (image.shape, shape))
    # So along a row of the image, x = (X + b y) / d.
    across = _core.resample_rows(image, x - (X + b * y) / d, 1 / d, b / d, shape[1], threads)
    return _core.resample_rows(across, y - d * Y - b * X, d, b, shape[0], threads)


@dataclass(frozen=True)
class _Telescope:
    """A PSF and a noise, with what each multiplies the canvas's modes by."""

    psf: ScenePsf
    noise: NoisePower
    transfer: Array
    amplitude: Array

    @classmethod
    def of(cls, psf: Floats, covariance: Floats, shape: tuple[int, ...]) -> "_Telescope":
        from scipy.fft import rfft2

        psf = psf[_middle(psf.shape, min(shape))]
        centre, noise = moments(psf[None]), NoisePower(covariance, periodic=True)
        transfer = rfft2(psf.astype(np.float32), shape) * _shift(shape, -centre.y[0], -centre.x[0])
        amplitude = np.sqrt(noise.on_grid(shape)[:, : shape[1] // 2 + 1]).astype(np.float32)
        return cls(ScenePsf(lambda x, y: psf), noise, transfer, amplitude)


def sky_of(frame: PreparedFrame) -> Array:
    """Return the frame in units of its own noise, less its sky, with zeros where it is masked."""
    planes, window = frame.planes, _middle(frame.planes.shape, MOST_SIDE)
    at = [np.arange(size)[part] for size, part in zip(planes.shape, window, strict=True)]
    sigma = np.maximum(frame.sky.noise.on(*at), 1) * np.float32(frame.sigma)
    level = frame.sky.level.on(*at)
    return (np.where(planes.bad[window], level, planes.pixels[window]) - level) / sigma


def _middle(shape: tuple[int, ...], most: int) -> tuple[slice, ...]:
    return tuple(slice(start := max(size - most, 0) // 2, start + most) for size in shape)


def _shift(shape: tuple[int, ...], dy: float, dx: float) -> Array:
    """Return the factors that move a real image's modes."""
    down = np.exp(-2j * np.pi * dy * np.fft.fftfreq(shape[0])).astype(np.complex64)
    return np.outer(down, np.exp(-2j * np.pi * dx * np.fft.rfftfreq(shape[1])).astype(np.complex64))
