"""How much each band counts in the field that gives shapes."""

from typing import NamedTuple

import numpy as np

from pdfsym._base.checks import Floats

from .prepared import PreparedFrame

# In units of a pixel's noise: the light in a bin of the sources whose colours are typical.
_TYPICAL = (0.75, 8.0)
# No band counts for less than this beside the best one, even if it shows no light.
_LEAST_LIGHT = 0.02


class Share(NamedTuple):
    """Of one band, whose pixels are in units of their noise."""

    factor: float
    """What multiplies it. This is one number, or else a galaxy's colour would set its PSF."""
    light: float
    """Its light from a typical source that has 1 in the sum."""
    variance: float
    """Its share of the sum's noise."""


def band_shares(bands: dict[str, PreparedFrame], beta: float) -> dict[str, Share]:
    """Weigh bands for the best SNR of a faint source. The sum has the first one's light."""
    light = _typical_light(list(bands.values()))
    light /= light[0]
    variance = np.array([_variance(band, beta) for band in bands.values()])
    factors = light / variance / np.sum(light**2 / variance)
    parts = np.transpose([factors, light, factors * light]).tolist()
    return {band: Share(*own) for band, own in zip(bands, parts, strict=True)}


def _typical_light(bands: list[PreparedFrame]) -> Floats:
    lights = np.array([band.sky.light / np.float32(band.sigma) for band in bands])
    total = lights.sum(axis=0) / np.sqrt(len(bands))
    covered = ~np.logical_and.reduce([band.sky.empty for band in bands])
    found = lights[:, covered & (total > _TYPICAL[0]) & (total < _TYPICAL[1])].sum(1, dtype=float)
    return np.maximum(found, _LEAST_LIGHT * found.max()) if found.max() > 0 else np.ones(len(bands))


def _variance(band: PreparedFrame, beta: float) -> float:
    """Return that of the band's noise, once it is deconvolved and smoothed."""
    assert band.limits is not None
    k, amplitude = band.limits.k, band.limits.amplitude
    target = np.exp(-((beta * k) ** 2) / 2)
    power = band.noise.normalized().on_grid((len(k), len(k)))[:, : k.shape[1]]
    gain = target / np.maximum(amplitude, target / 2 + 1e-30)
    # The other columns stand for their mirror images too.
    return float(np.sum((gain**2 * power)[:, 1:]) * 2 + gain[:, 0] ** 2 @ power[:, 0]) / len(k) ** 2
