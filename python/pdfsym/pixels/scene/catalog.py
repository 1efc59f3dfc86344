"""A frame's peaks, each with the shape and the response of its basin."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, filled, number, warn
from pdfsym._base.runtime import __version__, thread_count
from pdfsym._base.seeds import Seed
from pdfsym.catalogs.columns import free_name
from pdfsym.catalogs.flags import Flag
from pdfsym.catalogs.rows import as_table, axes_of, raw_columns
from pdfsym.catalogs.sphere import turn_to
from pdfsym.pixels.frames.geometry import locate, sky_jacobians
from pdfsym.pixels.frames.planes import Planes, frame_array
from pdfsym.pixels.frames.wcs import check_wcs, sky_positions
from pdfsym.pixels.noise import NoisePower, check_noise_power

from .optics import sheared_to
from .survey import Survey
from .weights import SceneWeights, choose_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In units of β: how far a peak may lie from its match, and from what took its weight away.
_MATCH, _NEAR = 2.5, 4.5
_MOST_NOISE_SHARE = 0.1


def measure_scene(
    image: Any,
    psf: Any,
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
        A 2-D array in any unit of flux, with or without its sky, of up to 2³⁰ pixels.
    psf, chip, psf_oversampling, psf_properties
        As for `measure_image`: an image, a Piff or PSFEx model, a function, or Stars.
        Each property is one number for the frame.
    wcs
        An astropy WCS. With it the shapes are in the axes of the sky, free of the distortion.
    mask, weight
        A pixel is bad where the mask is not zero or the weight, an inverse variance, is not
        positive. Points near bad pixels and edges count for less, or for nothing.
    positions
        A catalogue with ra dec or zero-based x y. Each peak takes the columns of the nearest row
        within 2.5 β. Peaks with none are kept, with `matched` false and those columns masked.
    background
        The sky's level. By default it is mapped across the frame.
    noise_power
        From `noise_power`, in the image's units. By default it is measured from the frame.
    beta
        The smoothing Gaussian's sigma in pixels. By default 1.5 times the PSF's own scale.
    snr_min
        A smooth threshold on the smoothed image, in units of its noise; by default 1.5. Unlike a
        cut on the rows, it leaves no bias.
    weights
        From `train_scene_weights`. By default, ones trained on mock frames.
    saturation
        The level from which a pixel is saturated. Such pixels are masked with their halo.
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
        `flags`. `meta["noise_share"]` is the noise term's share of R. Do not cut on `snr`,
        `flux` or `R`.

    Notes
    -----
    g = Σe / ΣR over the unflagged rows, to first order in g. e sums a spin-2 function ψ of the
    deconvolved image's derivatives over a peak's basin, and R = ∂ψ·δq − K:∂∂ψ is its response.
    This goes beyond the paper.

    Examples
    --------
    >>> frame = pdfsym.mocks.Frames().draw(g1=0.05, seed=0)
    >>> found = pdfsym.shear(pdfsym.measure_scene(frame.image, frame.psf))
    >>> abs(found.g1 - 0.05) < 3 * found.g1_err
    True
    """
    workers, wcs, psi = thread_count(threads), check_wcs(wcs), choose_weights(weights, snr_min)
    noise = check_noise_power(noise_power)
    listed = None if positions is None else locate(positions, wcs, "positions")
    survey = Survey.of(
        Planes.of(image, mask, weight, saturation),
        psf,
        workers,
        beta_ratio=psi.beta_ratio,
        wcs=wcs,
        background=background,
        noise=noise,
        beta=beta,
        chip=chip,
        oversampling=psf_oversampling,
        properties={name: number(name, value) for name, value in (psf_properties or {}).items()},
    )
    scene, psf_shapes = survey.run(psi, seed, workers)
    peaks, cells = scene.peaks(), scene.cells()
    x, y, e = peaks["x"], peaks["y"], peaks["e1"] + 1j * peaks["e2"]

    cell, offsets = survey.cells.holding(y, x)
    psf_e = psf_shapes[cell, 0] + (psf_shapes[cell, 1:] * offsets.T).sum(axis=1)
    columns: dict[str, Any] = {"x": x, "y": y}
    if survey.jacobians is not None and survey.centre is not None:
        columns["ra"], columns["dec"] = sky_positions(wcs, x, y)
        turn = np.exp(-2j * turn_to(*survey.centre, columns["ra"], columns["dec"]))
        e, psf_e = e * turn, sheared_to(psf_e, survey.jacobians[cell]) * turn
    columns |= {"flux": peaks["flux"] * survey.planes.unit, "snr": peaks["snr"]}
    columns |= {"e1": e.real, "e2": e.imag, "R": peaks["R"]}
    columns |= {"psf_e1": psf_e.real, "psf_e2": psf_e.imag, "flags": _flags(survey, peaks)}
    meta = {
        "frame": "pixel" if wcs is None else "sky",
        "method": "scene",
        "beta": survey.beta,
        "snr_min": psi.threshold,
        "noise_sigma": survey.noise.variance**0.5,
        "noise_share": _noise_share(peaks["R_noise"], peaks["R"]),
        "noise_added": any(each[4] for each in cells),
        **survey.about,
        "version": __version__,
    }
    units = None if wcs is None else {"ra": "deg", "dec": "deg"}
    table = Table(columns, meta=meta, units=units, copy=False)
    if listed is not None:
        _match(table, as_table(positions), listed, _MATCH * survey.beta)
    return table


