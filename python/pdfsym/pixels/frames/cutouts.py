"""A frame with its background found and its sources outlined, and stamps cut from it."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, optional_import
from pdfsym.pixels.defects.cleaning import CleanFrame, Cleaning
from pdfsym.pixels.noise import WHITE, NoisePower, of_frame

from .background import Background, Mesh
from .measured import MeasuredFrame
from .planes import Planes
from .stripes import with_sky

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


@dataclass(frozen=True)
class Cutter:
    """The pixels that stamps are cut from. Sources are outlined when they are first needed."""

    planes: Planes
    sky: Background
    found: NoisePower | None
    """The frame's own noise; None if it has none, or no empty sky."""
    given: NoisePower | None
    background: float | None
    threshold: float
    threads: int

    @classmethod
    def of(
        cls,
        planes: Planes,
        how: Cleaning,
        given: NoisePower | None,
        background: float | None,
        threshold: float,
    ) -> "Cutter":
        """Measure the sky and the noise."""
        planes, sky = with_sky(planes, how.threads)
        try:
            found = of_frame(planes, sky, how.threads, how.noise_pixels)
        except ValueError:
            found = None
        return cls(planes, sky, found, given, background, threshold, how.threads)

    def on(self, frame: MeasuredFrame) -> "Cutter":
        """Return a cutter of the frame as it has been cleaned, with the same settings."""
        if frame.planes is self.planes:
            return self
        return replace(self, planes=frame.planes, sky=frame.sky, found=frame.noise)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the frame."""
        return self.planes.shape

    @cached_property
    def raw(self) -> CleanFrame | None:
        """The frame as the finders of defects take it; None if it has no noise to judge them by."""
        frame = self.found and CleanFrame(self.planes, self.sky, self.found)
        return frame if frame and frame.sigma > self._least_noise else None

    @cached_property
    def noise(self) -> NoisePower | None:
        """The noise's spectrum; None if it is white."""
        correlated = self.given is None and self.raw and self.raw.noise.is_correlated()
        return self.found if correlated else self.given

    @cached_property
    def _sample(self) -> Array:
        step = max(min(self.shape) >> 7, 1)
        return self.planes.pixels[::step, ::step][~self.planes.bad[::step, ::step]]

    @cached_property
    def _least_noise(self) -> float:
        bright = np.ptp(np.quantile(self._sample, [0.5, 0.999])) if self._sample.size else 0
        return _LEAST_NOISE * float(bright) or 1e-9

    @cached_property
    def _outlined(self) -> tuple[Any, _core.Cutter]:
        planes, level = self.planes, self.sky.level
        if self.background is not None:
            level = Mesh.constant((self.background - planes.offset) / planes.unit)
        if self.found:
            scatter = MeasuredFrame(planes, self.sky, self.found).scatter
        else:
            scatter = self.sky.noise.times(self.sky.roughness / WHITE.roughness())
        outlined = replace(scatter, values=np.maximum(scatter.values, self._least_noise))
        sources, outlines = _detect(
            planes.core.standardized(level.core, outlined.core), self.threshold
        )
        # Frames must not share the noise that fills their stamps, and a frame must repeat.
        rng = np.random.default_rng(zlib.crc32(self._sample.data))
        sheet = (self.noise or WHITE).draw((_SHEET, _SHEET), rng)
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
        stamps, blanks, flags = cutter.cut(x, y, owners, size, with_blanks, self.threads)
        if (scale := self.planes.unit) != 1:
            unit = np.float32(scale) if 1e-25 < scale < 1e25 else np.float64(scale)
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
