"""A frame's peaks, each with the shape and the response of its basin."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from pdfsym._base import plots
from pdfsym._base.checks import collected_warnings, filled
from pdfsym._base.runtime import __version__, thread_count
from pdfsym._base.seeds import Seed
from pdfsym.catalogs.columns import put_column
from pdfsym.catalogs.copies import unsheared
from pdfsym.catalogs.cuts import fingerprint
from pdfsym.catalogs.rows import as_table, axes_of, raw_columns
from pdfsym.pixels.defects.marks import marks_in, outlines
from pdfsym.pixels.frames.frame import as_frame
from pdfsym.pixels.frames.geometry import footprint, locate, sky_jacobians
from pdfsym.pixels.frames.planes import Planes
from pdfsym.pixels.frames.psfs import PsfOptions
from pdfsym.pixels.frames.wcs import check_wcs

from .bands import Bands
from .matching import add_listed
from .optics import sheared_to
from .prepared import SceneOptions
from .registration import REGISTERED_SNR, check_offsets
from .response import noise_share
from .table import Copies, scene_table
from .weights import SceneWeights, choose_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def measure_scene(
    image: Any,
    psf: Any = None,
    *,
    shape_bands: str | Sequence[str] | None = None,
    copies: bool = True,
    keep_snr: float | None = None,
    shear_step: float | None = None,
    wcs: Any = None,
    mask: Any = None,
    weight: Any = None,
    positions: Any = None,
    background: Any = None,
    noise_power: Any = None,
    beta: float | None = None,
    snr_min: float | None = None,
    weights: SceneWeights | None = None,
    saturation: Any = None,
    gain: Any = None,
    zero_point: Any = None,
    auto_mask: Any = True,
    fill: bool = True,
    chip: int | None = None,
    psf_oversampling: Any = 1,
    psf_properties: Mapping[str, float] | None = None,
    seed: Seed = None,
    threads: int | None = None,
) -> Table:
    """Measure the shear of a whole frame, with no bias from detection or blending.

    Parameters
    ----------
    image
        A 2-D array in any unit of flux, with or without its sky, of up to 2³⁰ pixels. Or a Frame,
        NDData or image HDU, which brings its own WCS and whatever else it holds. Or a dict of
        those by band, all on one grid of pixels. Then psf, psf_oversampling, mask, weight,
        background, noise_power, saturation, gain and zero_point may each be a dict by band too.
    psf, chip, psf_oversampling, psf_properties
        As for `measure_image`: an image, a Piff or PSFEx model, a PsfGrid, a function, or Stars.
        Each property is one number for the frame.
    shape_bands
        The bands that give shapes, such as "riz" or ["r", "i"]; by default all. All give fluxes.
    copies
        Also measure the frame sheared by ±shear_step in g1 and in g2. Any cut, weight or bin that
        is made row by row, in all five copies alike, then leaves the statistics unbiased, and they
        are exact for a strong shear. Without copies there is one row for each peak.
    keep_snr, shear_step
        With copies: the `snr` under which rows are dropped, by default 4; and the copies' shear,
        by default 0.02.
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
        From `noise_power`; its level follows the frame's. By default it is measured from the frame.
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
        Electrons for each unit of the image, to correct the sources' own Poisson noise. By default,
        or if the pixels contradict it, it comes from the weight or from the pixels. With
        `numpy.inf`, no such noise is corrected.
    zero_point
        The magnitude of a source whose pixels sum to 1, for the bands of a dict.
    auto_mask
        What to find and mask: True for all, False for none, or some of "bright" stars, "large"
        galaxies, "sharp" pixels such as cosmic rays, "straight" trails, spikes and steps, and
        "interpolated" columns.
    fill
        Predict isolated bad pixels from their neighbours, so that no area is lost about them.
    seed
        Of the noise that is added to copies, or if the frame's own is very anisotropic. By default
        it is made from the pixels, so a result can always be repeated.
    threads
        By default, all cores. Results do not depend on it.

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
        A sheared row has the `R` of the unsheared image.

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
    psi, sheared = choose_weights(weights, snr_min), Copies.of(copies, shear_step, keep_snr)
    of_psf = PsfOptions.for_frame(chip, 1, psf_properties)
    options = SceneOptions(
        psi, thread_count(threads), of_psf, beta=beta, auto_mask=auto_mask, fill=fill
    )
    parts = {"psf": psf, "wcs": wcs, "mask": mask, "weight": weight, "saturation": saturation}
    parts |= {"gain": gain, "zero_point": zero_point, "psf_oversampling": psf_oversampling}
    parts |= {"background": background, "noise_power": noise_power}
    bands = Bands.of(image, shape_bands, parts, options)
    frame = bands.first
    listed = None if positions is None else locate(positions, check_wcs(frame.wcs), "positions")
    combined = bands.combined()
    least_snr = min(sheared.keep_snr, REGISTERED_SNR)
    scene, psf_shapes = combined.run(psi, seed, options.threads, sheared.step, least_snr)
    peaks = scene.peaks()
    check_offsets(combined, peaks)
    meta = {
        "frame": "pixel" if frame.wcs is None else "sky",
        "method": "scene",
        "snr_min": psi.threshold,
        "noise_share": noise_share(combined, peaks),
        "noise_added": scene.added_share() > 0,
        **({"added_variance": scene.added_share(), "keep_snr": sheared.keep_snr} if copies else {}),
        **combined.about,
        **({} if frame.band is None or bands.named else {"band": frame.band}),
        **footprint(frame.wcs, combined.shape),
        "version": __version__,
    }
    found = [sheared.kept(scene.peaks(i) if i else peaks) for i in range(sheared.count)]
    del scene, peaks
    table = scene_table(bands, combined, found, psf_shapes, sheared.step)
    table.meta = meta | ({} if copies else fingerprint(table))
    if listed is not None:
        add_listed(table, as_table(positions), listed, combined.beta)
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
