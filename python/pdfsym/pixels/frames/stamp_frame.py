"""Everything that must be known of a frame before stamps are cut from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, filled, integer, number, positive
from pdfsym._base.runtime import thread_count
from pdfsym.pixels.defects.cleaning import Cleaning, PsfFit
from pdfsym.pixels.defects.marks import DEFECTS, chosen_kinds
from pdfsym.pixels.estimators import measure
from pdfsym.pixels.noise import NoisePower, known_noise

from .cutouts import Cutter
from .frame import Frame
from .geometry import Upright
from .measured import MeasuredFrame
from .planes import Planes, frame_array, like
from .psfs import PROBES, NoStarsError, PsfModel, PsfOptions, StarModel, Stars, psf_model
from .star_fit import report_stars
from .wcs import check_wcs

_SIZES = (48, 64, 96, 128, 192)
_BETAS_ACROSS = 11
_NOISE_PIXELS = 2e6
# A scene's β, which the finders of defects are tuned to, over that of a stamp.
_SCENE_BETA = 0.8


@dataclass(frozen=True)
class Cutting:
    """How stamps are cut, as `measure_image` is told."""

    size: int | None = None
    threshold: float = 1.5
    noise_stamps: bool = False
    beta: float | None = None
    background: float | None = None
    noise_power: NoisePower | None = None


@dataclass(frozen=True)
class StampFrame:
    """An upright frame that has been cleaned, with its PSF."""

    cutter: Cutter
    upright: Upright
    size: int
    """Of a stamp."""
    model: PsfModel
    about: dict[str, Any]
    """What a catalogue records."""

    @classmethod
    def of(
        cls,
        frame: Frame,
        of_psf: PsfOptions,
        cutting: Cutting,
        auto_mask: Any,
        fill: bool,
        threads: int | None,
    ) -> "StampFrame":
        """Find what is not given."""
        sizes = _SIZES if cutting.size is None else (integer("size", cutting.size, 16, 512),)
        raw, psf, wcs = frame_array(frame.image), frame.psf, check_wcs(frame.wcs)
        if min(raw.shape) < sizes[0]:
            raise ValueError(
                f"image must be 2-D and at least {sizes[0]} pixels across, not {raw.shape}"
            )
        upright, threads = Upright.of(raw.shape, wcs), thread_count(threads)
        noise = known_noise(frame, cutting.noise_power, threads)
        noise = noise and replace(noise, covariance=upright.image(noise.covariance))
        kinds = chosen_kinds(auto_mask, DEFECTS)
        how = Cleaning(kinds, fill, threads, noise_pixels=_NOISE_PIXELS, masks_stars=False)
        mask, weight = (
            None if plane is None else upright.image(like(name, plane, raw))
            for name, plane in (("mask", frame.mask), ("weight", frame.weight))
        )
        cutter = Cutter.of(
            Planes.of_sources(upright.image(raw), mask, weight, frame.saturation),
            how,
            noise,
            None if cutting.background is None else number("background", cutting.background),
            positive("threshold", cutting.threshold),
        )

        def model_at(pixels: Cutter, side: int) -> PsfModel:
            if not isinstance(psf, Stars):
                return psf_model(psf, upright, side, of_psf, wcs)
            x, y = upright.position(*psf.fitted(wcs))
            stars = pixels.cut(x, y, pixels.owners(x, y), side, cutting.noise_stamps)
            return StarModel(stars, x, y, psf.order, pixels.shape, pixels.noise)

        def fitted(pixels: Cutter) -> tuple[int, PsfModel]:
            return _fitting_size(partial(model_at, pixels), sizes, pixels.shape, cutting.beta)

        cutter, size, model, about = _cleaned(cutter, fitted, how, isinstance(psf, Stars))
        about |= {"stamp_size": size, "threshold": cutting.threshold}
        about["correlated_noise"] = cutter.noise is not None
        if isinstance(model, StarModel):
            about |= report_stars(model.fit.count, model.offered, model.fit.order)
        return cls(cutter, upright, size, model, about)

    @property
    def central_psf(self) -> Array:
        """The PSF in the frame's middle."""
        return _central(self.model, self.cutter.shape)


def _cleaned(
    cutter: Cutter, fitted: Callable[[Cutter], tuple[int, PsfModel]], how: Cleaning, by_stars: bool
) -> tuple[Cutter, int, PsfModel, dict[str, Any]]:
    """Return a cutter of the cleaned frame, the stamps' size, the PSF, and what was found."""
    if cutter.raw is None:
        return cutter, *fitted(cutter), {}

    def fit(frame: MeasuredFrame) -> PsfFit[tuple[int, PsfModel]]:
        size, model = fitted(cutter.on(frame))
        y, x = np.array(PROBES) * (np.array(cutter.shape)[:, None] - 1)
        central = _central(model, cutter.shape)
        images = np.nan_to_num(filled(model(x, y))).reshape(-1, *central.shape)
        return PsfFit((size, model), images, _SCENE_BETA * _beta(central, size, None))

    clean, psf = cutter.raw.cleaned(fit, by_stars, how)
    return cutter.on(clean), *psf.model, clean.about


def _central(model: PsfModel, shape: tuple[int, ...]) -> Array:
    images = model(np.array([shape[1] / 2]), np.array([shape[0] / 2]))
    return images.reshape(images.shape[-2:])


def _beta(psf: Array, size: int, given: float | None) -> float:
    return measure([np.zeros((size, size))], psf, beta=given, floor=None)["beta"][0]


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
        if size >= _BETAS_ACROSS * _beta(_central(found[1], shape), size, beta):
            break
    if found is None:
        raise errors[0]
    return found
