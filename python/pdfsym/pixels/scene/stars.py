"""A PSF from a frame's stars that keeps its phases, as a scene needs."""

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.pixels.frames.background import Background
from pdfsym.pixels.frames.planes import Planes
from pdfsym.pixels.frames.psfs import NoStarsError
from pdfsym.pixels.frames.star_fit import LEAST_SNR, StarFit
from pdfsym.pixels.psf_images import moments

_FIRST_HALF = 24
# In units of the stars' sigma: a stamp's half side, and the core that must be good pixels.
_HALF, _CORE = 12, 3


class StarImages:
    """Centred stars, cleaned of neighbours and fitted pixel by pixel across the frame.

    Where the wings sink into the noise, their mean about each ellipse takes their place.
    """

    def __init__(
        self, planes: Planes, sky: Background, sigma: float, x: Floats, y: Floats, order: int | None
    ) -> None:
        """`sigma` is the typical noise of a pixel."""
        offered, (ny, nx) = len(x), planes.shape
        inside = (x > 0) & (x < nx - 1) & (y > 0) & (y < ny - 1)
        x, y = x[inside], y[inside]
        size = 1.0
        if len(x):
            first = moments(np.nan_to_num(_cut(planes, sky, x, y, _FIRST_HALF)), central=True)
            size = float(np.median(first.sigma[first.flux >= np.median(first.flux)]))
            x, y = np.rint(x) + first.x - _FIRST_HALF, np.rint(y) + first.y - _FIRST_HALF
            stamps, flux, snr, good = _centred(planes, sky, x, y, size, sigma)
        if not len(x) or not good.any():
            raise NoStarsError(
                f"none of the {offered} stars is usable: each is off the frame, saturated, "
                f"masked or under SNR {LEAST_SNR}"
            )
        x, y, snr, flux = x[good], y[good], snr[good], flux[good]
        stamps, noise = stamps[good] / flux[:, None, None], sigma / flux
        radius = _elliptical_radius(np.nan_to_num(stamps), size)
        stamps = _without_neighbours(stamps, radius, noise, size)

        weights = noise**-2 / np.sum(noise**-2)
        scatter = float(np.sum(noise**-2) ** -0.5)
        self._wings = _profile(np.tensordot(weights, stamps, 1), radius, scatter)
        self._core = (self._wings > 2 * scatter) | (radius < _CORE * size)
        self.fit = StarFit.of(stamps * self._core, x, y, snr, order, planes.shape)
        self.offered = offered

    def __call__(self, x: Floats, y: Floats) -> Array:
        """Return the PSF's image at each position."""
        return np.where(self._core, self.fit(x, y), self._wings)


def _cut(planes: Planes, sky: Background, x: Floats, y: Floats, half: int) -> Floats:
    """Return stamps less the sky about the nearest pixels, with NaN where there are no data."""
    stamps, steps = [], np.arange(-half, half + 1)
    for row, column in np.rint([y, x]).astype(int).T:
        ys, xs = row + steps, column + steps
        rows, columns = ys.clip(0, planes.shape[0] - 1), xs.clip(0, planes.shape[1] - 1)
        at = np.ix_(rows, columns)
        lost = planes.bad[at] | (rows != ys)[:, None] | (columns != xs)
        stamps.append(np.where(lost, np.nan, planes.pixels[at]) - sky.level.on(rows, columns))
    return np.array(stamps, float)


def _centred(
    planes: Planes, sky: Background, x: Floats, y: Floats, size: float, sigma: float
) -> tuple[Floats, Floats, Floats, Array]:
    """Return stamps moved onto their middle pixels, their fluxes and SNRs, and which are usable."""
    from scipy.ndimage import binary_dilation

    half = max(int(_HALF * size), _FIRST_HALF)
    stamps = _cut(planes, sky, x, y, half)
    lost, stamps = np.isnan(stamps), np.nan_to_num(stamps)
    found, k = moments(stamps, size, central=True), 2j * np.pi * np.fft.fftfreq(2 * half + 1)
    dy, dx = (found.y - half)[:, None, None], (found.x - half)[:, None, None]
    stamps = np.fft.ifft2(np.fft.fft2(stamps) * np.exp(k[:, None] * dy + k * dx)).real
    core = np.hypot(*np.ogrid[-half : half + 1, -half : half + 1]) < _CORE * size
    snr = found.flux / (sigma * size * np.sqrt(np.pi))
    good = (snr >= LEAST_SNR) & ~(lost & core).any(axis=(1, 2)) & (np.hypot(dy, dx).ravel() < 2)
    stamps[binary_dilation(lost, np.ones((1, 3, 3), bool))] = np.nan
    return stamps, found.flux, snr, good


def _elliptical_radius(stamps: Floats, size: float) -> Floats:
    g, half = (
        moments(np.median(stamps, axis=0)[None], size, central=True).g[0],
        stamps.shape[1] // 2,
    )
    z = np.arange(-half, half + 1) + 1j * np.arange(-half, half + 1)[:, None]
    return np.abs(z - g * z.conj())


def _without_neighbours(stamps: Floats, radius: Floats, noise: Floats, size: float) -> Floats:
    """Put each star's own median profile where it has no data, or something stands out from it."""
    from scipy.ndimage import binary_dilation, gaussian_filter

    annuli = [np.rint(radius) == r for r in np.unique(np.rint(radius))]
    cleaned, middles = [], [radius[annulus].mean() for annulus in annuli]
    for stamp, sigma in zip(stamps, noise, strict=True):
        known = np.isfinite(stamp)
        levels = [np.median(stamp[a & known]) if (a & known).any() else 0 for a in annuli]
        smooth = np.interp(radius, middles, levels)
        excess = gaussian_filter(np.where(known, stamp - smooth, 0), size)
        bar = 4.5 * sigma / (2 * np.sqrt(np.pi) * size) + 0.3 * gaussian_filter(
            np.abs(smooth), size
        )
        foreign = binary_dilation(excess > bar, iterations=int(size) + 1) & (radius > 2 * size)
        cleaned.append(np.where(known & ~foreign, stamp, smooth))
    return np.array(cleaned)


def _profile(stack: Floats, radius: Floats, scatter: float) -> Floats:
    """Return the mean about each ellipse, out to where that is lost in its own noise."""
    annulus = np.rint(radius).astype(int).ravel()
    count = np.bincount(annulus)
    middles, means = (
        np.bincount(annulus, x.ravel())[count > 0] / count[count > 0] for x in (radius, stack)
    )
    seen = np.cumprod(means > scatter / np.sqrt(count[count > 0])) * (middles < len(stack) / 2)
    return np.interp(radius, middles, means * seen)
