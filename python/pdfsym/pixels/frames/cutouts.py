"""A frame with its background found and its sources outlined, and stamps cut from it."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, optional_import
from pdfsym.pixels.defects.cleaning import CleanFrame, Cleaning
from pdfsym.pixels.noise import NoisePower, of_frame

from .background import Background, Mesh
from .planes import Planes

_LEAST_AREA = 5
# A frame without noise is outlined at this share of its bright pixels.
_LEAST_NOISE = 3e-5
# sep's filter. A pixel is a spike if it stands this much higher over that than the PSF's peak does.
_SMOOTHING, _SHARPER, _SPIKE_SIGMAS = np.outer([1, 2, 1], [1, 2, 1]), 1.3, 4
_SHEET = 256


@dataclass(frozen=True)
class Cutouts:
    """Stamps with neighbours and defects replaced by noise."""

    stamps: Array
    blanks: Array | None
    flags: Array


class Cutter:
    """The pixels that stamps are cut from. Sources are outlined when they are first needed."""

    def __init__(
        self, planes: Planes, background: float | None, threshold: float, how: Cleaning
    ) -> None:
        self.shape, self._unit, self._threads = planes.shape, planes.unit, how.threads
        self._background, self._threshold, self._how = background, threshold, how
        self._planes, self._sky = planes, Background.of(planes, how.threads)
        try:
            found = of_frame(planes, self._sky, how.threads, how.noise_pixels)
        except ValueError:  # it has no noise, or no empty sky
            found = None
        step = max(min(planes.shape) >> 7, 1)
        few = planes.pixels[::step, ::step][~planes.bad[::step, ::step]]
        # Frames must not share the noise that fills their stamps, and a frame must repeat.
        self._seed = zlib.crc32(few.data)
        self._least = (
            _LEAST_NOISE * float(np.ptp(np.quantile(few, [0.5, 0.999])) if few.size else 0) or 1e-9
        )
        self._sigma = (
            found.variance**0.5 / planes.unit
            if found
            else self._sky.roughness / NoisePower(np.ones((1, 1))).roughness()
        )
        found = found if self._sigma > self._least else None
        self.noise = how.noise or (found if found and found.is_correlated() else None)
        """The noise's spectrum; None if it is white."""
        self.raw = None if found is None else CleanFrame(planes, self._sky, found)
        """The frame as the finders of defects take it; None if it has no noise to judge them by."""

    def on(self, planes: Planes) -> "Cutter":
        """Return a cutter of other planes, with the same settings."""
        if planes is self._planes:
            return self
        return Cutter(planes, self._background, self._threshold, self._how)

    @cached_property
    def _outlined(self) -> tuple[Any, _core.Cutter]:
        planes, level = self._planes, self._sky.level
        if self._background is not None:
            level = Mesh.constant((self._background - planes.offset) / planes.unit)
        scatter = self._sky.noise.times(self._sigma)
        outlined = replace(scatter, values=np.maximum(scatter.values, self._least))
        sources, outlines = _detect(
            planes.core.standardized(level.core, outlined.core), self._threshold
        )
        rng = np.random.default_rng(self._seed)
        sheet = (self.noise or NoisePower(np.ones((1, 1)))).draw((_SHEET, _SHEET), rng)
        saturated = None if planes.saturated is None else planes.saturated.view(np.uint8)
        return sources, _core.Cutter(
            planes.core, level.core, scatter.core, saturated, outlines, sheet / sheet.std()
        )

    @property
    def sources(self) -> Any:
        """sep's catalogue."""
        return self._outlined[0]

    def owners(self, x: Floats, y: Floats) -> Array:
        """Return the number of the outline at each position, or 0."""
        return self._outlined[1].owners(x, y)

    def is_spike(self, owners: Array, psf: Array) -> Array:
        """Say which outlines have a pixel that is too sharp for the PSF, as a cosmic ray has."""
        from scipy.ndimage import convolve

        psf = np.asarray(psf, float).reshape(psf.shape[-2:])
        sharpness = psf.max() / convolve(psf, _SMOOTHING / _SMOOTHING.sum(), mode="wrap").max()
        spikes = self.sources["peak"] > _SHARPER * sharpness * self.sources["cpeak"] + _SPIKE_SIGMAS
        return np.append(False, spikes)[owners]

    def cut(self, x: Floats, y: Floats, owners: Array, size: int, with_blanks: bool) -> Cutouts:
        """Cut a stamp about each position, keeping the outline of its owner."""
        cutter = self._outlined[1]
        stamps, blanks, flags = cutter.cut(x, y, owners, size, with_blanks, self._threads)
        if self._unit != 1:
            unit = np.float32(self._unit) if 1e-25 < self._unit < 1e25 else np.float64(self._unit)
            return Cutouts(stamps * unit, None if blanks is None else blanks * unit, flags)
        return Cutouts(stamps, blanks, flags)


def _detect(pixels: Array, threshold: float) -> tuple[Any, Array]:
    """Run sep on a frame of unit noise, with more room if a large halo needs it."""
    sep = optional_import("sep", "ccd")
    before = sep.get_extract_pixstack(), sep.get_sub_object_limit()
    try:
        for room in (before, (pixels.size + 1, 1 << 17)):
            sep.set_extract_pixstack(max(room[0], before[0]))
            sep.set_sub_object_limit(max(room[1], before[1]))
            try:
                return sep.extract(
                    pixels,
                    threshold,
                    minarea=_LEAST_AREA,
                    filter_type="conv",
                    segmentation_map=True,
                )
            except Exception as error:  # sep raises nothing narrower
                failure = error
    finally:
        sep.set_extract_pixstack(before[0])
        sep.set_sub_object_limit(before[1])
    raise ValueError(f"detection failed; is the background right? ({failure})")
