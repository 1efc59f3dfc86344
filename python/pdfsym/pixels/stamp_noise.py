"""Correlated noise as it is taken off stamps of one shape."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats

from .noise import NoisePower

# A floor under this share of the variance is mostly the source's own, and cannot scale the
# spectrum.
_LEAST_FLOOR = 0.03
# The corrections of method="score" are first order. Past this share of spin 2, noise is added.
_MOST_ANISOTROPY = 0.08
_RIM = 4.0


def frequencies(shape: tuple[int, ...]) -> Array:
    """Return kx + i ky of each mode, in radians per pixel."""
    return 2 * np.pi * (np.fft.fftfreq(shape[1]) + 1j * np.fft.fftfreq(shape[0])[:, None])


@dataclass(frozen=True)
class StampNoise:
    """The power at each mode, for each pixel."""

    power: Floats
    floor: Array
    """True for the modes of the floor."""
    from_floor: bool
    """Whether the power is scaled to each stamp's floor."""
    added: Floats | None = None
    """The part of it that is added to the stamps."""

    @classmethod
    def of(
        cls, noise: NoisePower, shape: tuple[int, ...], radius: float, from_floor: bool
    ) -> "StampNoise":
        """Fit a spectrum to a shape of stamp, whose floor lies beyond this share of Nyquist."""
        power = np.maximum(noise.on_grid(shape), 1e-6 * noise.variance)
        floor = np.abs(frequencies(shape)) > radius * np.pi
        scalable = floor.any() and power[floor].mean() > _LEAST_FLOOR * noise.variance
        return cls(power, floor, bool(from_floor and scalable))

    def symmetrized(self, beta: float) -> "StampNoise":
        """Plan the least noise to add that makes the spectrum nearly isotropic under the filter."""
        u = beta * frequencies(self.power.shape)
        weight = self.power * np.exp(-(np.abs(u) ** 2))
        anisotropy = abs(np.sum(weight * u**2)) / np.sum(weight * np.abs(u) ** 2)
        if not anisotropy > _MOST_ANISOTROPY:
            return self
        share = (anisotropy - _MOST_ANISOTROPY) / (anisotropy * (1 + 2 * _MOST_ANISOTROPY))
        added = share * _core.symmetrizing_power(u, self.power, _RIM).reshape(u.shape) * ~self.floor
        return replace(self, power=self.power + added, added=added)

    def applied(self, stamps: Array) -> Array:
        """Return the stamps with any noise added.

        Each one's is seeded by the noise at its edges.
        """
        from scipy.fft import irfft2, rfft2

        if self.added is None:
            return stamps
        shape, half = stamps.shape[1:], np.s_[:, : stamps.shape[2] // 2 + 1]
        ends = (
            np.packbits(np.diff(stamps[:, rows]).reshape(len(stamps), -1) > 0, 1)
            for rows in ([0, 1], [-2, -1])
        )
        keys = [
            zlib.crc32(first) << 32 | zlib.crc32(last) for first, last in zip(*ends, strict=True)
        ]
        white = np.zeros(stamps.shape, np.float32)
        _core.add_noise(white, np.array(keys, np.uint64), 1.0, 1, white)
        noise = irfft2(rfft2(white) * np.sqrt(self.added[half]), shape)
        if self.from_floor:
            floors = _core.power_spectra(stamps, 1)[:, self.floor].mean(axis=1) / np.prod(shape)
            noise *= np.sqrt(floors / self.power[self.floor].mean())[:, None, None]
        return (stamps + noise).astype(stamps.dtype)
