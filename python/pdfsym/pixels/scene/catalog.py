"""A frame's peaks, each with the shape and the response of its basin."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, collected_warnings, filled, warn
from pdfsym._base.runtime import __version__, thread_count
from pdfsym._base.seeds import Seed
from pdfsym.catalogs.columns import free_name, put_column
from pdfsym.catalogs.flags import Flag
from pdfsym.catalogs.rows import as_table, axes_of, raw_columns
from pdfsym.catalogs.sphere import turn_to
from pdfsym.pixels.defects.marks import mark_columns, marks_in, outlines
from pdfsym.pixels.frames.frame import as_frame
from pdfsym.pixels.frames.geometry import footprint, locate, sky_jacobians
from pdfsym.pixels.frames.planes import Planes
from pdfsym.pixels.frames.psfs import PsfOptions
from pdfsym.pixels.frames.wcs import check_wcs, sky_positions
from pdfsym.pixels.noise import NoisePower

from .optics import sheared_to
from .prepared import PreparedFrame, SceneOptions
from .response import noise_share
from .weights import SceneWeights, choose_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In units of β: how far a peak may lie from its match, and from what took its weight away.
_MATCH, _NEAR = 2.5, 4.5


def measure_scene(
    image: Any,
    psf: Any = None,
    *,
    wcs: Any = None,
    mask: Any = None,
    weight: Any = None,
    positions: Any = None,
    background: float | None = None,
    noise_power: NoisePower | None = None,
    beta: float | None = None,
    snr_min: float | None = None,
    weights: SceneWeights | None = None,
    saturation: float | None = None,
    gain: float | None = None,
    auto_mask: Any = True,
    fill: bool = True,
    chip: int | None = None,
    psf_oversampling: float = 1,
    psf_properties: Mapping[str, float] | None = None,
    seed: Seed = None,
    threads: int | None = None,
) -> Table:
    """Measure the shear of a whole frame, with no bias from detection or blending.

    Parameters
    ----------
    image
        A 2-D array in any unit of flux, with or without its sky, of up to 2³⁰ pixels. Or a Frame,
        NDData or image HDU, which brings its own WCS and whatever else it holds.
    psf, chip, psf_oversampling, psf_properties
        As for `measure_image`: an image, a Piff or PSFEx model, a PsfGrid, a function, or Stars.
        Each property is one number for the frame.
    wcs
        An astropy WCS. With it the shapes are in the axes of the sky, free of the distortion.
    mask, weight
        A pixel is bad where the mask is not zero or the weight, an inverse variance, is under
        2% of the usual. Points near bad pixels and edges count for less, or for nothing.
    positions
        A catalogue with ra dec or zero-based x y. Each peak takes the columns of the nearest row
        within 2.5 β. Peaks with none are kept, with `matched` false and those columns masked.
    background
        The sky's level. By default it is mapped across the frame.
    noise_power
        From `noise_power`, in the image's units. By default it is measured from the frame.
    beta
        The smoothing Gaussian's sigma in pixels. By default it is from 1.1 times the PSF's own
        scale in a deep frame to 1.4 times in a shallow one, or as the weights were trained.
    snr_min
        A smooth threshold on the smoothed image, in units of its noise; by default 1.5. Unlike a
        cut on the rows, it leaves no bias.
    weights
        From `train_scene_weights`. By default, ones trained on mock frames.
    saturation
        The level from which a pixel is saturated. Such pixels are masked with their halo.
    gain
        Electrons for each unit of the image, to correct the sources' own Poisson noise. It is not
        needed if the weight holds that noise.
    auto_mask
        What to find and mask: True for all, False for none, or some of "bright" stars, "large"
        galaxies, "sharp" pixels such as cosmic rays, "straight" trails, spikes and steps, and
        "interpolated" columns.
    fill
        Predict isolated bad pixels from their neighbours, so that no area is lost about them.
    seed
        Of the noise that is added if the frame's own is very anisotropic. By default it is made
        from the pixels, so a result can always be repeated.
    threads
        By default, all cores. Results do not depend on it.

    Returns
    -------
    astropy.table.Table
        A row for each peak: zero-based `x y`; `ra dec` in degrees with a WCS; `flux` over the
        threshold; the peak's `snr`; `e1 e2 R`; the PSF's shape as a shear, `psf_e1 psf_e2`; and
        `flags`. Do not cut on `snr`, `flux` or `R`.

        All that was found has a flagged row too: it lies within `mask_radius` of a segment of
        `mask_length` pixels, at `mask_angle` degrees from x. `meta` counts the defects and the
        `filled_pixels`, and has the `masked_share` of the frame and the `noise_share` of R.

    Notes
    -----
    g = Σe / ΣR over the unflagged rows, to first order in g. e sums a spin-2 function ψ of the
    deconvolved image's derivatives over a peak's basin, and R = ∂ψ·δq − K:∂∂ψ is its response.
    This goes beyond the paper.

    Examples
    --------
    >>> frame = pdfsym.mocks.Sky().draw(g1=0.05, seed=0)
    >>> found = pdfsym.shear(pdfsym.measure_scene(frame))
    >>> abs(found.g1 - 0.05) < 3 * found.g1_err
    True
    """
    psi = choose_weights(weights, snr_min)
    frame = as_frame(
        image, psf=psf, wcs=wcs, mask=mask, weight=weight, saturation=saturation, gain=gain
    )
    listed = None if positions is None else locate(positions, check_wcs(frame.wcs), "positions")
    of_psf = PsfOptions.for_frame(chip, psf_oversampling, psf_properties)
    options = SceneOptions(
        psi, thread_count(threads), of_psf, background, noise_power, beta, auto_mask, fill
    )
    prepared = PreparedFrame.of(frame, options)
    scene, psf_shapes = prepared.run(psi, seed, options.threads)
    peaks = scene.peaks()
    meta = {
        "frame": "pixel" if frame.wcs is None else "sky",
        "method": "scene",
        "snr_min": psi.threshold,
        "noise_share": noise_share(prepared, peaks),
        "noise_added": scene.adds_noise(),
        **prepared.about,
        **({} if frame.band is None else {"band": frame.band}),
        **footprint(frame.wcs, prepared.planes.shape),
        "version": __version__,
    }
    columns = _columns(prepared, peaks, psf_shapes, frame.wcs)
    units = None if frame.wcs is None else {"ra": "deg", "dec": "deg"}
    table = Table(columns, meta=meta, units=units, copy=False)
    if listed is not None:
        _match(table, as_table(positions), listed, _MATCH * prepared.beta)
    if frame.exposure is not None:
        put_column(table, "exposure", np.full(len(table), frame.exposure))
    return table


def plot_scene(
    image: Any, catalog: Any, *, wcs: Any = None, mask: Any = None, snr: float = 6.0
) -> "Figure":
    """Draw a frame with its peaks, their shapes, and what was masked.

    Parameters
    ----------
    image, wcs, mask
        As given to `measure_scene`.
    catalog
        Its result.
    snr
        Fainter peaks are not drawn.

    Returns
    -------
    matplotlib.figure.Figure
        With a stick along each e, whose length is e over the typical R. What was masked is
        outlined, and bad pixels are shaded.

    Examples
    --------
    >>> frame = pdfsym.mocks.Sky(size=512).draw(seed=0)
    >>> pdfsym.plot_scene(frame, pdfsym.measure_scene(frame)).savefig("scene.png")
    """
    frame = as_frame(image, wcs=wcs, mask=mask)
    if (in_sky := axes_of(catalog) == "sky") and frame.wcs is None:
        raise ValueError("the catalogue's shapes are in the sky frame: give its wcs to draw them")
    columns = raw_columns(catalog, ("x", "y", "snr", "e1", "e2", "R", "flags"))
    x, y, _, e1, e2, R, flags = (filled(c)[filled(columns["snr"]) > snr] for c in columns.values())
    g = (e1 + 1j * e2) / (np.average(R[R > 0], weights=R[R > 0]) if (R > 0).any() else 1)
    if in_sky and len(x):
        to_pixels = np.linalg.inv(sky_jacobians(check_wcs(frame.wcs), x, y))
        g = sheared_to(g / np.maximum(np.abs(g) / 0.8, 1), to_pixels)
    with collected_warnings():  # the measurement has given them
        planes = Planes.of(frame.image, frame.mask, frame.weight)
    return plots.scene(
        planes.pixels, planes.bad, x + 1j * y, g, flags != 0, outlines(marks_in(catalog))
    )


def _columns(
    prepared: PreparedFrame, peaks: dict[str, Array], psf_shapes: Array, wcs: Any
) -> dict[str, Array]:
    """Return a row for each peak, and then one for each mark."""
    marks, none = mark_columns(prepared.marks), np.zeros(len(prepared.marks))
    y, x = (np.append(peaks[name], marks.pop(name)) for name in "yx")
    flux, snr, e1, e2, R = (
        np.append(peaks[name], none) for name in ("flux", "snr", "e1", "e2", "R")
    )
    cell, offsets = prepared.cells.holding(y, x)
    e, psf_e = e1 + 1j * e2, psf_shapes[cell, 0] + (psf_shapes[cell, 1:] * offsets.T).sum(axis=1)
    columns = {"x": x, "y": y}
    if prepared.jacobians is not None and prepared.centre is not None:
        columns["ra"], columns["dec"] = sky_positions(check_wcs(wcs), x, y)
        turn = np.exp(-2j * turn_to(*prepared.centre, columns["ra"], columns["dec"]))
        e, psf_e = e * turn, sheared_to(psf_e, prepared.jacobians[cell]) * turn
    return columns | {
        **{"flux": flux * prepared.planes.unit, "snr": snr, "e1": e.real, "e2": e.imag, "R": R},
        **{"psf_e1": psf_e.real, "psf_e2": psf_e.imag},
        "flags": np.append(_flags(prepared, peaks), marks.pop("flags")),
        **{name: np.pad(values, (len(peaks["x"]), 0)) for name, values in marks.items()},
    }


def _flags(prepared: PreparedFrame, peaks: dict[str, Array]) -> Array:
    """Say why the peaks that have no weight have none."""
    flags, lost = np.zeros(len(peaks["x"]), np.int32), np.flatnonzero(peaks["weightless"])
    (ny, nx), near = prepared.planes.shape, _NEAR * prepared.beta
    x, y = peaks["x"][lost], peaks["y"][lost]
    why = Flag.EDGE.value * (np.min([x + 1, nx - x, y + 1, ny - y], axis=0) < near)
    for mark in prepared.marks:
        if mark.flag != Flag.SHARP:  # there can be thousands, and most are filled
            why[mark.holds(y, x, near)] |= int(mark.flag)
    flags[lost] = np.where(why, why, Flag.BAD_PIXELS.value)
    return flags


def _match(table: Table, given: Table, at: tuple[Floats, Floats], radius: float) -> None:
    """Add the columns of each peak's nearest position, masked where it has none."""
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(at[0] + at[1]))
    distance, nearest = KDTree(np.transpose(at)[known]).query(
        np.transpose([table["x"], table["y"]]), distance_upper_bound=radius
    )
    table["matched"] = matched = np.isfinite(distance)
    rows = np.append(known, 0)[np.where(matched, nearest, -1)]
    taken = Table(given[rows] if len(given) else np.zeros(len(rows), given.dtype), masked=True)
    ours = set(table.colnames)
    for name in taken.colnames:
        taken[name].mask[~matched] = True
        table[free_name(name, {*table.colnames, *given.colnames}) if name in ours else name] = (
            taken[name]
        )
    table.meta["unmatched_rows"] = int(np.count_nonzero(~matched))
    table.meta["unmatched_response"] = float(table["R"][~matched].sum() / (table["R"].sum() or 1))
    if len(table) and not matched.any():
        warn(f"none of the {len(given)} positions lies near a peak: are they on this frame?")
