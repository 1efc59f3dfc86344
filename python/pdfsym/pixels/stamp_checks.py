"""Warnings for what is ordinarily wrong with stamps, from a few of them."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.ranks import median
from pdfsym._base.subsamples import subsample
from pdfsym.catalogs.flags import Flag

from .images import Images
from .noise import NoisePower
from .psf_images import pedestal
from .stamp_noise import StampNoise, frequencies

_EXAMINED_PIXELS = 32 * 48 * 48
_LEAST_SIDE = 16
# Brighter stamps may have their source's own power at high frequencies.
_MOST_SNR_F = 30
_MOST_PEDESTAL, _MOST_TRUNCATED, _MOST_UNEVEN, _SIGMAS = 0.05, 0.01, 0.1, 6


def check_stamps(
    stamps: Images,
    psfs: Images,
    columns: Mapping[str, Array],
    noise: NoisePower | None,
    by_floor: bool,
) -> None:
    """Look at measured stamps. `by_floor` says that no noise stamps took their noise off."""
    if not len(stamps):
        return
    if abs(share := pedestal(psfs.block(slice(0, 1))[0])[1]) > _MOST_PEDESTAL:
        warn(
            f"the PSF sits on a pedestal that makes up {share:.0%} of its sum, so the smoothing "
            "scale beta will be wrong. Subtract the sky from the PSF's image"
        )
    flags, N = columns["flags"], columns["N"]
    truncated = np.count_nonzero(flags & Flag.TRUNCATED.value)
    if truncated > _MOST_TRUNCATED * len(flags):
        warn(
            f"{truncated} of {len(flags)} sources overflow their stamps, and are flagged "
            "TRUNCATED. Leaving them out is a cut on size and shape, which biases the shear of the "
            "rest by several per cent. Cut larger stamps"
        )
    good = np.flatnonzero(flags == 0)
    negative, signed = np.count_nonzero(N[good] < 0), np.count_nonzero(N[good])
    if negative > max(0.7 * signed, signed / 2 + 2 * signed**0.5):
        warn(
            f"the PSF is wider than {negative} of the {signed} sources, which should not be "
            "possible. Check that it belongs to this image, and give psf_oversampling if its "
            "pixels are finer"
        )
    if good.size and min(stamps.shape(good[0])) >= _LEAST_SIDE:
        ny, nx = stamps.shape(good[0])
        examined = good[subsample(good.size, max(_EXAMINED_PIXELS // (ny * nx), 1))]
        if stamps.listed:
            examined = np.array([i for i in examined if stamps.kind(i) == stamps.kind(examined[0])])
        block = stamps.block(examined)
        _check_sky(block)
        if (by_floor or noise) and (faint := columns["snr_f"][examined] < _MOST_SNR_F).any():
            _check_spectrum(block[faint], noise)


def _check_sky(stamps: Array) -> None:
    ny, nx = stamps.shape[1:]
    pixels = stamps.reshape(len(stamps), -1)
    corners = pixels.take(_corners(ny, nx), axis=1).astype(float)
    levels = corners.sum(axis=1) / corners.shape[1]
    flux = np.abs(pixels.sum(axis=1, dtype=float) / (ny * nx) - levels)
    level, noise = median(levels), median(_rms(corners - levels[:, None]))
    scatter = _rms(levels - levels.sum() / len(levels))
    chance = max(3 * noise / corners.size**0.5, scatter / len(levels) ** 0.5)
    if abs(level) > max(0.2 * median(flux), noise / (ny * nx) ** 0.5, _SIGMAS * chance):
        warn(
            f"the stamps sit on a sky of about {level:.3g}. That does not change the estimators G1 "
            "G2 N U V, but it does change flux, snr_f and the extended columns. Subtract it (--sky)"
        )


def _rms(values: Floats) -> Floats:
    return np.sqrt((values * values).sum(axis=-1) / values.shape[-1])


@lru_cache(8)
def _corners(ny: int, nx: int) -> Array:
    """Return the flat indices of a stamp's four corners."""
    rows, columns = (np.r_[: n // 8, n - n // 8 : n] for n in (ny, nx))
    return (rows[:, None] * nx + columns).ravel()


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
        cause = "is correlated" if noise is None else "does not have the spectrum of noise_power"
        warn(
            f"the stamps' noise {cause}: its power at high frequencies differs {ratio:.2f}-fold "
            "with direction. That can bias a shear by many times its size. Give noise_power "
            "(--noise-power), measured from blank stamps or a frame of the same data"
        )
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
