"""The table of a frame's stars beside its PSF model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from pdfsym._base.checks import Array, Floats, number, warn
from pdfsym._base.runtime import __version__, thread_count
from pdfsym.catalogs.rows import flag_counts
from pdfsym.pixels.defects.cleaning import CleanFrame, Cleaning
from pdfsym.pixels.defects.marks import chosen_kinds
from pdfsym.pixels.frames.frame import Frame
from pdfsym.pixels.frames.geometry import locate, sky_jacobians
from pdfsym.pixels.frames.psfs import PsfModel, PsfOptions, Stars
from pdfsym.pixels.frames.stamp_frame import Cutting, StampFrame
from pdfsym.pixels.frames.wcs import check_wcs, sky_positions
from pdfsym.pixels.scene.bands import Bands, in_band
from pdfsym.pixels.scene.optics import ScenePsf, sheared_to
from pdfsym.pixels.scene.prepared import PreparedFrame, SceneOptions, planes_of, with_level
from pdfsym.pixels.scene.weights import choose_weights

from .comparison import Comparison

STAMP_OPTIONS = ("size", "threshold", "noise_stamps")
"""What `measure_image`'s model of Stars depends on, beyond what a scene's does."""
_SAME_STAR = 2.0  # pixels


def psf_residuals(
    image: Any,
    psf: Any = None,
    stars: Any = None,
    *,
    snr_min: float = 30,
    wcs: Any = None,
    mask: Any = None,
    weight: Any = None,
    background: Any = None,
    noise_power: Any = None,
    saturation: Any = None,
    beta: float | None = None,
    auto_mask: Any = True,
    fill: bool = True,
    chip: int | None = None,
    psf_oversampling: Any = 1,
    psf_properties: Mapping[str, float | str] | None = None,
    stamps: bool | Mapping[str, Any] = False,
    threads: int | None = None,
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
    wcs, mask, weight, background, noise_power, saturation, chip, psf_oversampling
        As for `measure_scene`.
    psf_properties
        As for `measure_image`. A value may name a column of `stars`, such as their colour.
    beta, auto_mask, fill
        As for `measure_scene`. They only matter to the fit of `Stars`.
    stamps
        For `Stars`, judge the model that `measure_image` fits, and not that of `measure_scene`.
        Give True, or a dict of its `size`, `threshold` and `noise_stamps`.
    threads
        By default, all cores.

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
    cutting, snr_min = _cutting(stamps), number("snr_min", snr_min, 10)
    common = SceneOptions(
        choose_weights(None, None), thread_count(threads), beta=beta, auto_mask=auto_mask, fill=fill
    )
    parts = {"psf": psf, "wcs": wcs, "mask": mask, "weight": weight, "saturation": saturation}
    parts |= {"zero_point": None, "psf_oversampling": psf_oversampling}
    parts |= {"background": background, "noise_power": noise_power}
    bands, tables = Bands.of(image, None, parts, common), []
    by_band = bands.named and isinstance(stars, Mapping) and stars.keys() <= bands.frames.keys()
    for band, frame in bands.frames.items():
        with in_band(band):
            listed, options = stars.get(band) if by_band else stars, bands.options[band]
            x, y, reserved = _located(frame, listed)
            named = frame.psf.positions if listed is None else listed
            of_psf, own = PsfOptions.for_sources(
                chip, options.psf.oversampling, psf_properties, named
            )
            options = replace(options, psf=of_psf, corrects_poisson=False)
            on = _on_frame(x, y, np.shape(frame.image))
            own = {name: values[on] for name, values in own.items()}
            model = _model(frame, options, cutting)
            found = Comparison.of(_measured(frame, options), model, x[on], y[on], own, snr_min)
            tables.append(_table(frame, band, x[on], y[on], found, reserved[on]))
            _warn_if_none(tables[-1], len(x))
    table = vstack(tables) if len(tables) > 1 else tables[0]
    table.meta = {"frame": "pixel" if bands.first.wcs is None else "sky", "version": __version__}
    return table


def _cutting(stamps: Any) -> Cutting | None:
    if isinstance(stamps, Mapping) and stamps.keys() <= set(STAMP_OPTIONS):
        return Cutting(**stamps)
    if not isinstance(stamps, bool | np.bool_):
        raise ValueError(f"stamps must be True, False or a dict of {' '.join(STAMP_OPTIONS)}")
    return Cutting() if stamps else None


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
        np.nan_to_num(np.transpose(own), nan=-1e9) for own in (frame.psf.fitted(wcs), (x, y))
    )
    return x, y, KDTree(seen).query(places)[0] > _SAME_STAR


def _on_frame(x: Floats, y: Floats, shape: tuple[int, ...]) -> Array:
    return (np.abs(2 * x + 1 - shape[-1]) < shape[-1]) & (np.abs(2 * y + 1 - shape[-2]) < shape[-2])


def _model(frame: Frame, options: SceneOptions, cutting: Cutting | None) -> PsfModel:
    """Return the PSF that a measurement of the frame would take, in its stored axes."""
    if not isinstance(frame.psf, Stars):
        return ScenePsf.of(frame, options.psf).model
    if cutting is None:
        return PreparedFrame.of(frame, options).psf.model
    cutting = replace(
        cutting, beta=options.beta, background=options.background, noise_power=options.noise
    )
    own = StampFrame.of(
        frame, options.psf, cutting, options.auto_mask, options.fill, options.threads
    )
    return lambda x, y: own.upright.stored_image(own.model(*own.upright.position(x, y)))


def _measured(frame: Frame, options: SceneOptions) -> CleanFrame:
    """No defects are looked for, as a model that is too wide would take the stars for some."""
    how = Cleaning(chosen_kinds(False), False, options.threads, options.noise)
    found = CleanFrame.of(planes := planes_of(frame), how)
    return replace(found, sky=with_level(found.sky, planes, options.background))


def _table(
    frame: Frame, band: str, x: Floats, y: Floats, found: Comparison, reserved: Array
) -> Table:
    table, jacobians = Table({"x": x, "y": y}), np.tile(np.eye(2), (len(x), 1, 1))
    if (wcs := check_wcs(frame.wcs)) is not None:
        jacobians = sky_jacobians(wcs, x, y) if len(x) else jacobians
        table["ra"], table["dec"] = sky_positions(wcs, x, y) if len(x) else (x, y)
        table["ra"].unit = table["dec"].unit = "deg"
    for name, e, T in (("star", found.star_e, found.star_T), ("psf", found.psf_e, found.psf_T)):
        e = sheared_to(e, jacobians)
        table[f"{name}_e1"], table[f"{name}_e2"] = e.real, e.imag
        table[f"{name}_T"] = T * np.abs(np.linalg.det(jacobians))
    table["snr"], table["flags"], table["reserved"] = found.snr, found.flags, reserved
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
