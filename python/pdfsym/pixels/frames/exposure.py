"""All the sources of one exposure."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from pdfsym._base.checks import (
    Array,
    Floats,
    filled,
    finite_array,
    integer,
    number,
    positive,
)
from pdfsym._base.progress import blocks
from pdfsym._base.runtime import thread_count
from pdfsym.catalogs.flags import Flag
from pdfsym.catalogs.rows import as_table, column_names, named_column, with_columns
from pdfsym.catalogs.sphere import coordinates
from pdfsym.pixels.defects.cleaning import Cleaning, PsfFit
from pdfsym.pixels.defects.marks import DEFECTS, chosen_kinds
from pdfsym.pixels.estimators import measure
from pdfsym.pixels.noise import NoisePower, known_noise

from .cutouts import Cutter
from .frame import as_frame
from .geometry import Upright, footprint, locate, sky_jacobians, split_distortion
from .measured import MeasuredFrame
from .planes import Planes, frame_array, like
from .psfs import PROBES, NoStarsError, PsfModel, PsfOptions, StarModel, Stars, psf_model
from .star_fit import report_stars
from .wcs import check_wcs, sky_positions

_BLOCK_PIXELS = 1 << 22
_SIZES = (48, 64, 96, 128, 192)
_BETAS_ACROSS = 11
_NOISE_PIXELS = 2e6
# A scene's β, which the finders of defects are tuned to, over that of a stamp.
_SCENE_BETA = 0.8


def measure_image(
    image: Any,
    psf: Any = None,
    *,
    wcs: Any = None,
    positions: Any = None,
    mask: Any = None,
    weight: Any = None,
    size: int | None = None,
    background: float | None = None,
    threshold: float = 1.5,
    saturation: float | None = None,
    noise_stamps: bool = False,
    keep_distortion: bool = False,
    exposure: str = "",
    chip: int | None = None,
    noise_power: NoisePower | None = None,
    psf_oversampling: float = 1,
    psf_properties: Mapping[str, float | str] | None = None,
    auto_mask: Any = True,
    fill: bool = True,
    **options: Any,
) -> Table:
    """Measure the sources of a CCD frame.

    Parameters
    ----------
    image
        A 2-D array in any unit of flux; or a Frame, NDData or image HDU, with all that it holds.
    psf
        An image; a Piff model, with its `chip` if it has several; a PSFEx model, from
        `read_psf` or GalSim; a PsfGrid; a function of zero-based (x, y) that returns an image; or
        Stars.
    wcs
        An astropy WCS. With it the estimators are in the sky frame, and ra, dec and the model
        distortion gf1, gf2 are recorded.
    positions
        A catalogue with ra dec or zero-based x y, whose rows and other columns are kept. By
        default sources are detected.
    mask, weight
        A pixel is bad where the mask is not zero or the weight is under 2% of the usual.
    size
        The side of a stamp in pixels. By default 48, or more to span 11 β.
    background
        A level to subtract. By default it is mapped across the frame.
    threshold
        For the outlines of sources, in units of the noise of a pixel.
    saturation
        The level, before the background is subtracted, from which a pixel is saturated.
    noise_stamps
        Take a stamp of empty sky near each source, and subtract its power.
    keep_distortion
        Remove only the WCS's rotation and flip, so that gf1, gf2 can serve as a known shear.
    exposure
        The exposure's name, for the column `exposure`.
    chip
        The CCD, in a Piff model that has several.
    noise_power
        From `noise_power`. By default it is measured from the frame, and used if it is not white.
    psf_oversampling
        The samples to a pixel of a PSF image, which includes the pixel's response.
    psf_properties
        What the PSF model needs beyond a position, such as {"color": 0.8}. A value may name a
        column of `positions`.
    auto_mask, fill
        As for `measure_scene`, but only "sharp", "straight" and "interpolated" defects are looked
        for. `find_defects` returns their mask.
    options
        For `measure`.

    Returns
    -------
    astropy.table.Table
        A row for each source: the columns of `measure`, zero-based `x y`, `exposure`, and those of
        `positions`. With a WCS, also `ra dec` in degrees and the field distortion `gf1 gf2`.
        `meta` counts the defects that were found, and the `filled_pixels`.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> frame = pdfsym.mocks.add_noise(np.zeros((1, 128, 128)), 0.5, seed=0)[0]
    >>> frame[48:80, 48:80] += mock.draw(1, seed=0).stamps[0]
    >>> catalog = pdfsym.measure_image(frame, mock.psf_image())
    >>> catalog["flags"].tolist()
    [0]
    """
    sizes = _SIZES if size is None else (integer("size", size, 16, 512),)
    frame = as_frame(image, psf=psf, wcs=wcs, mask=mask, weight=weight, saturation=saturation)
    raw, psf, wcs = frame_array(frame.image), frame.psf, check_wcs(frame.wcs)
    if min(raw.shape) < sizes[0]:
        raise ValueError(
            f"image must be 2-D and at least {sizes[0]} pixels across, not {raw.shape}"
        )
    upright, threads = Upright.of(raw.shape, wcs), thread_count(options.get("threads"))
    noise = known_noise(frame, noise_power, threads)
    noise = noise and replace(noise, covariance=upright.image(noise.covariance))
    kinds = chosen_kinds(auto_mask, DEFECTS)
    how = Cleaning(kinds, fill, threads, noise_pixels=_NOISE_PIXELS, masks_stars=False)
    mask, weight = (
        None if plane is None else upright.image(like(name, plane, raw))
        for name, plane in (("mask", frame.mask), ("weight", frame.weight))
    )
    cutter = Cutter.of(
        Planes.of(upright.image(raw), mask, weight, frame.saturation),
        how,
        noise,
        None if background is None else number("background", background),
        positive("threshold", threshold),
    )
    own = _own_properties(psf_properties, positions)
    typical = {**(psf_properties or {}), **{name: np.median(x) for name, x in own.items()}}

    of_psf = PsfOptions(chip, psf_oversampling, typical)

    def model_at(pixels: Cutter, side: int) -> PsfModel:
        if not isinstance(psf, Stars):
            return psf_model(psf, upright, side, of_psf, wcs)
        x, y = upright.position(*locate(psf.positions, wcs, "the stars"))
        stars = pixels.cut(x, y, pixels.owners(x, y), side, noise_stamps)
        return StarModel(stars, x, y, psf.order, pixels.shape, pixels.noise)

    def fitted(pixels: Cutter) -> tuple[int, PsfModel]:
        return _fitting_size(partial(model_at, pixels), sizes, pixels.shape, options.get("beta"))

    cutter, size, model, about = _cleaned(cutter, fitted, how, isinstance(psf, Stars))
    options["noise_power"] = cutter.noise
    about |= {"stamp_size": size, "threshold": threshold}
    about["correlated_noise"] = cutter.noise is not None
    if isinstance(model, StarModel):
        about |= report_stars(model.fit.count, model.offered, model.fit.order)

    if positions is None:
        x, y = cutter.sources["x"], cutter.sources["y"]
        owners = np.arange(1, len(x) + 1)
    else:
        x, y = upright.position(*locate(positions, wcs, "positions"))
        owners = cutter.owners(x, y)
    # What lies off the frame is flagged, and looks up its PSF and WCS at the nearest edge.
    ny, nx = cutter.shape
    near = np.clip(np.nan_to_num(x), 0, nx - 1), np.clip(np.nan_to_num(y), 0, ny - 1)
    jacobians = None
    if wcs is not None:
        jacobians = upright.jacobian(sky_jacobians(wcs, *upright.stored(*near)))
        turns, distortion = split_distortion(jacobians)
        jacobians = turns if keep_distortion else jacobians

    def psfs(rows: slice) -> Array:
        return model(near[0][rows], near[1][rows], **{name: x[rows] for name, x in own.items()})

    table = _measure_all(cutter, (x, y, owners), psfs, jacobians, size, noise_stamps, options)
    table["flags"][(owners > 0) & (np.bincount(owners)[owners] > 1)] |= Flag.BLENDED.value
    table["flags"][cutter.is_spike(owners, _central(model, cutter.shape))] |= Flag.BAD_PIXELS.value
    table["x"], table["y"] = upright.stored(x, y)
    if wcs is not None:
        listed = positions is not None and {"ra", "dec"} <= set(column_names(positions))
        sky = (
            coordinates(positions, "positions")
            if listed
            else sky_positions(wcs, *upright.stored(x, y))
        )
        table["ra"], table["dec"] = sky
        table["ra"].unit = table["dec"].unit = "deg"
        table["gf1"], table["gf2"] = distortion.real, distortion.imag
        about["field_distortion"] = "included" if keep_distortion else "removed"
        about |= footprint(wcs, raw.shape)
    table["exposure"] = np.full(len(table), exposure or frame.exposure or "image")
    if frame.band is not None:
        about["band"] = frame.band
    table.meta.update(about)
    return table if positions is None else with_columns(table, as_table(positions))


def _cleaned(
    cutter: Cutter, fitted: Callable[[Cutter], tuple[int, PsfModel]], how: Cleaning, by_stars: bool
) -> tuple[Cutter, int, PsfModel, dict[str, Any]]:
    """Return a cutter of the cleaned frame, the stamps' size, the PSF, and what was found."""
    if cutter.raw is None:
        return cutter, *fitted(cutter), {}

    def fit(frame: MeasuredFrame) -> PsfFit[tuple[int, PsfModel]]:
        size, model = fitted(cutter.on(frame))
        y, x = np.array(PROBES) * (np.array(cutter.shape)[:, None] - 1)
        central = _central(model, cutter.shape)
        images = np.nan_to_num(filled(model(x, y))).reshape(-1, *central.shape)
        return PsfFit((size, model), images, _SCENE_BETA * _beta(central, size, None))

    clean, psf = cutter.raw.cleaned(fit, by_stars, how)
    return cutter.on(clean), *psf.model, clean.about


