"""The PSF from a frame's own stars."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, filled, number, warn
from pdfsym._base.columns import column_names, raw_columns
from pdfsym.catalog.rows import scrambled, truth_values
from pdfsym.frames.noise import MeasuredFrame
from pdfsym.frames.planes import Planes
from pdfsym.frames.sky import Background
from pdfsym.frames.wcs import locate

from .images import moments, shifted
from .protocol import Psf, Steps
from .star_regions import Region, StarMoments, fit_regions

_FIRST_HALF = 24
# In units of the stars' sigma: a stamp's half side, and the core that must be good pixels.
_HALF, _CORE = 12, 3
# A neighbour stands this many sigma over the model, plus at least this share of the model.
_NEIGHBOUR, _LEAST_SHARE = 4.0, 0.02
# The first model is round, so it allows this share of itself, and this share of its peak near the
# core. Otherwise the PSF's own coma and ellipticity would be cut from every star.
_FIRST_SHARE, _FIRST_PEAK = 0.3, 0.1
_ROUNDS = 3
_MOST_RESERVED = 0.9
LEAST_SNR = 20


class NoStarsError(ValueError):
    """No star can be used."""


@dataclass(frozen=True)
class Stars:
    """A PSF to be learnt from the frame's own stars."""

    positions: Any
    """Columns x y, or ra dec."""
    order: int | None = None
    """Of the polynomial across the frame; by default up to 2, with 5 stars for each term."""
    reserve: float | str = field(default=0.0, kw_only=True)
    """The share of the stars to hold back from the fit, so that `psf_residuals` can judge it, such
    as 0.2. Their positions decide which. Or the name of a column that is true for those stars.
    """

    def __post_init__(self) -> None:
        if not isinstance(self.reserve, str):
            number("reserve", self.reserve, 0, _MOST_RESERVED)

    def located(self, wcs: Any) -> tuple[Floats, Floats, Array]:
        """Return each star's stored x and y, and whether it is held back."""
        x, y = locate(self.positions, wcs, "the stars")
        if isinstance(self.reserve, str):
            return x, y, truth_values(self.positions, self.reserve)
        if not self.reserve:
            return x, y, np.zeros(len(x), bool)
        # A star that has ra and dec is held back in every frame that shares the list.
        on_sky = {"ra", "dec"} <= set(column_names(self.positions))
        places = (
            map(filled, raw_columns(self.positions, ("ra", "dec")).values()) if on_sky else (x, y)
        )
        ranks = scrambled(*(place.view(np.int64) for place in places)).argsort().argsort()
        return x, y, ranks < round(self.reserve * len(x))

    def fitted(self, wcs: Any) -> tuple[Floats, Floats]:
        """Return the stored x and y of the stars that the fit may use."""
        x, y, reserved = self.located(wcs)
        if reserved.all() and len(x):
            raise NoStarsError(f"all {len(x)} stars are held back, which leaves none for the PSF")
        return x[~reserved], y[~reserved]


def fit_stars(listed: Stars, wcs: Any, frame: MeasuredFrame) -> Psf:
    """Fit centred stars pixel by pixel across the frame.

    Light that a star shares with a galaxy always widens it, so each round takes out the neighbours
    that the last round's model shows, and trusts a star less the nearer they come.
    """
    planes, offered = frame.planes, listed.fitted(wcs)
    stars = _Stars.cut(planes, frame.sky, frame.sigma, *offered)
    models, share, peak = stars.round_profile()[None], _FIRST_SHARE, _FIRST_PEAK
    for _ in range(_ROUNDS):
        stamps, errors = stars.cleaned(models, share, peak)
        measured = StarMoments(np.array([stars.y, stars.x]), stars.moments(stamps), errors)
        regions = fit_regions(measured, listed.order, planes.shape)
        model = _StarPsf(regions, [stars.coefficients(stamps, region) for region in regions])
        scatter = max(region.fit.scatter for region in regions)
        models, share, peak = model.draw(stars.x, stars.y), max(_LEAST_SHARE, 10 * scatter), 0
    # A star that is kept but hardly counts, for the light about it, is not reported as used.
    counts = errors <= 2 * max(1 / LEAST_SNR, errors.min())
    used = sum(int(counts[region.stars].sum()) for region in regions)
    about = _report_stars(used, len(offered[0]), max(region.order for region in regions))
    _warn_of_sparse_regions(regions, planes.pixels.size)
    return replace(model, record=about | {"psf_regions": len(regions)})


def _report_stars(used: int, offered: int, order: int) -> dict[str, int]:
    """Return what a catalogue records of a fit, and warn if most stars were of no use."""
    if used < offered / 2:
        warn(
            f"only {used} of the {offered} stars are usable for the PSF. List more stars that are "
            "bright, isolated and not saturated"
        )
    return {"psf_stars": used, "psf_order": order}


