"""Checks for what is ordinarily wrong with stamps, from a few of them."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.ranks import median
from pdfsym._base.subsamples import subsample

from .border_noise import LEAST_SIDE
from .images import Images
from .noise import NoisePower
from .psf_images import pedestal
from .stamp_noise import StampNoise, frequencies

_EXAMINED_PIXELS = 32 * 48 * 48
# Brighter stamps may have their source's own power at high frequencies.
_MOST_SNR_F = 30
_MOST_PEDESTAL, _MOST_UNEVEN, _SIGMAS = 0.05, 0.1, 6


def check_stamps(
    stamps: Images,
    psfs: Images,
    columns: Mapping[str, Array],
    noise: NoisePower | None,
    from_borders: bool,
) -> None:
    """Look at measured stamps. `from_borders` says that their own borders gave the spectrum."""
    if not len(stamps):
        return
    if abs(share := pedestal(psfs.block(slice(0, 1))[0])[1]) > _MOST_PEDESTAL:
        warn(
            f"the PSF sits on a pedestal that makes up {share:.0%} of its sum, so the smoothing "
            "scale beta will be wrong. Subtract the sky from the PSF's image"
        )
    flags, N = columns["flags"], columns["N"]
    good = np.flatnonzero(flags == 0)
    negative, signed = np.count_nonzero(N[good] < 0), np.count_nonzero(N[good])
    if negative > max(0.7 * signed, signed / 2 + 2 * signed**0.5):
        warn(
            f"the PSF is wider than {negative} of the {signed} sources, which should not be "
            "possible. Check that it belongs to this image, and give psf_oversampling if its "
            "pixels are finer"
        )
    if good.size and min(stamps.shape(good[0])) >= LEAST_SIDE:
        ny, nx = stamps.shape(good[0])
        examined = good[subsample(good.size, max(_EXAMINED_PIXELS // (ny * nx), 1))]
        if stamps.listed:
            examined = np.array([i for i in examined if stamps.kind(i) == stamps.kind(examined[0])])
        faint = examined[columns["snr_f"][examined] < _MOST_SNR_F]
        # A spectrum from the borders is the mean of all stamps, which a few need not match.
        if len(faint) and from_borders != (noise is not None):
            _check_spectrum(stamps.block(faint), noise)


def _check_spectrum(stamps: Array, noise: NoisePower | None) -> None:
    """Compare the power at high frequencies along x, along y and along the diagonals."""
    power = _core.power_spectra(stamps, 1) / stamps[0].size
    regions, fewest = _regions(power.shape[1:])
    expected = None if noise is None else StampNoise.of(noise, power.shape[1:], 0.8, True)
    found = power.reshape(len(power), -1) @ regions
    found /= 1 if expected is None else expected.power.ravel() @ regions
    if not (found > 0).all():
        return
    # Stamps that are padded with zeros have fewer independent modes.
    modes = fewest / 2 * np.count_nonzero(stamps) / stamps[0].size
    logs = [median(region) for region in np.log(found).T]
    ratio = np.exp(max(logs) - min(logs))
    if ratio > 1 + _MOST_UNEVEN + _SIGMAS * np.sqrt(3 / modes) * (1 if noise is None else 1.5):
        advice = (
            f"its power at high frequencies differs {ratio:.2f}-fold with direction. That can bias "
            "a shear by many times its size. Give noise_power (--noise-power), measured from blank "
            "stamps or a frame of the same data"
        )
        if noise is None:
            raise ValueError(f"the stamps' borders do not show their noise, but {advice}")
        warn(f"the stamps' noise does not have the spectrum of noise_power: {advice}")
    elif expected is not None and not expected.from_floor and not 0.7 < np.median(found) < 1.4:
        warn(
            f"the stamps have {np.median(found):.2f} times the power of noise_power, and it has "
            "too little power at high frequencies to be rescaled to them. Measure noise_power from "
            "the same data, in the same units"
        )


@lru_cache(8)
def _regions(shape: tuple[int, ...]) -> tuple[Floats, int]:
    """Return (mode, region): weights that average the ends of each axis, and the diagonals; and
    the fewest modes that a region has.
    """
    k = frequencies(shape).ravel() / np.pi
    x, y, size = np.abs(k.real), np.abs(k.imag), np.abs(k)
    regions = np.array(
        [
            (y < 0.2) & (size > 0.7),
            (x < 0.2) & (size > 0.7),
            (size > 0.7) & (size < 0.9) & (abs(x - y) < 0.4),
            size > 1.15,
        ]
    )
    return regions.T / regions.sum(axis=1), int(regions.sum(axis=1).min())
