"""PSFs through which point sources are drawn."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pdfsym import _core
from pdfsym._base.checks import Array, filled, integer, number, positive, real_array
from pdfsym._base.runtime import thread_count
from pdfsym.pixels.images import MAX_SIDE

# A Gaussian is cut at this many sigma, where it is under the rounding error of its peak.
_GAUSSIAN_CUT = 6.0


@dataclass(frozen=True)
class Psf:
    """A profile of unit flux, stretched by the shear (g1, g2) with its area kept."""

    g1: float = field(default=0.0, kw_only=True)
    g2: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        if np.hypot(number("g1", self.g1), number("g2", self.g2)) >= 1:
            raise ValueError(f"the PSF's |g| must be under 1, but g is ({self.g1}, {self.g2})")
        self._radial()

    def _radial(self) -> tuple[float, float, float, float]:
        """Return the core's index, the radius, the cut in radii, and the area in radii²."""
        raise NotImplementedError

    def image(self, size: int = 48) -> Array:
        """Return an image of the PSF, at the centre of a stamp."""
        return self.draw([[0.0]], [[0.0]], size=size, threads=1)[0]

    def draw(
        self,
        x: ArrayLike,
        y: ArrayLike,
        flux: ArrayLike = 1.0,
        *,
        size: int = 48,
        threads: int | None = None,
    ) -> Array:
        """Return float32 stamps of point sources at (x, y), of shape (stamps, points).

        Positions are in pixels from the stamp's centre. Each pixel takes the PSF's value at its
        own centre, so the profile includes the pixel's response.
        """
        size = integer("size", size, 1, MAX_SIDE)
        given = [real_array(*item) for item in (("x", x), ("y", y), ("flux", flux))]
        xs, ys, fluxes = (filled(array, np.float32) for array in np.broadcast_arrays(*given))
        if xs.ndim != 2:
            raise ValueError(f"x and y must have shape (stamps, points), not {xs.shape}")
        if not np.isfinite(xs.sum() + ys.sum() + fluxes.sum()):
            raise ValueError("x, y and flux must be finite")
        centre = np.float32((size - 1) / 2)
        return _core.draw(
            xs + centre, ys + centre, fluxes, self._profile(), size, size, thread_count(threads)
        )

    def _profile(self) -> tuple[float, ...]:
        index, radius, cut, area = self._radial()
        g2 = self.g1**2 + self.g2**2
        xx, xy, yy = np.array([1 + g2 - 2 * self.g1, -2 * self.g2, 1 + g2 + 2 * self.g1]) / (1 - g2)
        form = (xx / radius**2, xy / radius**2, yy / radius**2)
        reach = (cut * radius * np.sqrt(yy), cut * radius * np.sqrt(xx))
        return (index, 1 / (area * radius**2), *form, cut**2, *reach)


@dataclass(frozen=True)
class Moffat(Psf):
    """(1 + r²/radius²)^−index out to `cut` radii. The defaults are the paper's."""

    radius: float = 3.0
    index: float = 3.5
    cut: float = 3.0

    def _radial(self) -> tuple[float, float, float, float]:
        index, cut = number("index", self.index, 1.1, 100), positive("cut", self.cut)
        area = np.pi * (1 - (1 + cut**2) ** (1 - index)) / (index - 1)
        return index, positive("radius", self.radius), cut, area


@dataclass(frozen=True)
class Gaussian(Psf):
    """exp(−r²/2σ²)."""

    sigma: float = 1.5

    def _radial(self) -> tuple[float, float, float, float]:
        return 0.0, positive("sigma", self.sigma), _GAUSSIAN_CUT, 2 * np.pi
