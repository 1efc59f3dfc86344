"""All the sources of one exposure."""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from pdfsym._base.checks import Array, Floats, filled, integer, number, positive, real_array
from pdfsym._base.progress import blocks
from pdfsym.catalogs.flags import Flag
from pdfsym.catalogs.rows import as_table, column_names, with_columns
from pdfsym.catalogs.sphere import coordinates
from pdfsym.pixels.estimators import measure

from .frame import Frame
from .geometry import Upright, locate, sky_jacobians, split_distortion
from .psfs import NoStarsError, PsfModel, StarModel, Stars, psf_model
from .wcs import check_wcs, sky_positions

_BLOCK = 512
_SIZES = (48, 64, 96, 128, 192)
_BETAS_ACROSS = 11


def measure_image(
    image: Any,
    psf: Any,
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
    **options: Any,
) -> Table:
    """Measure the sources of a CCD frame.

    Parameters
    ----------
    image
        A 2-D array, in any unit of flux.
    psf
        An image; a Piff model, with its `chip` if it has several; a galsim.des.DES_PSFEx; a
        function of zero-based (x, y) that returns an image; or Stars.
    wcs
        An astropy WCS. With it the estimators are in the sky frame, and ra, dec and the model
        distortion gf1, gf2 are recorded.
    positions
        A catalogue with ra dec or zero-based x y, whose rows and other columns are kept. By
        default sources are detected.
    mask, weight
        A pixel is bad where the mask is not zero or the weight is not positive.
    size
        The side of a stamp in pixels. By default 48, or more to span 11 β.
    background
        A level to subtract. By default it is mapped across the frame.
    threshold
        For the outlines of sources, in units of the noise of a pixel.
    saturation
        The level, before the background is subtracted, from which a pixel is saturated.
    noise_stamps
        Take a stamp of empty sky near each source, for correlated noise.
    keep_distortion
        Remove only the WCS's rotation and flip, so that gf1, gf2 can serve as a known shear.
    exposure
        The frame's name, for the column `exposure`.
    chip
        The CCD, in a PSF model that has several.
    options
        For `measure`.

    Returns
    -------
    astropy.table.Table
        A row for each source: the columns of `measure`, zero-based `x y`, `exposure`, and those of
        `positions`. With a WCS, also `ra dec` in degrees and the field distortion `gf1 gf2`.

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
    raw = real_array("image", image)
    if raw.ndim != 2 or min(raw.shape) < sizes[0]:
        raise ValueError(
            f"image must be 2-D and at least {sizes[0]} pixels across, not {raw.shape}"
        )
    wcs = check_wcs(wcs)
    upright = Upright.of(raw.shape, wcs)
    raw = filled(raw, np.result_type(raw.dtype, np.float32))
    frame = Frame(
        upright.image(raw),
        upright.image(_bad_pixels(raw, mask, weight)),
        np.inf if saturation is None else number("saturation", saturation),
        None if background is None else number("background", background),
        positive("threshold", threshold),
    )

    def model_at(side: int) -> PsfModel:
        if not isinstance(psf, Stars):
            return psf_model(psf, upright, side, chip)
        x, y = upright.position(*locate(psf.positions, wcs, "the stars"))
        stars = frame.cut(x, y, frame.owners(x, y), side, noise_stamps)
        return StarModel(stars, x, y, psf.order, frame.pixels.shape)

    size, model = _fitting_size(model_at, sizes, frame.pixels.shape, options.get("beta"))
    about: dict[str, Any] = {"stamp_size": size, "threshold": threshold}
    if isinstance(model, StarModel):
        about |= model.fit.report(model.offered)

    if positions is None:
        x, y = frame.sources["x"], frame.sources["y"]
        owners = np.arange(1, len(x) + 1)
    else:
        x, y = upright.position(*locate(positions, wcs, "positions"))
        owners = frame.owners(x, y)
    # What lies off the frame is flagged, and looks up its PSF and WCS at the nearest edge.
    ny, nx = frame.pixels.shape
    near = np.clip(np.nan_to_num(x), 0, nx - 1), np.clip(np.nan_to_num(y), 0, ny - 1)
    jacobians = None
    if wcs is not None:
        jacobians = upright.jacobian(sky_jacobians(wcs, *upright.stored(*near)))
        turns, distortion = split_distortion(jacobians)
        jacobians = turns if keep_distortion else jacobians

    table = _measure_all(frame, (x, y, owners), near, model, jacobians, size, noise_stamps, options)
    table["flags"][(owners > 0) & (np.bincount(owners)[owners] > 1)] |= Flag.BLENDED.value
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
    table["exposure"] = np.full(len(table), exposure or "image")
    table.meta.update(about)
    return table if positions is None else with_columns(table, as_table(positions))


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
        central = found[1](np.array([shape[1] / 2]), np.array([shape[0] / 2]))
        if size >= _BETAS_ACROSS * measure(np.ones((size, size)), central, beta=beta)["beta"][0]:
            break
    if found is None:
        raise errors[0]
    return found


def _measure_all(
    frame: Frame,
    sources: tuple[Floats, Floats, Array],
    near: tuple[Floats, Floats],
    model: PsfModel,
    jacobians: Floats | None,
    size: int,
    noise_stamps: bool,
    options: dict[str, Any],
) -> Table:
    x, y, owners = sources
    parts = []
    for rows in blocks(len(x), _BLOCK, "measure", "sources") if len(x) else [slice(0, 0)]:
        cutouts = frame.cut(x[rows], y[rows], owners[rows], size, noise_stamps)
        part = measure(
            cutouts.stamps * np.float32(frame.unit),
            model(near[0][rows], near[1][rows]) if len(x) else np.ones((1, 1)),
            None if cutouts.blanks is None else cutouts.blanks * np.float32(frame.unit),
            jacobian=None if jacobians is None else jacobians[rows],
            **options,
        )
        part["flags"][:] = np.where(cutouts.flags == Flag.EDGE, 0, part["flags"]) | cutouts.flags
        parts.append(part)
    return vstack(parts)


def _bad_pixels(raw: Array, mask: Any, weight: Any) -> Array:
    bad = ~np.isfinite(raw)
    for name, plane in (("mask", mask), ("weight", weight)):
        if plane is not None:
            values = real_array(name, plane)
            if values.shape != raw.shape:
                raise ValueError(f"{name} has shape {values.shape}, but the image has {raw.shape}")
            bad |= np.ma.filled(values != 0 if name == "mask" else ~(values > 0), True)
    return bad
