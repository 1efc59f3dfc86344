"""How a frame's pixels lie on the sky."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.catalogs.sphere import local_axes, unit_vectors


def sky_positions(wcs: Any, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return ICRS right ascensions and declinations, in degrees, of zero-based pixels."""
    if x.size == 0:
        return x, y
    found = wcs.pixel_to_world(x, y).icrs
    return found.ra.deg, found.dec.deg


def pixel_positions(wcs: Any, ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
    """Invert `sky_positions`; NaN where a position is too far off for the distortion's inverse."""
    from astropy.coordinates import SkyCoord

    if ra.size == 0:
        return ra, dec
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        x, y = wcs.world_to_pixel(SkyCoord(ra, dec, unit="deg"))
        miss = np.linalg.norm(
            unit_vectors(*sky_positions(wcs, x, y)) - unit_vectors(ra, dec), axis=0
        )
    return np.where(miss < 1e-6, x, np.nan), np.where(miss < 1e-6, y, np.nan)


def sky_jacobians(wcs: Any, x: Floats, y: Floats) -> Floats:
    """Return [[du/dx, du/dy], [dv/dx, dv/dy]] in arcseconds a pixel; u is west and v north."""

    def step(dx: float, dy: float) -> Floats:
        ahead, behind = (sky_positions(wcs, x + s * dx, y + s * dy) for s in (0.5, -0.5))
        return unit_vectors(*ahead) - unit_vectors(*behind)

    axes = local_axes(*sky_positions(wcs, x, y))
    return np.einsum("ikn,jkn->nij", axes, [step(1, 0), step(0, 1)]) * np.degrees(3600.0)


def split_distortion(jacobians: Floats) -> tuple[Floats, Array]:
    """Return each Jacobian's pure rotation or flip, and the shear that the rest imprints.

    A round source, in pixels turned to the sky's axes, looks sheared by that gf1 + i gf2.
    """
    left, stretch, right = np.linalg.svd(jacobians)
    inverse = np.einsum("nik,nk,njk->ijn", left, 1 / stretch, left)
    shear = (inverse[0, 0] - inverse[1, 1] + 2j * inverse[0, 1]) / (inverse[0, 0] + inverse[1, 1])
    return left @ right, shear


@dataclass(frozen=True)
class Upright:
    """The flips and transposition that bring a frame's axes nearest to west and north.

    All pixel work is done on the upright frame, so how a file is stored changes nothing.
    """

    shape: tuple[int, ...]
    """Of the frame as it is stored."""
    transposed: bool = False
    signs: tuple[int, int] = (1, 1)
    """Of the upright x and y."""

    @classmethod
    def of(cls, shape: tuple[int, ...], wcs: Any) -> "Upright":
        """Look at the WCS at the frame's centre."""
        if wcs is None:
            return cls(shape)
        J = sky_jacobians(wcs, np.array([shape[1] - 1]) / 2, np.array([shape[0] - 1]) / 2)[0]
        if not abs(np.linalg.det(J)) > 0:
            raise ValueError("the WCS is singular or undefined at the frame's centre")
        transposed = bool(abs(J[0, 1] * J[1, 0]) > abs(J[0, 0] * J[1, 1]))
        x, y = np.sign(np.diag(J[:, ::-1] if transposed else J))
        return cls(shape, transposed, (int(x), int(y)))

    def image(self, images: Array) -> Array:
        """Turn an image, or a cube of them, upright."""
        turned = images.swapaxes(-1, -2) if self.transposed else images
        return turned[..., :: self.signs[1], :: self.signs[0]]

    def position(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Take stored pixel coordinates to upright ones."""
        return self._flipped(y, x) if self.transposed else self._flipped(x, y)

    def stored(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Take upright pixel coordinates to stored ones."""
        x, y = self._flipped(x, y)
        return (y, x) if self.transposed else (x, y)

    def jacobian(self, stored: Floats) -> Floats:
        """Take derivatives by stored coordinates to those by upright ones."""
        return (stored[..., ::-1] if self.transposed else stored) * self.signs

    def _flipped(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        nx, ny = self.shape if self.transposed else self.shape[::-1]
        return (x if self.signs[0] > 0 else nx - 1 - x), (y if self.signs[1] > 0 else ny - 1 - y)
