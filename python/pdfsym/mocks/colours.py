"""Redshifts and colours that go together, from simple spectra."""

import numpy as np

from pdfsym._base.checks import Array, Floats

# Each band's shortest and longest wavelength in nm, about as Rubin's are.
PASSBANDS = {
    "u": (330, 400),
    "g": (400, 550),
    "r": (550, 690),
    "i": (690, 820),
    "z": (820, 920),
    "y": (930, 1030),
}
# Of the breaks in a galaxy's spectrum, in nm.
_BALMER, _LYMAN_ALPHA, _LYMAN = 400.0, 121.6, 91.2
# hc/k in nm K, and the range of the stars' temperatures.
_SECOND_CONSTANT, _TEMPERATURES = 1.4388e7, (2800.0, 7500.0)
_SCATTER = 0.03  # of a galaxy's magnitude in each band
_MOST_Z = 4.0


def redshifts(rng: np.random.Generator, magnitude: Floats) -> Floats:
    """Draw from p(z) ∝ z² exp(−z/z0), with z0 = 0.0417 i − 0.744.

    The LSST Science Book gives this for all galaxies brighter than i, most of which are near i.
    """
    from scipy.special import gammainc, gammaincinv

    z0 = np.maximum(0.0417 * magnitude - 0.744, 0.05)
    return z0 * gammaincinv(3, rng.random(len(z0)) * gammainc(3, _MOST_Z / z0))


def colours(
    rng: np.random.Generator, z: Floats, bulge: Floats, is_star: Array
) -> dict[str, Floats]:
    """Return each source's AB magnitude in each band, less that in i.

    A star is a black body. A galaxy is a power law with a break at 400 nm, both redder where
    its bulge is larger, and it loses light below Lyman α.
    """
    age = np.clip(0.7 * bulge + rng.uniform(0, 0.45, len(z)), 0, 1)[:, None]
    coolest, hottest = _TEMPERATURES
    temperature = coolest * (hottest / coolest) ** rng.random((len(z), 1))
    magnitudes = {}
    for band, limits in PASSBANDS.items():
        seen = np.linspace(*limits, 17)[1::2]
        rest = seen / (1 + z[:, None])
        jump = (1.5 + 1.7 * age) ** (np.tanh((rest - _BALMER) / 20) / 2)
        slope = np.where(rest < _BALMER, 0.4 + 3 * age, 0.3 + age)
        forest = np.select([rest < _LYMAN, rest < _LYMAN_ALPHA], [0.02, 0.6], 1)
        galaxy = (rest / _BALMER) ** slope * jump * forest
        star = seen**-3 / np.expm1(_SECOND_CONSTANT / (seen * temperature))
        mean = np.where(is_star, star.mean(axis=1), galaxy.mean(axis=1))
        magnitudes[band] = -2.5 * np.log10(mean) + rng.normal(0, _SCATTER, len(z)) * ~is_star
    return {band: own - magnitudes["i"] for band, own in magnitudes.items()}
