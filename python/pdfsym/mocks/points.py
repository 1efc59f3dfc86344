"""Galaxies made of point sources, and the PSFs through which they are drawn."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, choice, filled, integer, number, positive, real_array
from pdfsym._base.tasks import thread_count
from pdfsym.stamps.images import MAX_SIDE

from .stream import Lensing, Mock

# A Gaussian is cut at this many sigma, where it is under the rounding error of its peak.
_GAUSSIAN_CUT = 6.0
KINDS = ("ring", "random_walk", "star")


@dataclass(frozen=True)
class DrawnPsf:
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
class Moffat(DrawnPsf):
    """(1 + r²/radius²)^−index out to `cut` radii. The defaults are the paper's."""

    radius: float = 3.0
    index: float = 3.5
    cut: float = 3.0

    def _radial(self) -> tuple[float, float, float, float]:
        index, cut = number("index", self.index, 1.1, 100), positive("cut", self.cut)
        area = np.pi * (1 - (1 + cut**2) ** (1 - index)) / (index - 1)
        return index, positive("radius", self.radius), cut, area


@dataclass(frozen=True)
class Gaussian(DrawnPsf):
    """exp(−r²/2σ²)."""

    sigma: float = 1.5

    def _radial(self) -> tuple[float, float, float, float]:
        return 0.0, positive("sigma", self.sigma), _GAUSSIAN_CUT, 2 * np.pi


@dataclass(frozen=True)
class PointGalaxies(Mock):
    """The paper's mock galaxies.

    A ring is a circle seen at an inclination uniform in angle. A random walk takes steps of up
    to a pixel, and starts again from the centre when it would leave the radius.
    """

    kinds: str | Mapping[str, float] = "random_walk"
    """"ring", "random_walk" or "star"; or the fraction of each, summing to 1."""
    psf: DrawnPsf = Moffat()
    points: int = 100
    radius: float = 4.0

    def __post_init__(self) -> None:
        super().__post_init__()
        integer("points", self.points, 1, 10_000)
        positive("radius", self.radius)
        if not isinstance(self.psf, DrawnPsf):
            raise ValueError(f"psf must be a Moffat or a Gaussian, not {type(self.psf).__name__}")
        self._fractions()

    def psf_image(self) -> Array:
        """Return an image of the PSF."""
        return self.psf.image(self.size)

    def _fractions(self) -> Floats:
        given = self.kinds if isinstance(self.kinds, Mapping) else {self.kinds: 1.0}
        for kind, fraction in given.items():
            number(f"the fraction of {choice('a galaxy kind', kind, KINDS)}", fraction, 0, 1)
        fractions = np.array([given.get(kind, 0.0) for kind in KINDS], float)
        if abs(fractions.sum() - 1) > 1e-6:
            raise ValueError(f"the fractions of kinds must sum to 1, not {fractions.sum():g}")
        return fractions / fractions.sum()

    def _render(
        self, rng: np.random.Generator, shapes: int, flux: Floats, lensing: Lensing
    ) -> tuple[Array, Array]:
        kind = rng.choice(len(KINDS), shapes, p=self._fractions())
        z = np.zeros((shapes, self.points), np.complex64)
        for index, make in enumerate((rings, random_walks)):
            count = int(np.count_nonzero(kind == index))
            if count:
                z[kind == index] = make(rng, count, self.points, self.radius)
        shape = np.arange(len(flux)) // self.rotations
        z, kind = z[shape], kind[shape]

        # Lensing takes z to (z + g z*) / ((1 − κ)(1 − |g|²)).
        stretch = lensing.magnification * (1 - lensing.kappa)
        turn, g = np.exp(1j * lensing.turn), lensing.g1 + 1j * lensing.g2
        direct, mirrored = np.array([turn * stretch, g * turn.conj() * stretch], np.complex64)
        z = direct[:, None] * z + mirrored[:, None] * z.conj()

        total, star = flux * lensing.magnification, kind == KINDS.index("star")
        each = np.empty(z.shape, np.float32)
        each[:] = np.where(star, 0, total / self.points)[:, None]
        each[star, 0] = flux[star]
        return self.psf.draw(z.real, z.imag, each, size=self.size, threads=1), np.array(KINDS)[kind]


def rings(rng: np.random.Generator, n: int, points: int, radius: float) -> Array:
    """Return x + iy of the points of n inclined rings."""
    inclination, direction = np.pi / 2 * rng.random(n), np.exp(2j * np.pi * rng.random(n))
    around = 2 * np.pi * np.arange(points) / points
    axes = np.array([direction, 1j * direction * np.cos(inclination)], np.complex64)[..., None]
    cosine, sine = radius * np.array([np.cos(around), np.sin(around)], np.float32)
    return axes[0] * cosine + axes[1] * sine


def random_walks(rng: np.random.Generator, n: int, points: int, radius: float) -> Array:
    """Return x + iy of the points of n random walks."""
    length, angle = rng.random((2, points, n), np.float32)
    angle *= np.float32(2 * np.pi)
    walk = np.empty((points, n), np.complex64)
    walk.real, walk.imag = length * np.cos(angle), length * np.sin(angle)
    for step in range(1, points):
        ahead = walk[step - 1] + walk[step]
        np.copyto(walk[step], ahead, where=np.abs(ahead) <= radius)
    return walk.T