def plot_scene(image: Any, catalog: Any, *, wcs: Any = None, snr: float = 6.0) -> "Figure":
    """Draw a frame with its peaks and their shapes.

    Parameters
    ----------
    image, wcs
        As given to `measure_scene`.
    catalog
        Its result.
    snr
        Fainter peaks are not drawn.

    Returns
    -------
    matplotlib.figure.Figure
        With a stick along each e, whose length is e over the typical R.

    Examples
    --------
    >>> frame = pdfsym.mocks.Frames(size=256).draw(seed=0)
    >>> catalog = pdfsym.measure_scene(frame.image, frame.psf)
    >>> pdfsym.plot_scene(frame.image, catalog).savefig("scene.png")
    """
    if axes_of(catalog) == "sky" and wcs is None:
        raise ValueError("the catalogue's shapes are in the sky frame: give its wcs to draw them")
    columns = raw_columns(catalog, ("x", "y", "snr", "e1", "e2", "R", "flags"))
    x, y, _, e1, e2, R, flags = (filled(c)[filled(columns["snr"]) > snr] for c in columns.values())
    g = (e1 + 1j * e2) / (np.median(R[R > 0]) if (R > 0).any() else 1)
    if wcs is not None and len(x):
        g = sheared_to(
            g / np.maximum(np.abs(g) / 0.8, 1), np.linalg.inv(sky_jacobians(check_wcs(wcs), x, y))
        )
    return plots.scene(np.ma.getdata(frame_array(image)), x, y, g, flags != 0)


def _flags(survey: Survey, peaks: dict[str, Array]) -> Array:
    """Say why the peaks that have no weight have none."""
    flags, lost = np.zeros(len(peaks["x"]), np.int32), np.flatnonzero(peaks["weightless"])
    (ny, nx), near = survey.planes.shape, _NEAR * survey.beta
    x, y = peaks["x"][lost], peaks["y"][lost]
    at_edge = np.min([x + 1, nx - x, y + 1, ny - y], axis=0) < near
    flags[lost] = np.where(at_edge, Flag.EDGE, Flag.BAD_PIXELS)
    if (saturated := survey.planes.saturated) is not None:
        for i, *box in zip(
            lost, *np.maximum([y - near, y + near, x - near, x + near], 0).astype(int), strict=True
        ):
            if saturated[box[0] : box[1], box[2] : box[3]].any():
                flags[i] = flags[i] & Flag.EDGE | Flag.SATURATED
    return flags


def _noise_share(from_noise: Floats, R: Floats) -> float:
    """Return the noise term's share of R, and warn if it is surely large."""
    total = R.sum()
    if not total > 3 * np.sqrt(2 * np.sum(np.minimum(R, 0) ** 2)):
        warn(
            "the frame hardly responds to shear: it is empty, or its sources are no wider than "
            "the PSF"
        )
        return float("nan")
    share = float(from_noise.sum() / total)
    error = np.sqrt(np.sum((from_noise - share * R) ** 2)) / total
    if abs(share) > _MOST_NOISE_SHARE + 3 * error:
        warn(
            f"the noise term is {share:.0%} of the response, so an error of 10% in the noise's "
            f"power gives m = {abs(share) / 10:.0e}: train weights on like frames, with "
            "train_scene_weights"
        )
    return share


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
