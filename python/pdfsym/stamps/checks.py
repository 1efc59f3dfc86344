"""What is ordinarily wrong with stamps, such as a sky under them, from a few of them.

A sky leaves the five estimators as they are, but would swamp the fluxes that weigh them.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, collected_warnings, warn
from pdfsym._base.sampling import median, subsample
from pdfsym.frames.maps import Islands
from pdfsym.frames.noise import NoisePower
from pdfsym.frames.planes import NoDataError, Planes
from pdfsym.frames.sky import Background
from pdfsym.psf.images import pedestal

from .images import Images
from .noise import LEAST_SIDE, StampNoise, frequencies

# A sky matters if it is this share of a source's flux, and so many errors.
_OF_FLUX, _SIGNIFICANT = 0.2, 6
# Brighter stamps may have their source's own power at high frequencies.
_MOST_SNR_F = 30
_MOST_PEDESTAL, _MOST_UNEVEN, _SIGMAS = 0.05, 0.1, 6
_LEAST_SIDE = 96
# An image of up to so many pixels is a frame if it has the first number of separate sources, and a
# larger one if it has the second.
_SMALL, _SOURCES = 256**2, (6, 3)
_OVER_NOISE = 6  # times the noise of a bin
_EXAMINED_PIXELS = 32 * 48 * 48


def sits_on_sky(stamps: Images) -> bool:
    """Say whether the corners of a few stamps show a sky."""
    rows = max(stamps.alike(), key=len, default=None)
    if rows is None or min(stamps.shape(rows[0])) < LEAST_SIDE:
        return False
    ny, nx = stamps.shape(rows[0])
    block = stamps.block(rows[subsample(len(rows), max(_EXAMINED_PIXELS // (ny * nx), 1))])
    pixels = block.reshape(len(block), -1)
    with np.errstate(all="ignore"):
        means = pixels.sum(axis=1, dtype=float) / (ny * nx)
        known = np.abs(means) < 1e140
        if not known.any():
            return False
    corners = pixels.take(_corners(ny, nx), axis=1)[known].astype(float)
    levels = corners.sum(axis=1) / corners.shape[1]
    flux = np.abs(means[known] - levels)
    level, noise = median(levels), median(_rms(corners - levels[:, None]))
    scatter = 1.5 * median(np.abs(levels - level))
    chance = max(3 * noise / corners.size**0.5, scatter / len(levels) ** 0.5)
    return abs(level) > max(
        _OF_FLUX * median(flux), noise / (ny * nx) ** 0.5, _SIGNIFICANT * chance
    )


def less_sky(block: Array) -> Array:
    """Subtract from each stamp the mean of its corners."""
    corners = block.reshape(len(block), -1).take(_corners(*block.shape[1:]), axis=1)
    with np.errstate(invalid="ignore"):
        return block - corners.mean(axis=1, dtype=float).astype(block.dtype)[:, None, None]


def _rms(values: Floats) -> Floats:
    return np.sqrt((values * values).sum(axis=-1) / values.shape[-1])


@lru_cache(8)
def _corners(ny: int, nx: int) -> Array:
    """Return the flat indices of a stamp's four corners."""
    rows, columns = (np.r_[: max(n // 8, 1), n - max(n // 8, 1) : n] for n in (ny, nx))
    return (rows[:, None] * nx + columns).ravel()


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
    share = pedestal(psfs.block(slice(0, 1))[0])[1]
    if abs(share) > _MOST_PEDESTAL:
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
    by_region = power.reshape(len(power), -1) @ regions
    by_region /= 1 if expected is None else expected.power.ravel() @ regions
    if not (by_region > 0).all():
        return
    # Stamps that are padded with zeros have fewer independent modes.
    modes = fewest / 2 * np.count_nonzero(stamps) / stamps[0].size
    logs = [median(region) for region in np.log(by_region).T]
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
    elif expected is not None and not expected.from_floor and not 0.7 < np.median(by_region) < 1.4:
        warn(
            f"the stamps have {np.median(by_region):.2f} times the power of noise_power, and it "
            "has too little power at high frequencies to be rescaled to them. Measure noise_power "
            "from the same data, in the same units"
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


def is_frame(image: Array) -> bool:
    """Count the sources that are not joined by their light."""
    if min(image.shape) < _LEAST_SIDE:
        return False
    try:
        with collected_warnings():
            sky = Background.of(Planes.of(image), 1)
    except NoDataError:
        return False
    light = np.nan_to_num(sky.light)
    noise = 1.5 * median(np.abs(light[sky.empty])) if sky.empty.any() else 0
    least = max(_OVER_NOISE * noise, 1e-4 * float(light.max()))
    peaks = Islands.of(light > least / 2, diagonal=True).most(light)
    return bool(np.count_nonzero(peaks > least) >= _SOURCES[image.size > _SMALL])
