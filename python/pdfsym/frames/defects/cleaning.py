"""A frame with its sky and noise measured, and its defects filled or masked."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pdfsym._base.checks import Array, Floats, collected_warnings, warn
from pdfsym.catalog.flags import Flag
from pdfsym.frames.noise import MeasuredFrame, NoisePower, at_level_of, of_frame
from pdfsym.frames.planes import Planes
from pdfsym.frames.sky import Background
from pdfsym.psf.limits import PsfLimits
from pdfsym.psf.protocol import FramePsf

from .discs import find_discs
from .marks import DEFECTS, Mark, marks_of_pixels, paint
from .sharp import Neighbours, find_blobs
from .straight import find_interpolated, find_lines

COUNTS = ("n_sharp", "n_straight", "n_interpolated", "filled_pixels")
"""What a catalogue counts: each of DEFECTS, and the pixels that were filled."""
# Shares of the frame that are warned of.
_MOST_MASKED, _MOST_FILLED = 0.3, 0.05
# A share of sharp pixels that is too small to change β.
_NEGLIGIBLE_SHARP = 1e-4
# In pixels: the core of a Moffat profile of index 3, whose FWHM is about the same.
_TYPICAL_CORE = 3.0
_NONE = np.zeros(0, np.int64)


class PsfFit(NamedTuple):
    """A frame's PSF, with what the finders need of it."""

    psf: FramePsf
    images: Floats
    """From across the frame, with the central one first."""
    beta: float
    """As a scene takes it."""
    limits: PsfLimits | None = None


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
class CleanFrame(MeasuredFrame):
    """Planes in which a bad pixel is one that could not be filled."""

    marks: tuple[Mark, ...] = ()
    masked_share: float = 0.0
    """Of the frame, that was masked for those marks."""
    sharp: Array = field(default_factory=lambda: _NONE)
    """The flat indices of the sharp pixels."""
    with_stars: Planes | None = None
    """The planes before stars and large galaxies were masked."""
    neighbours: Neighbours | None = None
    """What its pixels were judged and filled by."""

    @classmethod
    def of(cls, planes: Planes, how: Cleaning) -> "CleanFrame":
        """Measure the sky and the noise, and as yet clean nothing."""
        return cls.on_sky(planes, Background.of(planes, how.threads), how)

    @classmethod
    def on_sky(cls, planes: Planes, sky: Background, how: Cleaning) -> "CleanFrame":
        """The same, where the sky has been found."""
        if how.noise is None:
            return cls(planes, sky, of_frame(planes, sky, how.threads, how.noise_pixels))
        return cls(planes, sky, at_level_of(planes, sky, how.noise) or how.noise)

    @property
    def about(self) -> dict[str, Any]:
        """What a catalogue records."""
        by_kind = Counter(mark.flag for mark in self.marks)
        counts = *(by_kind[kind] for kind in DEFECTS), len(self.planes.filled)
        return {"masked_share": self.masked_share, **dict(zip(COUNTS, counts, strict=True))}

    def cleaned(
        self, fit: Callable[[MeasuredFrame], PsfFit], by_stars: bool, how: Cleaning
    ) -> tuple["CleanFrame", PsfFit]:
        """Return the frame without its defects, and its PSF.

        The finders need the PSF. So it is fitted before them, and again if they have changed what
        it rests on: the stars, if it is `by_stars`, or the share of the frame that sources cover.
        """
        with collected_warnings() as doubts:
            psf = fit(self._roughly_filled(how) if by_stars else self)
        clean = self._without_defects(psf.images, psf.beta, how)
        stars = clean.with_stars or self.planes
        lines = any(mark.flag == Flag.STRAIGHT for mark in clean.marks)
        many = lines or len(clean.sharp) > _NEGLIGIBLE_SHARP * stars.bad.size
        if many or (by_stars and stars is not self.planes):
            return clean, fit(replace(clean, planes=stars))
        for doubt in doubts:
            warn(doubt)
        return clean, psf

    def _roughly_filled(self, how: Cleaning) -> "CleanFrame":
        """Fill isolated bad pixels for a typical PSF, so that the stars can show the true one."""
        if not (how.fill and self.planes.bad.any()):
            return self
        psf = (1 + np.hypot(*np.ogrid[-12:13, -12:13]) ** 2 / _TYPICAL_CORE**2) ** -3
        return replace(self, planes=Neighbours.of(psf, self).filled(self.planes, _NONE))

    def _without_defects(self, psfs: Floats, beta: float, how: Cleaning) -> "CleanFrame":
        """Deal with single pixels first, as a bright one would pass for a star."""
        neighbours = Neighbours.of(psfs[0], self)
        frame = self._with_pixels_mended(neighbours, psfs, how)
        looked_for = how.kinds if how.masks_stars else Flag.BRIGHT | Flag.LARGE
        discs, lines = [], []
        if how.masks_stars or Flag.STRAIGHT in how.kinds:
            discs = find_discs(frame, beta, looked_for)
        if Flag.STRAIGHT in how.kinds:
            lines = find_lines(frame, beta, discs)
        discs = discs if how.masks_stars else []
        marks, sharp = (*discs, *lines, *frame.marks), frame.sharp
        if lines:  # they are in the sky and the noise that were measured
            frame = self.of(_masked(frame.planes, lines), how)
        planes = _masked(frame.planes, discs)
        share = float(np.count_nonzero(planes.bad > self.planes.bad) / planes.bad.size)
        if share > _MOST_MASKED:
            warn(
                f"stars, large galaxies and defects are masked over {share:.0%} of the frame, "
                "which is unusually much. Check the saturation level and the PSF, and look at the "
                "masks with find_defects"
            )
        filled = len(planes.filled) / planes.bad.size
        if filled > _MOST_FILLED:
            warn(
                f"{filled:.0%} of the pixels are bad and were filled from their neighbours, which "
                "widens the PSF a little. If some bits of the mask do not mark defects, choose the "
                "ones that do with mask_bits in read_frame (--mask-bits)"
            )
        return CleanFrame(
            planes, frame.sky, frame.noise, marks, share, sharp, frame.planes, neighbours
        )

    def _with_pixels_mended(
        self, neighbours: Neighbours, psfs: Floats, how: Cleaning
    ) -> "CleanFrame":
        planes, sharp, columns, smooth = self.planes, _NONE, [], _NONE
        if Flag.INTERPOLATED in how.kinds:
            columns = find_interpolated(self, how.threads)
        if columns:
            planes = _masked(planes, columns)
            smooth = np.flatnonzero(planes.bad > self.planes.bad)
        if Flag.SHARP in how.kinds:
            sharp = neighbours.sharp(planes, how.threads)
            planes = _with_bad(planes, sharp)
        if how.fill and planes.bad.any():
            planes = neighbours.filled(planes, np.append(smooth, sharp))
        if Flag.SHARP in how.kinds:
            with self._restored(planes, sharp) as unmended:
                blobs = find_blobs(replace(self, planes=unmended), psfs, sharp)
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


def _with_bad(planes: Planes, pixels: Array, value: bool = True) -> Planes:
    if not len(pixels):
        return planes
    bad = planes.bad.copy()
    bad.put(pixels, value)
    return replace(planes, bad=bad)


def _masked(planes: Planes, marks: list[Mark]) -> Planes:
    if not marks:
        return planes
    bad = planes.bad.copy()
    paint(bad, marks, True)
    if bad.all():
        raise ValueError(
            "stars and defects are masked over the whole frame: check the saturation and the PSF, "
            "or turn the masks off with auto_mask=False (--no-auto-mask)"
        )
    return replace(planes, bad=bad)
