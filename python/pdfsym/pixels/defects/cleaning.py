"""A frame with its sky and noise measured, and its defects filled or masked."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, warn
from pdfsym.catalogs.flags import Flag
from pdfsym.pixels.frames.background import Background
from pdfsym.pixels.frames.planes import Planes
from pdfsym.pixels.noise import NoisePower, of_frame

from .blobs import find_blobs
from .discs import find_discs
from .marks import DEFECTS, Mark, marks_of_pixels, paint
from .neighbours import Neighbours
from .straight import find_interpolated, find_lines

COUNTS = ("n_sharp", "n_straight", "n_interpolated", "filled_pixels")
"""What a catalogue counts: each of DEFECTS, and the pixels that were filled."""
# Shares of the frame that are warned of.
_MOST_MASKED, _MOST_FILLED = 0.3, 0.05
# A share of sharp pixels that is too small to change β.
_FEW_SHARP = 1e-4
# In pixels: the core of a Moffat profile of index 3, whose FWHM is about the same.
_TYPICAL_CORE = 3.0
_NONE = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Cleaning:
    """How to clean a frame."""

    kinds: Flag
    """What to look for."""
    fill: bool
    threads: int
    noise: NoisePower | None = None
    """By default it is measured, on about `noise_pixels` pixels."""
    noise_pixels: float = 5e5
    masks_stars: bool = True
    """Whether the discs over stars and large galaxies are masked, or only kept from the finders."""


@dataclass(frozen=True)
class CleanFrame:
    """Planes in which a bad pixel is one that could not be filled."""

    planes: Planes
    sky: Background
    noise: NoisePower
    marks: tuple[Mark, ...] = ()
    masked_share: float = 0.0
    """Of the frame, that was masked for those marks."""
    sharp: Array = field(default_factory=lambda: _NONE)
    """The flat indices of the sharp pixels."""
    with_stars: Planes | None = None
    """The planes before stars and large galaxies were masked."""

    @classmethod
    def of(cls, planes: Planes, how: Cleaning) -> "CleanFrame":
        """Measure the sky and the noise, and as yet clean nothing."""
        sky = Background.of(planes, how.threads)
        return cls(planes, sky, how.noise or of_frame(planes, sky, how.threads, how.noise_pixels))

    @property
    def sigma(self) -> float:
        """The typical noise of a pixel, in the units of the planes."""
        return self.noise.variance**0.5 / self.planes.unit

    @property
    def about(self) -> dict[str, Any]:
        """What a catalogue records."""
        found = Counter(mark.flag for mark in self.marks)
        counts = *(found[kind] for kind in DEFECTS), len(self.planes.filled)
        return {"masked_share": self.masked_share, **dict(zip(COUNTS, counts, strict=True))}

    @property
    def has_many_defects(self) -> bool:
        """Whether so many were found that they counted in the share that sources cover."""
        lines = any(mark.flag == Flag.STRAIGHT for mark in self.marks)
        return lines or len(self.sharp) > _FEW_SHARP * self.planes.bad.size

    def roughly_filled(self, how: Cleaning) -> Planes:
        """Fill isolated bad pixels for a typical PSF, so that the stars can show the true one."""
        if not (how.fill and self.planes.bad.any()):
            return self.planes
        psf = (1 + np.hypot(*np.ogrid[-12:13, -12:13]) ** 2 / _TYPICAL_CORE**2) ** -3
        return Neighbours.of(psf, self.sky, self.noise).filled(self.planes, _NONE)

    def cleaned(
        self, neighbours: Neighbours, psfs: Floats, beta: float, how: Cleaning
    ) -> "CleanFrame":
        """Deal with single pixels first, as a bright one would pass for a star.

        `psfs` are images of the PSF from across the frame.
        """
        frame = self._with_pixels_mended(neighbours, psfs, how)
        looked_for = how.kinds if how.masks_stars else Flag.BRIGHT | Flag.LARGE
        discs, lines = [], []
        if how.masks_stars or Flag.STRAIGHT in how.kinds:
            discs = find_discs(frame.planes, frame.sky, frame.sigma, beta, looked_for)
        if Flag.STRAIGHT in how.kinds:
            lines = find_lines(frame.sky, frame.sigma, beta, discs)
        if lines:  # they are in the sky and the noise that were measured
            frame = self.of(_masked(frame.planes, lines), how)._with_marks_of(frame)
        discs = discs if how.masks_stars else []
        planes = _masked(frame.planes, discs)
        share = float(np.count_nonzero(planes.bad > self.planes.bad) / planes.bad.size)
        if share > _MOST_MASKED:
            warn(
                f"stars, large galaxies and defects are masked over {share:.0%} of the frame: "
                "check the saturation and the PSF, and look at them with find_defects"
            )
        if (filled := len(planes.filled) / planes.bad.size) > _MOST_FILLED:
            warn(
                f"{filled:.0%} of the pixels are bad and were filled from their neighbours, which "
                "widens the PSF a little: if not every bit of the mask marks a defect, choose bits "
                "with --mask-bits or read_frame"
            )
        marks = (*discs, *lines, *frame.marks)
        return replace(
            frame, planes=planes, marks=marks, masked_share=share, with_stars=frame.planes
        )

    def _with_pixels_mended(
        self, neighbours: Neighbours, psfs: Floats, how: Cleaning
    ) -> "CleanFrame":
        planes, sharp, columns, smooth = self.planes, _NONE, [], _NONE
        if Flag.INTERPOLATED in how.kinds:
            columns = find_interpolated(planes, self.sky, self.noise, how.threads)
        if columns:
            planes = _masked(planes, columns)
            smooth = np.flatnonzero(planes.bad > self.planes.bad)
        if Flag.SHARP in how.kinds:
            planes = _with_bad(planes, sharp := neighbours.sharp(planes, how.threads))
        if how.fill and planes.bad.any():
            planes = neighbours.filled(planes, np.append(smooth, sharp))
        if Flag.SHARP in how.kinds:
            with self._restored(planes, sharp) as unmended:
                blobs = find_blobs(unmended, self.sky, self.noise, psfs, sharp)
            planes, sharp = _with_bad(planes, blobs), np.union1d(sharp, blobs)
        marks = (*columns, *marks_of_pixels(sharp, planes.shape[1], Flag.SHARP))
        frame = self.of(planes, how) if marks else replace(self, planes=planes)
        return replace(frame, marks=marks, sharp=sharp)

    @contextmanager
    def _restored(self, planes: Planes, pixels: Array) -> Iterator[Planes]:
        """Lend planes in which some pixels are as this frame has them, without another copy."""
        if not len(pixels) or planes.pixels is self.planes.pixels:
            yield _with_bad(planes, pixels, False)
            return
        filled = planes.pixels.take(pixels)
        planes.pixels.put(pixels, self.planes.pixels.take(pixels))
        yield _with_bad(planes, pixels, False)
        planes.pixels.put(pixels, filled)

    def _with_marks_of(self, other: "CleanFrame") -> "CleanFrame":
        return replace(self, marks=other.marks, sharp=other.sharp)


def _with_bad(planes: Planes, pixels: Array, value: bool = True) -> Planes:
    if not len(pixels):
        return planes
    (bad := planes.bad.copy()).put(pixels, value)
    return replace(planes, bad=bad)


def _masked(planes: Planes, marks: list[Mark]) -> Planes:
    if not marks:
        return planes
    paint(bad := planes.bad.copy(), marks, True)
    if bad.all():
        raise ValueError(
            "stars and defects are masked over the whole frame: check the saturation and the PSF, "
            "or turn the masks off with auto_mask=False (--no-auto-mask)"
        )
    return replace(planes, bad=bad)