def _warn_of_sparse_regions(regions: list[Region], area: int) -> None:
    """A PSF that has one step often has more, and a region of order 0 has too few stars to tell."""
    if len(regions) < 2 or not (sparse := [region for region in regions if not region.order]):
        return
    share = sum(np.prod(region.box[1] - region.box[0]) for region in sparse) / area
    fewest = min(sparse, key=lambda r: len(r.stars))
    (top, left), (bottom, right) = fewest.box
    warn(
        f"the PSF jumps across the frame, and {share:.0%} of the frame has too few stars to follow "
        f"the PSF: x {left}–{right}, y {top}–{bottom} has {len(fewest.stars)}. The shear there can "
        "be off by 0.05 or more. List more stars in that region, or measure only the other parts"
    )


@dataclass(frozen=True)
class _StarPsf(Psf):
    """A polynomial of images in each region."""

    regions: list[Region]
    coefficients: list[Floats]
    record: dict[str, int] = field(default_factory=dict)

    @property
    def steps(self) -> Steps:
        ys, xs = ({int(region.box[0, axis]) for region in self.regions} - {0} for axis in (0, 1))
        return sorted(ys), sorted(xs)

    @property
    def about(self) -> dict[str, Any]:
        return self.record

    def draw(self, x: Floats, y: Floats, **properties: Floats) -> Floats:
        images = np.zeros((len(x), *self.coefficients[0].shape[1:]))
        for region, coefficients in zip(self.regions, self.coefficients, strict=True):
            inside = region.holds(y, x)
            images[inside] = np.tensordot(region.terms(y[inside], x[inside]), coefficients, 1)
        return images