def _central(model: PsfModel, shape: tuple[int, ...]) -> Array:
    images = model(np.array([shape[1] / 2]), np.array([shape[0] / 2]))
    return images.reshape(images.shape[-2:])


def _beta(psf: Array, size: int, given: float | None) -> float:
    return measure(np.zeros((size, size)), psf, beta=given)["beta"][0]


def _fitting_size(
    model_at: Callable[[int], PsfModel], sizes: tuple[int, ...], shape: tuple[int, ...], beta: Any
) -> tuple[int, PsfModel]:
    """Return the first stamp size that is wide enough, or else the last that has a PSF."""
    found, errors = None, []
    for size in (size for size in sizes if size <= min(shape)):
        try:
            found = size, model_at(size)
        except NoStarsError as error:
            errors.append(error)
            continue
        if size >= _BETAS_ACROSS * _beta(_central(found[1], shape), size, beta):
            break
    if found is None:
        raise errors[0]
    return found


def _measure_all(
    cutter: Cutter,
    sources: tuple[Floats, Floats, Array],
    model: Callable[[slice], Array],
    jacobians: Floats | None,
    size: int,
    noise_stamps: bool,
    options: dict[str, Any],
) -> Table:
    x, y, owners = sources
    chunks = []
    for rows in (
        blocks(len(x), _BLOCK_PIXELS // size**2, "measure", "sources") if len(x) else [slice(0, 0)]
    ):
        cutouts = cutter.cut(x[rows], y[rows], owners[rows], size, noise_stamps)
        chunk = measure(
            cutouts.stamps,
            model(rows) if len(x) else np.ones((1, 1)),
            cutouts.blanks,
            jacobian=None if jacobians is None else jacobians[rows],
            **options,
        )
        chunk["flags"][:] = np.where(cutouts.flags == Flag.EDGE, 0, chunk["flags"]) | cutouts.flags
        chunks.append(chunk)
    return vstack(chunks) if len(chunks) > 1 else chunks[0]


def _own_properties(
    properties: Mapping[str, float | str] | None, positions: Any
) -> dict[str, Floats]:
    """Return the PSF's properties that come from columns."""
    named = {name: column for name, column in (properties or {}).items() if isinstance(column, str)}
    if named and positions is None:
        raise ValueError(f"the PSF's {next(iter(named))} names a column, which needs positions")
    return {
        name: finite_array(f"column {column}", named_column(positions, column))
        for name, column in named.items()
    }
