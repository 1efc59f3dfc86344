"""A frame with its background taken off and its sources outlined, and stamps cut from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdfsym._base.checks import Array, Floats, optional_import
from pdfsym.catalogs.flags import Flag

_MESH = 128
_LEAST_AREA = 5
# Outlines grow by this many pixels, to take in the light just under the threshold.
_MARGIN = 3
# A source's own pixels reach at least this far from its position.
_CORE = 4.0
# A noise stamp may lose this share of its pixels to sources and defects.
_MOST_COVERED = 0.1
_BLANK_STEPS = [
    distance * np.exp(2j * np.pi * turn / 12) for distance in (1.5, 2, 3, 4) for turn in range(12)
]


@dataclass(frozen=True)
class Cutouts:
    """Stamps with neighbours and defects replaced by noise."""

    stamps: Array
    blanks: Array | None
    flags: Array


class Frame:
    """The pixels that stamps are cut from."""

    def __init__(
        self, raw: Array, bad: Array, saturation: float, background: float | None, threshold: float
    ) -> None:
        from scipy.ndimage import maximum_filter

        sep = optional_import("sep", "ccd")
        self.bad, self.saturated = np.ascontiguousarray(bad), (raw >= saturation) & ~bad
        if self.bad.all():
            raise ValueError("every pixel of the image is masked, weightless or not finite")
        # sep works in float32, so the pixels are brought to a scale that suits it.
        few = raw[~bad][:: max(raw.size >> 18, 1)]
        level = float(np.median(few)) if background is None else background
        self.unit = float(np.abs(few - level).mean()) or 1.0
        self.pixels = np.ascontiguousarray(np.where(bad, 0, (raw - level) / self.unit), np.float32)
        sky = sep.Background(self.pixels, mask=self.bad, bw=_MESH, bh=_MESH)
        if background is None:
            sky.subfrom(self.pixels)
        self.rms = np.maximum(sky.rms(), 0)

        sep.set_extract_pixstack(max(sep.get_extract_pixstack(), raw.size // 4))
        try:
            self.sources, self.outlines = sep.extract(
                self.pixels,
                threshold,
                err=np.maximum(self.rms, np.float32(1e-5) * self.pixels.max()),
                mask=self.bad,
                minarea=_LEAST_AREA,
                filter_type="conv",
                segmentation_map=True,
            )
        except Exception as error:  # sep raises nothing narrower
            raise ValueError(f"detection failed; is the background right? ({error})") from None
        self._grown = maximum_filter(self.outlines, footprint=_disc(_MARGIN))

    def owners(self, x: Floats, y: Floats) -> Array:
        """Return the number of the outline at each position, or 0."""
        ny, nx = self.pixels.shape
        inside = (x > -0.5) & (x < nx - 0.5) & (y > -0.5) & (y < ny - 0.5)
        at = tuple(np.where(inside, v + 0.5, 0).astype(int) for v in (y, x))
        return np.where(inside, np.where(self.outlines[at], self.outlines[at], self._grown[at]), 0)

    def cut(self, x: Floats, y: Floats, owners: Array, size: int, with_blanks: bool) -> Cutouts:
        """Cut a stamp about each position, keeping the outline of its owner."""
        stamps = np.full((len(x), size, size), np.nan, np.float32)
        blanks = np.zeros_like(stamps) if with_blanks else None
        flags = np.zeros(len(x), np.int32)
        for i, centre in enumerate(x + 1j * y):
            window = self._window(centre, size)
            if window is None:
                flags[i] = Flag.EDGE
                continue
            flags[i], foreign = self._inspect(window, centre, owners[i])
            if not flags[i] & Flag.BAD_PIXELS:
                stamps[i] = self._cleaned(window, foreign)
            if blanks is not None:
                if (empty := self._empty_sky(centre, size)) is None:
                    flags[i] |= Flag.NO_BLANK
                else:
                    blanks[i] = self._cleaned(empty, foreign | self._covered[empty])
        return Cutouts(stamps, blanks, flags)

    def _window(self, centre: complex, size: int) -> tuple[slice, slice] | None:
        # The offset keeps whole and half pixels clear of the point at which rounding turns.
        corner = np.floor(np.array([centre.imag, centre.real]) - size / 2 + 1.001)
        if not ((corner >= 0) & (corner + size <= self.pixels.shape)).all():
            return None
        y, x = corner.astype(int)
        return slice(y, y + size), slice(x, x + size)

    def _inspect(
        self, window: tuple[slice, slice], centre: complex, owner: int
    ) -> tuple[int, Array]:
        """Return a source's flags, and the pixels of its stamp that are not to be measured."""
        from scipy.ndimage import binary_dilation

        y, x = np.ogrid[window]
        outlines = self.outlines[window]
        outline = (outlines == owner) & (outlines > 0)
        body = outline | (np.hypot(x - centre.real, y - centre.imag) <= _CORE)
        own = binary_dilation(body, _disc(_MARGIN))
        others = (outlines > 0) & ~outline
        checks = {
            Flag.BAD_PIXELS: (own & self.bad[window]).any(),
            Flag.SATURATED: (own & self.saturated[window]).any(),
            Flag.BLENDED: (own & others).any(),
            Flag.TRUNCATED: outline[[0, -1]].any() or outline[:, [0, -1]].any(),
        }
        near_others = (self._grown[window] > 0) & ~own
        foreign = near_others | others | self.bad[window]
        return sum(flag for flag, found in checks.items() if found), foreign

    def _cleaned(self, window: tuple[slice, slice], foreign: Array) -> Array:
        stamp = self.pixels[window].copy()
        if foreign.any():
            rng = np.random.default_rng([window[0].start, window[1].start])
            stamp[foreign] = (
                rng.standard_normal(np.count_nonzero(foreign)) * self.rms[window][foreign]
            )
        return stamp

    @cached_property
    def _covered(self) -> Array:
        return (self._grown > 0) | self.bad

    def _empty_sky(self, centre: complex, size: int) -> tuple[slice, slice] | None:
        """Return the nearest window without sources, or else the emptiest if that will do."""
        best, least = None, _MOST_COVERED * size**2
        for step in _BLANK_STEPS:
            window = self._window(centre + size * step, size)
            if window is not None and (covered := np.count_nonzero(self._covered[window])) < least:
                best, least = window, int(covered)
                if covered == 0:
                    break
        return best


def _disc(radius: int) -> Array:
    y, x = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    return x * x + y * y <= radius * (radius + 1)
