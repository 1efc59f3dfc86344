"""Galaxies made of point sources: rings, random walks and stars."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdfsym._base.checks import Array, Floats, choice, integer, number, positive

from .psfs import Moffat, Psf
from .stream import Lensing, Mock

KINDS = ("ring", "random_walk", "star")


@dataclass(frozen=True)
class PointGalaxies(Mock):
    """The paper's mock galaxies.

    A ring is a circle seen at an inclination uniform in angle. A random walk takes steps of up
    to a pixel, and starts again from the centre when it would leave the radius.
    """

    kinds: str | Mapping[str, float] = "random_walk"
    """"ring", "random_walk" or "star"; or the fraction of each, summing to 1."""
    psf: Psf = Moffat()  # noqa: RUF009
    points: int = 100
    radius: float = 4.0

    def __post_init__(self) -> None:
        super().__post_init__()
        integer("points", self.points, 1, 10_000)
        positive("radius", self.radius)
        if not isinstance(self.psf, Psf):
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
            if count := int(np.count_nonzero(kind == index)):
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
