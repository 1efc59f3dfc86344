"""Frames that weights are trained to ignore: pure noise, and galaxies too large to be sources."""

from dataclasses import replace

import numpy as np

from pdfsym._base.checks import Array
from pdfsym.pixels.noise import NoisePower

from .optics import ScenePsf
from .prepared import PreparedFrame

# In units of β: the side of a giant's frame, and the range of its scale length.
_SIDE, _LENGTHS = 180, (4, 25)
# The ranges of its axis ratio, and of its central level over the noise of a pixel.
_RATIOS, _LEVELS = (0.1, 1), (1, 3000)


def blank(frame: PreparedFrame, rng: np.random.Generator) -> PreparedFrame:
    """Return pure noise with a frame's size, PSF and spectrum."""
    noise = _unit_noise(frame)
    made = PreparedFrame.of_mock(noise.draw(frame.planes.shape, rng), noise, frame.psf, frame.beta)
    return replace(made, wcs=frame.wcs)


def giant(frame: PreparedFrame, rng: np.random.Generator) -> PreparedFrame:
    """Return one large exponential disc, seen with a frame's central PSF and its noise."""
    from scipy.signal import fftconvolve

    psf, noise = frame.psf.across(frame.planes.shape)[0], _unit_noise(frame)
    light = fftconvolve(_disc(frame.beta, rng), psf, "same")
    image = noise.draw(light.shape, rng) + light.astype(np.float32)
    return PreparedFrame.of_mock(image, noise, ScenePsf(lambda x, y: psf), frame.beta)


def _disc(beta: float, rng: np.random.Generator) -> Array:
    length, ratio, level = np.exp(rng.uniform(*np.log([_LENGTHS, _RATIOS, _LEVELS]).T))
    steps = np.arange(int(_SIDE * beta)) / beta - _SIDE / 2
    place = (steps + 1j * steps[:, None]) * np.exp(1j * rng.uniform(0, np.pi))
    radius = np.hypot(place.real, place.imag / ratio)
    # It is cut off smoothly inside the frame, so that the frame's corners add no shape.
    return level * np.exp(-radius / length - (2.6 * radius / _SIDE) ** 8)


def _unit_noise(frame: PreparedFrame) -> NoisePower:
    return frame.noise.normalized()
