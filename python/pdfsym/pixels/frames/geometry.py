"""How a frame's pixels lie on the sky."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, filled
from pdfsym.catalogs.rows import column_names, raw_columns
from pdfsym.catalogs.sphere import coordinates, local_axes, unit_vectors

from .wcs import check_wcs, pixel_positions, sky_positions


def locate(catalog: Any, wcs: Any, what: str) -> tuple[Floats, Floats]:
    """Return stored pixel coordinates, from ra dec if there is a WCS and else from x y."""
    names = set(column_names(catalog))
    if wcs is not None and {"ra", "dec"} <= names:
        return pixel_positions(wcs, *coordinates(catalog, what))
    if not {"x", "y"} <= names:
        raise ValueError(f"{what} need the columns x y, or ra dec and a WCS; found {sorted(names)}")
    x, y = map(filled, raw_columns(catalog, "xy", what).values())
    return x, y


def sky_jacobians(wcs: Any, x: Floats, y: Floats) -> Floats:
    """Return [[du/dx, du/dy], [dv/dx, dv/dy]] in arcseconds a pixel; u is west and v north."""

    steps = np.array([[0, 0.5, -0.5, 0, 0], [0, 0, 0, 0.5, -0.5]])[..., None]
    ra, dec = np.reshape(
        sky_positions(wcs, (x + steps[0]).ravel(), (y + steps[1]).ravel()), (2, 5, -1)
    )
    _, right, left, up, down = unit_vectors(ra, dec).swapaxes(0, 1)
    axes = local_axes(ra[0], dec[0])
    return np.einsum("ikn,jkn->nij", axes, [right - left, up - down]) * np.degrees(3600.0)


def pixel_scale(wcs: Any, shape: tuple[int, ...]) -> float:
    """Return the side in arcseconds of a square with the area of the frame's middle pixel."""
    y, x = (np.array([(size - 1) / 2]) for size in shape)
    return float(np.sqrt(abs(np.linalg.det(sky_jacobians(wcs, x, y)[0]))))


def footprint(wcs: Any, shape: tuple[int, ...]) -> dict[str, list[float]]:
    """Return the entry of a catalogue's meta that has ra and dec of each of its frame's corners."""
    if wcs is None:
        return {}
    y, x = np.array([[0, 0, 1, 1], [0, 1, 1, 0]]) * np.array(shape)[:, None] - 0.5
    corners = np.transpose(sky_positions(check_wcs(wcs), x, y)).ravel()
    return {"footprint": corners.tolist()} if np.isfinite(corners).all() else {}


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

    def stored_image(self, images: Array) -> Array:
        """Undo `image`."""
        flipped = images[..., :: self.signs[1], :: self.signs[0]]
        return flipped.swapaxes(-1, -2) if self.transposed else flipped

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
