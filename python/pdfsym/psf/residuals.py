"""The shape and size of a frame's stars, beside those of its PSF model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from pdfsym._base.checks import Array, Floats, number, warn, with_options
from pdfsym._base.runtime import __version__
from pdfsym._base.tasks import blocks, thread_count
from pdfsym.catalog.flags import Flag
from pdfsym.catalog.rows import flag_counts
from pdfsym.frames.bands import Bands, in_band
from pdfsym.frames.defects.cleaning import CleanFrame, Cleaning
from pdfsym.frames.defects.marks import chosen_kinds
from pdfsym.frames.frame import Frame
from pdfsym.frames.noise import MeasuredFrame, check_noise_power
from pdfsym.frames.planes import frame_array
from pdfsym.frames.prepare import planes_of, prepare, with_level
from pdfsym.frames.wcs import check_wcs, locate, sheared_to, sky_jacobians, sky_positions
from pdfsym_options import FrameOptions

from .images import Moments, moments, shifted, unit_images
from .kinds import frame_psf, split_properties
from .protocol import FramePsf
from .stars import Stars, star_stamps

_BLOCK = 256
# In units of the model's sigma: a stamp's half side, the core that must be good pixels, and how far
# a star may lie from its listed place, beyond a pixel.
_HALF, _CORE, _MOST_OFFSET = 8, 4, 1.5
# A neighbour makes a star lopsided by so many sigma, and by this share of its peak.
_NEIGHBOUR, _LEAST_SHARE = 4.5, 0.01
# Blank sky is sampled on a square grid of so many stamps a side, and this many sigma from sources.
_BLANKS, _BLANK_HALF, _NEIGHBOUR_REACH = 16, 32, 2
# Noise makes a star rounder by this, over its SNR². It leaves the size as it is.
_ROUNDING = 6
# An outlier differs from so many stars about it, by so many sigma.
_NEAREST, _OUTLIER = 7, 5
_SAME_STAR = 2.0  # pixels


@dataclass(frozen=True)
class Comparison:
    """In pixel axes. The shapes are complex shears."""

    star_e: Array
    star_T: Floats
    psf_e: Array
    psf_T: Floats
    snr: Floats
    flags: Array

    @classmethod
    def of(
        cls,
        frame: MeasuredFrame,
        model: FramePsf,
        x: Floats,
        y: Floats,
        properties: dict[str, Floats],
        snr_min: float,
    ) -> "Comparison":
        """Measure stars that lie on the frame, and flag those that cannot judge the model."""
        parts = [[np.zeros(0, kind) for kind in (complex, float, complex, float, float, np.int32)]]
        sky = None
        for block in blocks(len(x), _BLOCK, "compare", "stars"):
            models = model(
                x[block], y[block], **{k: values[block] for k, values in properties.items()}
            )
            psf = moments(unit_images(models))
            sky = sky or _Sky.of(frame, float(np.median(psf.sigma)))
            parts.append(_compared(sky, psf, x[block], y[block], snr_min))
        comparison = cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        comparison.flags[comparison._outliers(x, y)] = Flag.WILD
        return comparison

    def _outliers(self, x: Floats, y: Floats) -> Array:
        """Return the rows of galaxies and close pairs. An error of the model, unlike those, is
        shared by the stars around.
        """
        from scipy.spatial import KDTree

        rows = np.flatnonzero(self.flags == 0)
        if len(rows) <= _NEAREST:
            return rows[:0]
        misses = self.star_e[rows] - self.psf_e[rows]
        misses = np.transpose(
            [misses.real, misses.imag, np.log(self.star_T / self.psf_T)[rows] / 2]
        )
        places = np.transpose([x, y])[rows]
        nearest = KDTree(places).query(places, _NEAREST + 1)[1][:, 1:]
        deviations = np.abs(misses - np.median(misses[nearest], axis=1))
        sigma = np.hypot(1.48 * np.median(deviations, axis=0), 1 / self.snr[rows, None])
        return rows[(deviations > _OUTLIER * sigma).any(axis=1)]


@dataclass(frozen=True)
class _Sky:
    """What lies under a frame's stars."""

    frame: MeasuredFrame
    size: float
    """The PSF's sigma."""
    noise: float
    """Of a sum under a window of that size, for pixels whose own noise is 1."""
    faint_light: float
    """The mean light of the galaxies that are too faint to flag a star. The sky's level leaves
    much of it out, and it would make a star of SNR 40 larger by 1%.
    """

    @classmethod
    def of(cls, frame: MeasuredFrame, size: float) -> "_Sky":
        from scipy.ndimage import gaussian_filter, maximum_filter

        covariance = frame.noise.normalized().covariance
        dy, dx = (np.arange(side) - side // 2 for side in covariance.shape)
        overlap = np.exp(-(dy[:, None] ** 2 + dx**2) / (4 * size**2))
        noise = size * np.sqrt(np.pi * max(np.sum(covariance * overlap), 0.1))

        y, x = np.meshgrid(*(np.linspace(0, n - 1, _BLANKS + 2)[1:-1] for n in frame.planes.shape))
        blanks = star_stamps(frame.planes, frame.sky, x.ravel(), y.ravel(), _BLANK_HALF)
        sums = 2 * np.pi * size**2 * gaussian_filter(np.nan_to_num(blanks), (0, size, size))
        seen = sums > _NEIGHBOUR * np.sqrt(2) * noise * frame.sigma
        reach = 2 * round(_NEIGHBOUR_REACH * size) + 1
        rest = blanks[~maximum_filter(seen, (1, reach, reach)) & np.isfinite(blanks)]
        return cls(frame, size, noise, float(rest.mean()) if rest.size else 0.0)


def _compared(sky: _Sky, psf: Moments, x: Floats, y: Floats, snr_min: float) -> list[Array]:
    frame, size, half = sky.frame, sky.size, int(_HALF * sky.size) + 2
    stamps = star_stamps(frame.planes, frame.sky, x, y, half) - sky.faint_light
    radius = np.hypot(*np.ogrid[-half : half + 1, -half : half + 1]) / size
    lost, stamps = np.isnan(stamps), np.nan_to_num(stamps)
    stars = moments(stamps, central=True)

    rows, columns = np.rint([y, x]).astype(int)
    noise = np.diagonal(frame.scatter.on(rows, columns)) * sky.noise
    snr = moments(stamps, size, central=True).flux / noise
    centred = shifted(stamps, half - stars.y, half - stars.x)
    edge = np.min([x, y, frame.planes.shape[1] - 1 - x, frame.planes.shape[0] - 1 - y], axis=0)
    offset = np.hypot(stars.y - half + rows - y, stars.x - half + columns - x)
    causes = {
        Flag.EDGE: edge < _CORE * size,
        Flag.SATURATED: _is_saturated(frame, rows, columns),
        Flag.BAD_PIXELS: (lost & (radius < _CORE)).any(axis=(1, 2)),
        Flag.FAINT: ~(snr >= snr_min),
        Flag.BLENDED: (offset > 1 + _MOST_OFFSET * size) | _is_lopsided(centred, size, snr),
    }
    flags = np.select(list(causes.values()), list(map(int, causes)), 0).astype(np.int32)
    star_e = stars.g * (1 + _ROUNDING / snr.clip(10) ** 2)
    return [
        star_e,
        stars.T,
        *(np.broadcast_to(values, len(x)) for values in (psf.g, psf.T)),
        snr,
        flags,
    ]


def _is_saturated(frame: MeasuredFrame, rows: Array, columns: Array) -> Array:
    saturated = frame.planes.saturated
    if saturated is None:
        return np.zeros(len(rows), bool)
    cores = (
        saturated[max(i - 2, 0) : i + 3, max(j - 2, 0) : j + 3]
        for i, j in zip(rows, columns, strict=True)
    )
    return np.array([core.any() for core in cores])


def _is_lopsided(centred: Floats, size: float, snr: Floats) -> Array:
    """An error in the model's shape or size is the same on both sides of a star, so this test
    for neighbours cannot hide one.
    """
    from scipy.ndimage import gaussian_filter

    smooth = gaussian_filter(centred, (0, size, size), mode="constant")
    half = len(smooth[0]) // 2
    peak = smooth[:, half, half].clip(1e-30)
    odd = (smooth - smooth[:, ::-1, ::-1]) / peak[:, None, None]
    # What light at each distance does to the moments, as a share of the most that it can do.
    steps = np.hypot(*np.ogrid[-half : half + 1, -half : half + 1]) ** 2 / (4 * size**2)
    harm = np.where(steps < 1, 1, steps * np.exp(1 - steps))
    significant = odd > _NEIGHBOUR * np.sqrt(2) / snr.clip(1)[:, None, None]
    return (significant & (odd * harm > _LEAST_SHARE)).any(axis=(1, 2))


@with_options
def psf_residuals(
    image: Any,
    psf: Any = None,
    stars: Any = None,
    *,
    snr_min: float = 30,
    stamps: bool = False,
    preparing: FrameOptions,
) -> Table:
    """Compare a frame's stars with its PSF model, in shape and in size.

    Parameters
    ----------
    image, psf
        As for `measure_scene`: a frame or a dict of bands, and any kind of PSF.
    stars
        A catalogue with ra dec or zero-based x y, or a dict of them by band. They should be stars
        that the model was not fitted to. For `Stars`, they are by default its own list.
    snr_min
        Fainter stars are flagged.
    stamps
        Fit `Stars` as `measure_image` does, on a frame whose bright stars are not masked.

    Returns
    -------
    astropy.table.Table
        A row for each star on the frame: `x y`, and `ra dec` with a WCS; `star_e1 star_e2 star_T`;
        the model's `psf_e1 psf_e2 psf_T`; `snr`; `flags`; and `reserved`, which is false for the
        stars that `Stars` was fitted to. A dict of bands adds `band`. `psf_statistics` and `report`
        take this table, and leave out its flagged rows.

    Notes
    -----
    The moments are taken under a round Gaussian window whose σ is fitted to each image. The shape
    is a shear, (a − b)/(a + b), and T = 2σ². With a WCS they are in the axes of the sky and in
    arcsec², and otherwise in pixels.

    Examples
    --------
    >>> frame = pdfsym.mocks.Sky(size=512, stars=100).draw(seed=0)
    >>> found = pdfsym.psf_residuals(frame, stars=frame.sources[frame.sources["is_star"]])
    >>> found = found[found["flags"] == 0]
    >>> bool(abs(np.median(found["star_T"] / found["psf_T"]) - 1) < 0.005)
    True
    """
    snr_min = number("snr_min", snr_min, 10)
    bands, tables = Bands.of(image, psf, preparing), []
    by_band = bands.named and isinstance(stars, Mapping) and stars.keys() <= bands.frames.keys()
    for band, frame in bands.frames.items():
        with in_band(band):
            listed = stars.get(band) if by_band else stars
            x, y, reserved = _located(frame, listed)
            named = frame.psf.positions if listed is None else listed
            options, properties = split_properties(bands.options[band], named)
            on = _on_frame(x, y, np.shape(frame.image))
            properties = {name: values[on] for name, values in properties.items()}
            if isinstance(frame.psf, Stars):
                model = prepare(frame, options, for_stamps=bool(stamps)).psf
            else:
                model = frame_psf(frame.psf, frame_array(frame.image).shape, frame.wcs, options)
            model = model.exact() if properties else model
            pixels = _measured(frame, options)
            comparison = Comparison.of(pixels, model, x[on], y[on], properties, snr_min)
            tables.append(_table(frame, band, x[on], y[on], comparison, reserved[on]))
            _warn_if_none(tables[-1], len(x))
    table = vstack(tables) if len(tables) > 1 else tables[0]
    table.meta = {"frame": "pixel" if bands.first.wcs is None else "sky", "version": __version__}
    return table


def _located(frame: Frame, stars: Any) -> tuple[Floats, Floats, Array]:
    """Return the stars' x and y, and which of them the model has not seen."""
    from scipy.spatial import KDTree

    wcs, is_fitted = check_wcs(frame.wcs), isinstance(frame.psf, Stars)
    if stars is None and not is_fitted:
        raise ValueError("give the stars to compare the PSF with (--residual-stars)")
    if stars is None:
        return frame.psf.located(wcs)
    x, y = locate(stars.positions if isinstance(stars, Stars) else stars, wcs, "the stars")
    if not is_fitted:
        return x, y, np.ones(len(x), bool)
    seen, places = (
        np.nan_to_num(np.transpose(xy), nan=-1e9) for xy in (frame.psf.fitted(wcs), (x, y))
    )
    return x, y, KDTree(seen).query(places)[0] > _SAME_STAR


def _on_frame(x: Floats, y: Floats, shape: tuple[int, ...]) -> Array:
    return (np.abs(2 * x + 1 - shape[-1]) < shape[-1]) & (np.abs(2 * y + 1 - shape[-2]) < shape[-2])


def _measured(frame: Frame, options: FrameOptions) -> CleanFrame:
    """No defects are looked for, as a model that is too wide would take the stars for some."""
    how = Cleaning(
        chosen_kinds(False),
        False,
        thread_count(options.threads),
        check_noise_power(options.noise_power),
    )
    planes = planes_of(frame)
    measured = CleanFrame.of(planes, how)
    return replace(measured, sky=with_level(measured.sky, planes, options.background))


def _table(
    frame: Frame, band: str, x: Floats, y: Floats, comparison: Comparison, reserved: Array
) -> Table:
    table, jacobians = Table({"x": x, "y": y}), np.tile(np.eye(2), (len(x), 1, 1))
    wcs = check_wcs(frame.wcs)
    if wcs is not None:
        jacobians = sky_jacobians(wcs, x, y) if len(x) else jacobians
        table["ra"], table["dec"] = sky_positions(wcs, x, y) if len(x) else (x, y)
        table["ra"].unit = table["dec"].unit = "deg"
    for name, e, T in (
        ("star", comparison.star_e, comparison.star_T),
        ("psf", comparison.psf_e, comparison.psf_T),
    ):
        e = sheared_to(e, jacobians)
        table[f"{name}_e1"], table[f"{name}_e2"] = e.real, e.imag
        table[f"{name}_T"] = T * np.abs(np.linalg.det(jacobians))
    table["snr"], table["flags"], table["reserved"] = comparison.snr, comparison.flags, reserved
    for name, label in (("band", band), ("exposure", frame.exposure)):
        if label:
            table[name] = np.full(len(x), label)
    return table


def _warn_if_none(table: Table, listed: int) -> None:
    if not np.any(table["flags"] == 0):
        flags = "".join(f", {n} {name}" for name, n in flag_counts(table["flags"].data).items())
        warn(
            f"none of the {listed} stars can be used to test the PSF. Of those stars, {len(table)} "
            f"are on the frame{flags}"
        )
