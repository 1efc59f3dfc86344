"""The frames that a user gives a scene: one, or a dict of them by band."""

import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Floats, number, reworded
from pdfsym.catalog.positions import unit_vectors
from pdfsym_options import FrameOptions

from .frame import Frame, with_planes
from .planes import frame_array
from .wcs import check_wcs, sky_positions

MOST_BANDS = 64
# The options that may be a dict by band.
_BY_BAND = ("wcs", "mask", "weight", "saturation", "background", "noise_power", "psf_oversampling")
GRID_ADVICE = "resample them to one grid"
# In pixels. Two like bands that are δ apart add a shear of about δ²/20 along that line.
MOST_OFFSET = 0.2


@dataclass(frozen=True)
class Bands:
    """A frame that was given alone has the name ""."""

    frames: dict[str, Frame]
    options: dict[str, FrameOptions]
    for_shapes: list[str]

    @classmethod
    def of(
        cls, image: Any, psf: Any, options: FrameOptions, shape_bands: Any = None, **more: Any
    ) -> "Bands":
        """Share out arguments that are each one for all bands, or a dict by band.

        `more` are further fields of the frames.
        """
        images = dict(image) if isinstance(image, Mapping) else {"": image}
        if isinstance(image, Mapping):
            check_names(list(images))
        elif shape_bands is not None or more.get("zero_point") is not None:
            name = "zero_point" if shape_bands is None else "shape_bands"
            raise ValueError(f"{name} needs a dict of images by band, such as {{'r': image}}")
        arguments = {"psf": psf, **more, **{name: getattr(options, name) for name in _BY_BAND}}
        for name, given in arguments.items():
            _check_keys(name, given, list(images))
        for_shapes = chosen_bands(shape_bands, list(images))
        frames, by_band = {}, {}
        for band, pixels in images.items():
            values: dict[str, Any] = {
                name: given.get(band) if isinstance(given, Mapping) else given
                for name, given in arguments.items()
            }
            of_band = {name: values.pop(name) for name in _BY_BAND}
            if of_band["psf_oversampling"] is None:
                of_band["psf_oversampling"] = 1
            beta = options.beta if band in for_shapes else None
            by_band[band] = replace(options, beta=beta, **of_band)
            with in_band(band):
                frames[band] = with_planes(pixels, options=by_band[band], **values)
                if band and frames[band].zero_point is not None:
                    number("zero_point", frames[band].zero_point, -100, 100)
        wcs = check_grids(frames)
        return cls({band: replace(frames[band], wcs=wcs) for band in frames}, by_band, for_shapes)

    @property
    def named(self) -> bool:
        """Whether they came as a dict."""
        return "" not in self.frames

    @property
    def first(self) -> Frame:
        """The first that gives shapes."""
        return self.frames[self.for_shapes[0]]


def check_names(bands: Sequence[Any]) -> None:
    """Refuse bands whose names cannot be part of a column's."""
    if not 1 <= len(bands) <= MOST_BANDS:
        raise ValueError(f"there must be 1 to {MOST_BANDS} bands, not {len(bands)}")
    for band in bands:
        if not (isinstance(band, str) and re.fullmatch(r"(?!err_)[\w-]{1,32}", band, re.ASCII)):
            raise ValueError(
                "a band's name must be up to 32 letters, digits, _ or -, and not start with err_, "
                f"as it goes into the names of columns: not {band!r}"
            )
    if len({band.lower() for band in bands}) < len(bands):
        raise ValueError(
            f"the bands {' '.join(bands)} must differ by more than letter case, as FITS ignores it"
        )


def chosen_bands(shape_bands: Any, bands: list[str]) -> list[str]:
    """Read the argument `shape_bands`. Text is one band's name, or a letter for each of several."""
    if shape_bands is None:
        return bands
    if isinstance(shape_bands, str) and shape_bands in bands:
        return [shape_bands]
    try:
        chosen = list(dict.fromkeys(shape_bands))
    except TypeError:
        chosen = []
    if not chosen or not set(chosen) <= set(bands):
        raise ValueError(f"shape_bands must be some of {' '.join(bands)}, not {shape_bands!r}")
    return chosen


def in_band(band: str) -> AbstractContextManager[None]:
    """Name a band in the warnings and errors of some work on it."""
    return reworded(lambda message: f"band {band}: {message}") if band else nullcontext()


def check_grids(frames: dict[str, Frame]) -> Any:
    """Refuse bands whose shapes or WCS differ. Return the WCS, if any band has one."""
    (first, frame), *others = frames.items()
    if not others:
        return frame.wcs
    shapes = {band: np.shape(frame.image) for band, frame in frames.items()}
    for band, shape in shapes.items():
        if shape != shapes[first]:
            raise ValueError(
                f"the bands lie on other grids of pixels, as {first} has the shape {shapes[first]} "
                f"and {band} {shape}: {GRID_ADVICE}"
            )
    placed = {band: frame.wcs for band, frame in frames.items() if frame.wcs is not None}
    if not placed:
        return None
    y, x = np.indices((3, 3)).reshape(2, -1) / 2 * np.array(frame_array(frame.image).shape)[:, None]

    def directions(wcs: Any, dx: float = 0) -> Floats:
        return unit_vectors(*sky_positions(check_wcs(wcs), x + dx, y))

    (first, wcs), *rest = placed.items()
    pointing = directions(wcs)
    pixel = np.linalg.norm(directions(wcs, 1) - pointing, axis=0)
    for band, other in rest:
        apart = np.max(np.linalg.norm(directions(other) - pointing, axis=0) / pixel)
        if apart > MOST_OFFSET:
            raise ValueError(
                f"the bands lie on other grids of pixels, as the WCS of {first} and of {band} are "
                f"up to {apart:.3g} pixels apart: {GRID_ADVICE}"
            )
    return wcs


def _check_keys(name: str, given: Any, bands: list[str]) -> None:
    if not isinstance(given, Mapping):
        return
    if bands == [""]:
        raise ValueError(f"{name} is a dict by band, so image must be one too")
    unknown = [key for key in given if key not in bands]
    if unknown:
        raise ValueError(f"{name} has the band {unknown[0]!r}, but image has {' '.join(bands)}")
