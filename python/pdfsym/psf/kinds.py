"""From whatever a user gives as a PSF to the one protocol. Only here are the kinds told apart."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Floats, finite_array, is_galsim_image, number, real_array
from pdfsym._base.columns import named_column
from pdfsym_options import FrameOptions

from .images import at_pixel_scale, check_one_source, check_pedestal, unwrapped
from .piff import Piff
from .protocol import FramePsf, Placing, Psf, PsfFunction, PsfImage
from .psfex import PsfEx


def frame_psf(psf: Any, shape: tuple[int, ...], wcs: Any, options: FrameOptions) -> FramePsf:
    """Take any PSF but Stars, which need the frame's pixels."""
    properties = {name: number(name, x) for name, x in (options.psf_properties or {}).items()}
    model, oversampling = _model(psf, shape), options.psf_oversampling
    if set(model.needs) != set(properties):
        raise ValueError(
            f"the PSF depends on {' and '.join(model.needs) or 'position alone'}, but was given "
            f"{' and '.join(properties) or 'nothing more'}: see --psf-property (psf_properties=)"
        )
    if oversampling != 1 and model.knows_sampling:
        raise ValueError(
            "psf_oversampling is for images; a Piff or PSFEx model knows its own sampling"
        )
    if isinstance(model, PsfImage):  # which is resampled and checked only once
        image = at_pixel_scale(model.image, oversampling)
        check_one_source(image)
        check_pedestal(image)
        return FramePsf(PsfImage(image))
    placed = model.on(Placing(shape, wcs, options.chip, properties))
    return FramePsf(placed, oversampling, properties)


def _model(psf: Any, shape: tuple[int, ...]) -> Psf:
    """Other packages' models are known by their methods, so that those need not be imported."""
    if isinstance(psf, Psf):
        return psf
    if psf is None:
        raise ValueError("give a psf, or a Frame that has one")
    if hasattr(psf, "drawImage"):
        raise ValueError("psf is a GalSim profile: give its drawImage, at the frame's pixel scale")
    if hasattr(psf, "getPSF"):
        return PsfEx.from_galsim(psf)
    if hasattr(psf, "draw"):
        return Piff(psf)
    if callable(psf) and not is_galsim_image(psf):
        return PsfFunction(psf, shape)
    image = real_array("psf", psf)
    if image.ndim != 2:
        raise ValueError(f"psf must be one image, a model or Stars, not shape {image.shape}")
    return PsfImage(unwrapped(image))


def split_properties(options: FrameOptions, sources: Any) -> tuple[FrameOptions, dict[str, Floats]]:
    """Take properties that may name columns. Return options with their medians, and the columns."""
    properties = dict(options.psf_properties or {})
    named = {name: column for name, column in properties.items() if isinstance(column, str)}
    if named and sources is None:
        raise ValueError(f"the PSF's {next(iter(named))} names a column, which needs positions")
    columns = {
        name: finite_array(f"column {column}", named_column(sources, column))
        for name, column in named.items()
    }
    properties |= {name: np.median(values) for name, values in columns.items()}
    return replace(options, psf_properties=properties), columns