@dataclass(frozen=True)
class _Stars:
    """Centred stamps of equal flux, with NaN where there are no data."""

    stamps: Floats
    x: Floats
    y: Floats
    noise: Floats
    """Of a pixel of each."""
    size: float
    """The stars' Gaussian sigma, in pixels."""

    @classmethod
    def cut(cls, planes: Planes, sky: Background, sigma: float, x: Floats, y: Floats) -> "_Stars":
        offered, (ny, nx) = len(x), planes.shape
        inside = (x > 0) & (x < nx - 1) & (y > 0) & (y < ny - 1)
        x, y = x[inside], y[inside]
        if len(x):
            first = moments(
                np.nan_to_num(star_stamps(planes, sky, x, y, _FIRST_HALF)), central=True
            )
            size = float(np.median(first.sigma[first.flux >= np.median(first.flux)]))
            x, y = np.rint(x) + first.x - _FIRST_HALF, np.rint(y) + first.y - _FIRST_HALF
            stamps, flux, good = _centred(planes, sky, x, y, size, sigma)
        if not len(x) or not good.any():
            raise NoStarsError(
                f"none of the {offered} stars is usable: each is off the frame, saturated, "
                f"masked or under SNR {LEAST_SNR}"
            )
        flux = flux[good]
        x, y = x[good].clip(0, nx - 1), y[good].clip(0, ny - 1)
        return cls(stamps[good] / flux[:, None, None], x, y, sigma / flux, size)

    @property
    def _places(self) -> Array:
        """Of a stamp's pixels from its middle, as complex numbers in units of the stars' sigma."""
        steps = (np.arange(len(self.stamps[0])) - len(self.stamps[0]) // 2) / self.size
        return steps + 1j * steps[:, None]

    def round_profile(self) -> Floats:
        """Return the median about each circle, over the brighter stars."""
        radius, bright = np.abs(self._places), self.stamps[self.noise <= np.median(self.noise)]
        annuli = [np.rint(radius * self.size) == r for r in range(len(radius) // 2 + 1)]
        rings = (bright[:, annulus] for annulus in annuli)
        levels = [np.nanmedian(ring) if np.isfinite(ring).any() else 0 for ring in rings]
        return np.interp(radius, [radius[annulus].mean() for annulus in annuli], levels)

    def cleaned(self, models: Floats, share: float, peak: float) -> tuple[Floats, Floats]:
        """Put the model in place of neighbours and bad pixels. Return that, and each star's error
        in its moments. A star may exceed the model by a `share` of it, and of its `peak`.
        """
        from scipy.ndimage import gaussian_filter, maximum_filter

        def smoothed(cube: Floats) -> Floats:
            return gaussian_filter(cube, (0, self.size, self.size), mode="constant", truncate=3)

        radius, known = np.abs(self._places), np.isfinite(self.stamps)
        residuals = np.where(known, self.stamps - models, 0)
        outer = radius > 2 * _CORE
        residuals -= np.median(residuals[:, outer], axis=1)[:, None, None] * known
        excess, light = smoothed(residuals), smoothed(np.abs(models))
        # The darker half's scatter holds correlated noise and faint galaxies, but no neighbours.
        low, middle = np.quantile(excess[:, outer] / self.noise[:, None], [0.16, 0.5])
        noise = self.noise * max(middle - low, 0.5 / (2 * np.sqrt(np.pi) * self.size))
        allowed = share * light + peak * light.max() * np.exp(-((radius / _CORE) ** 2) / 2)
        over = excess - _NEIGHBOUR * noise[:, None, None] - allowed
        reach = 2 * int(1.5 * self.size + 0.5) + 1
        foreign = maximum_filter(over > 0, (1, reach, reach)) & (radius > 2)
        blend = (np.maximum(over, 0) * np.exp(-(radius**2) / 8)).max(axis=(1, 2))
        # Smoothed like this, a star of unit flux has a peak of 1/(2π size²).
        errors = np.hypot(0.7 * noise, 2 * blend) * 2 * np.pi * self.size**2
        return models + np.where(foreign, 0, residuals), errors

    def moments(self, stamps: Floats) -> Floats:
        """Return (star; size, e1 or e2), which for a Gaussian have the same error."""
        z = self._places
        window = np.exp(-(np.abs(z) ** 2) / 2)
        kernels = np.array([np.abs(z) ** 2 - 1, (z * z).real, (z * z).imag]) * window / 2**0.5
        return np.einsum("syx,kyx->sk", stamps, kernels) / np.tensordot(stamps, window)[:, None]

    def coefficients(self, stamps: Floats, region: Region) -> Floats:
        """Return an image for each term of a region's polynomial.

        Where the PSF sinks into a term's noise, only its round part and its ellipticity are kept.
        Those are fitted by least squares, which unlike interpolation adds no light to the wings.
        """
        terms = np.tensordot(region.fit.matrix, stamps[region.stars], 1)
        noise = np.linalg.norm(region.fit.matrix * self.noise[region.stars], axis=1)
        z, flat = self._places.ravel(), terms.reshape(len(terms), -1)
        radius, edge = np.abs(z), z.real.max()
        knots = [0, *np.geomspace(1, edge, 11)]
        hats = np.array([np.interp(radius, knots, row) for row in np.eye(len(knots))])
        turn = (z / np.where(radius > 0, radius, 1)) ** 2
        basis = np.vstack([hats, hats[1:-1] * turn.real, hats[1:-1] * turn.imag])
        fitted = np.linalg.lstsq(basis @ basis.T, basis @ flat.T, rcond=1e-10)[0].T
        smooth, profile = fitted @ basis, fitted[0, : len(knots)] - fitted[0, len(knots) - 1]
        seen = np.minimum.accumulate(profile)[::-1]
        ends = np.interp(2 * noise, seen, knots[::-1]).clip(_CORE, edge - 1)
        core = np.clip(ends[:, None] + 1 - radius, 0, 1)
        # The last knot's level is that of the corners, which is an error of the sky.
        sky = fitted[:, len(knots) - 1, None]
        return (smooth + core * (flat - smooth) - sky).reshape(terms.shape)


def star_stamps(planes: Planes, sky: Background, x: Floats, y: Floats, half: int) -> Floats:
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
) -> tuple[Floats, Floats, Array]:
    """Return stamps moved onto their middle pixels, their fluxes, and which are usable."""
    from scipy.ndimage import binary_dilation
    from scipy.spatial import KDTree

    half = max(int(_HALF * size), _FIRST_HALF)
    stamps = star_stamps(planes, sky, x, y, half)
    lost, stamps = np.isnan(stamps), np.nan_to_num(stamps)
    measured = moments(stamps, size, central=True)
    dy, dx = half - measured.y, half - measured.x
    stamps = shifted(stamps, dy, dx)
    core = np.hypot(*np.ogrid[-half : half + 1, -half : half + 1]) < _CORE * size
    snr = measured.flux / (sigma * size * np.sqrt(np.pi))
    good = (snr >= LEAST_SNR) & ~(lost & core).any(axis=(1, 2)) & (np.hypot(dy, dx) < 2)
    # Two entries that lead to one blend would vouch for each other.
    usable, centres = np.flatnonzero(good), np.transpose([np.rint(x) - dx, np.rint(y) - dy])
    good[usable[KDTree(centres[good]).query_pairs(size, output_type="ndarray")[:, 1]]] = False
    stamps[binary_dilation(lost, np.ones((1, 3, 3), bool))] = np.nan
    return stamps, measured.flux, good
