"""A frame's peaks, each with the shape and the response of its basin."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from pdfsym._base import plots
from pdfsym._base.checks import collected_warnings, filled, positive, warn, with_options
from pdfsym._base.columns import as_table, axes_of, put_column, raw_columns
from pdfsym._base.runtime import __version__
from pdfsym._base.tasks import thread_count
from pdfsym.catalog.copies import unsheared
from pdfsym.catalog.selection import fingerprint
from pdfsym.frames.bands import Bands, in_band
from pdfsym.frames.defects.marks import marks_in, outlines
from pdfsym.frames.frame import as_frame
from pdfsym.frames.planes import NoDataError, Planes
from pdfsym.frames.prepare import prepare
from pdfsym.frames.wcs import check_wcs, footprint, locate, sheared_to, sky_jacobians
from pdfsym_options import FrameOptions, SceneOptions

from .advice import REGISTERED_SNR, check_offsets, check_skies, noise_share
from .combination import Combination
from .poisson import source_variance
from .table import Copies, add_listed, scene_table
from .weights import SceneWeights, choose_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@with_options
def measure_scene(
    image: Any, psf: Any = None, *, scene: SceneOptions, preparing: FrameOptions
) -> Table:
    """Measure the shear of a whole frame, with no bias from detection or blending.

    Parameters
    ----------
    image
        A 2-D array in any unit of flux, with or without its sky, of up to 2³⁰ pixels. Or a Frame,
        NDData or image HDU, which brings its own WCS and whatever else it holds. Or a dict of
        those by band, all on one grid of pixels. Then psf, psf_oversampling, mask, weight,
        background, noise_power, saturation, gain and zero_point may each be a dict by band too.
    psf
        An image; a Piff model; a PSFEx model, from `read_psf` or GalSim; a PsfGrid; a function of
        zero-based (x, y) that returns an image; or Stars.

    Returns
    -------
    astropy.table.Table
        A row for each peak of each copy: zero-based `x y`; `ra dec` in degrees with a WCS; `flux`
        over the threshold; the peak's `snr`; `e1 e2 R`; the PSF's shape as a shear, `psf_e1
        psf_e2`, and its size `psf_T`, as `psf_residuals` defines them; `flags`; a unique `id`; and
        `size`, the source's area over the smoothing Gaussian's, which is 0 for a star. Without
        copies, do not cut on anything that shear changes.

        Each band of a dict has the PSF-matched `flux_<band>` and `flux_err_<band>` in its own
        units, and with a zero point `mag_<band>` and `mag_err_<band>`. They are masked where the
        band is. Copies have `shear_type`, which is noshear, 1p, 1m, 2p or 2m, and `shear_step`.
        A sheared row has the `R` of the unsheared image. A peak that matches none of `positions` is
        kept, with `matched` false and their columns masked.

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
    >>> bands = pdfsym.mocks.Bands(pdfsym.mocks.Sky(size=256), "ri").draw(seed=0)
    >>> sorted(set(pdfsym.measure_scene(bands)["shear_type"].tolist()))
    ['1m', '1p', '2m', '2p', 'noshear']
    """
    psi, threads = choose_weights(scene.weights, scene.snr_min), thread_count(preparing.threads)
    sheared = Copies.of(scene.copies, scene.shear_step, scene.keep_snr)
    positions, copies = scene.positions, scene.copies
    bands = Bands.of(
        image, psf, preparing, scene.shape_bands, gain=scene.gain, zero_point=scene.zero_point
    )
    frame = bands.first
    listed = None if positions is None else locate(positions, check_wcs(frame.wcs), "positions")
    combined = _combined(bands, psi)
    least_snr = min(sheared.keep_snr, REGISTERED_SNR)
    summed, psf_shapes = combined.run(psi, scene.seed, threads, sheared.step, least_snr)
    peaks = summed.peaks()
    check_offsets(combined, peaks)
    meta = {
        "frame": "pixel" if frame.wcs is None else "sky",
        "method": "scene",
        "snr_min": psi.threshold,
        "noise_share": noise_share(combined, peaks),
        "noise_added": summed.added_share() > 0,
        **(
            {"added_variance": summed.added_share(), "keep_snr": sheared.keep_snr} if copies else {}
        ),
        **combined.about,
        **({} if frame.band is None or bands.named else {"band": frame.band}),
        **footprint(frame.wcs, combined.no_data),
        "version": __version__,
    }
    by_copy = [sheared.kept(summed.peaks(i) if i else peaks) for i in range(sheared.count)]
    del summed, peaks
    table = scene_table(bands, combined, by_copy, psf_shapes, sheared.step)
    table.meta = meta | ({} if copies else fingerprint(table))
    if listed is not None:
        add_listed(table, as_table(positions), listed, combined.beta)
    if frame.exposure is not None:
        put_column(table, "exposure", np.full(len(table), frame.exposure))
    return table


def _combined(bands: Bands, psi: SceneWeights) -> Combination:
    """Prepare each band, and put them together."""
    prepared = {}
    for band, frame in bands.frames.items():
        with in_band(band):
            is_off = frame.gain is None or np.array_equal(frame.gain, np.inf)
            gain = frame.gain if is_off else positive("gain", frame.gain)
            try:
                ready = prepare(frame, bands.options[band], psi.ratio_for)
            except NoDataError:
                if band in bands.for_shapes:
                    raise
                warn("it has no usable pixel, so all its fluxes are masked")
                continue
            assert ready.clean is not None
            shot = (
                source_variance(ready.clean, ready.beta, gain) if band in bands.for_shapes else 0.0
            )
            prepared[band] = replace(ready, source_variance=shot)
    if not bands.named:
        return Combination.of_one(prepared[""])
    check_skies(prepared)
    return Combination.of(prepared, bands.for_shapes, bands.options[bands.for_shapes[0]].beta, psi)


def plot_scene(
    image: Any, catalog: Any, *, wcs: Any = None, mask: Any = None, snr: float = 6.0
) -> "Figure":
    """Draw a frame with its peaks, their shapes, and what was masked.

    Parameters
    ----------
    image, wcs, mask
        As given to `measure_scene`; of several bands, one.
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
    frame, catalog = as_frame(image, wcs=wcs, mask=mask), unsheared(catalog)
    in_sky = axes_of(catalog) == "sky"
    if in_sky and frame.wcs is None:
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
