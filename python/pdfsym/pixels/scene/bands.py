"""The frames that a user gives a scene: one, or a dict of them by band."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from pdfsym._base.checks import collected_warnings, number, warn
from pdfsym.pixels.frames.frame import Frame, as_frame
from pdfsym.pixels.frames.planes import NoDataError

from .combination import Combination
from .prepared import PreparedFrame, SceneOptions
from .registration import check_grids, check_skies

MOST_BANDS = 64
# These are options of a band. Any other argument is a field of its Frame.
_OPTIONS = ("background", "noise_power", "psf_oversampling")


@dataclass(frozen=True)
class Bands:
    """A frame that was given alone has the name ""."""

    frames: dict[str, Frame]
    options: dict[str, SceneOptions]
    for_shapes: list[str]

    @classmethod
    def of(
        cls, image: Any, shape_bands: Any, arguments: dict[str, Any], common: SceneOptions
    ) -> "Bands":
        """Share out arguments that are each one for all bands, or a dict by band."""
        images = dict(image) if isinstance(image, Mapping) else {"": image}
        if isinstance(image, Mapping):
            check_names(list(images))
        elif shape_bands is not None or arguments["zero_point"] is not None:
            name = "zero_point" if shape_bands is None else "shape_bands"
            raise ValueError(f"{name} needs a dict of images by band, such as {{'r': image}}")
        for name, given in arguments.items():
            _check_keys(name, given, list(images))
        for_shapes = chosen_bands(shape_bands, list(images))
        frames, options = {}, {}
        for band, pixels in images.items():
            own = {k: x.get(band) if isinstance(x, Mapping) else x for k, x in arguments.items()}
            background, noise, oversampling = map(own.pop, _OPTIONS)
            with in_band(band):
                frames[band] = frame = as_frame(pixels, **own)
                if band and frame.zero_point is not None:
                    number("zero_point", frame.zero_point, -100, 100)
                options[band] = replace(
                    common,
                    psf=replace(
                        common.psf, oversampling=1 if oversampling is None else oversampling
                    ),
                    background=background,
                    noise=noise,
                    beta=common.beta if band in for_shapes else None,
                    corrects_poisson=band in for_shapes,
                )
        wcs = check_grids(frames)
        return cls({b: replace(own, wcs=wcs) for b, own in frames.items()}, options, for_shapes)

    @property
    def named(self) -> bool:
        """Whether they came as a dict."""
        return "" not in self.frames

    @property
    def first(self) -> Frame:
        """The first that gives shapes."""
        return self.frames[self.for_shapes[0]]

    def combined(self) -> Combination:
        """Prepare each band, and put them together."""
        prepared = {}
        for band, frame in self.frames.items():
            with in_band(band):
                try:
                    prepared[band] = PreparedFrame.of(frame, self.options[band])
                except NoDataError:
                    if band in self.for_shapes:
                        raise
                    warn("it has no usable pixel, so all its fluxes are masked")
        if not self.named:
            return Combination.of_one(prepared[""])
        check_skies(prepared)
        return Combination.of(prepared, self.for_shapes, self.options[self.for_shapes[0]])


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


@contextmanager
def in_band(band: str) -> Iterator[None]:
    """Name a band in the warnings and errors of some work on it."""
    if not band:
        yield
        return
    try:
        with collected_warnings() as messages:
            yield
    except ValueError as error:
        error.args = (f"band {band}: {error}",)
        raise
    for named in (f"band {band}: {message}" for message in messages):
        warn(named)


def _check_keys(name: str, given: Any, bands: list[str]) -> None:
    if not isinstance(given, Mapping):
        return
    if bands == [""]:
        raise ValueError(f"{name} is a dict by band, so image must be one too")
    if unknown := [key for key in given if key not in bands]:
        raise ValueError(f"{name} has the band {unknown[0]!r}, but image has {' '.join(bands)}")
