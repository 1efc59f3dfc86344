"""All the sources of one exposure."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from pdfsym._base.checks import (
    Array,
    Floats,
)
from pdfsym._base.progress import blocks
from pdfsym.catalogs.flags import Flag
from pdfsym.catalogs.rows import as_table, column_names, with_columns
from pdfsym.catalogs.sphere import coordinates
from pdfsym.catalogs.stamp_selection import DETECTED
from pdfsym.pixels.estimators import DEFAULT_FLOOR, measure
from pdfsym.pixels.noise import WHITE, NoisePower

from .cutouts import Cutter
from .frame import as_frame
from .geometry import footprint, locate, sky_jacobians, split_distortion
from .psfs import PsfOptions
from .stamp_frame import Cutting, StampFrame
from .wcs import check_wcs, sky_positions

_BLOCK_PIXELS = 1 << 22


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
        `positions` or else `detected`. With a WCS, also `ra dec` in degrees and the field
        distortion `gf1 gf2`. `meta` counts the defects that were found, and the `filled_pixels`.

    Notes
    -----
    Detection and blending bias the shear of stamps, so a statistic refuses such a catalogue unless
    it is given a method. `measure_scene` has no such bias.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> frame = pdfsym.mocks.add_noise(np.zeros((1, 128, 128)), 0.5, seed=0)[0]
    >>> frame[48:80, 48:80] += mock.draw(1, seed=0).stamps[0]
    >>> catalog = pdfsym.measure_image(frame, mock.psf_image())
    >>> catalog["flags"].tolist()
    [0]
    """
    frame = as_frame(image, psf=psf, wcs=wcs, mask=mask, weight=weight, saturation=saturation)
    of_psf, own = PsfOptions.for_sources(chip, psf_oversampling, psf_properties, positions)
    cutting = Cutting(size, threshold, noise_stamps, options.get("beta"), background, noise_power)
    prepared = StampFrame.of(frame, of_psf, cutting, auto_mask, fill, options.get("threads"))
    cutter, upright, model, size = prepared.cutter, prepared.upright, prepared.model, prepared.size
    wcs, about = check_wcs(frame.wcs), prepared.about
    # The frame has shown its noise, so the stamps' borders need not.
    white = None if options.get("floor", DEFAULT_FLOOR) is None else WHITE
    options["noise_power"] = cutter.noise or white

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
    table["flags"][cutter.is_spike(owners, prepared.central_psf)] |= Flag.BAD_PIXELS.value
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
        about |= footprint(wcs, upright.shape)
    table["exposure"] = np.full(len(table), exposure or frame.exposure or "image")
    if positions is None:
        table[DETECTED] = np.ones(len(table), bool)
    if frame.band is not None:
        about["band"] = frame.band
    table.meta.update(about)
    return table if positions is None else with_columns(table, as_table(positions))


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
