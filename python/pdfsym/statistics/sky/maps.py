"""Maps of shear."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, in_unit, integer, optional_import, positive
from pdfsym.catalogs.rows import column_names
from pdfsym.catalogs.sphere import ARCMINUTE, directions, local_axes, turn_to, unit_vectors
from pdfsym.fitting.methods import choose_method, suited
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.statistics.groups import MAX_GROUPS, Groups, fit_groups

from .inputs import Needs, read_sources

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ShearMap(Groups):
    """The shear of each cell, in the axes (west, north) at its centre."""

    ra: Floats
    """Of each cell's centre, in degrees."""
    dec: Floats
    """Likewise."""
    pixel: Array
    """The HEALPix number in RING order; on a grid, the index into a flattened array of `shape`."""
    shape: tuple[int, ...]
    """Of a grid: rows to the north, columns to the west."""
    nside: int
    """Of HEALPix; 0 for a grid."""
    cell: float
    """The side of a cell in arcminutes."""

    shown = ("pixel", "ra", "dec", "n", "g1", "g1_err", "g2", "g2_err", "methods", "notes")

    def plot(self) -> "Figure":
        """Draw a stick along each cell's shear, on a tangent plane unless the map is too wide."""
        g, xyz = self.g1 + 1j * self.g2, unit_vectors(self.ra, self.dec)
        centre = directions(xyz.sum(axis=1, keepdims=True))
        if (unit_vectors(*centre).T @ xyz).min() < 0.5:
            return plots.sticks(-self.ra, self.dec, g, self.cell / 60, ("−RA (deg)", "Dec (deg)"))
        u, v = np.degrees(_projected(xyz, *centre))
        g *= np.exp(-2j * turn_to(self.ra, self.dec, *centre))
        labels = f"west of RA {centre[0][0]:.2f} (deg)", f"north of Dec {centre[1][0]:.2f} (deg)"
        return plots.sticks(u, v, g, self.cell / 60, labels)


def shear_map(
    catalog: Any,
    *,
    cell: Any = None,
    nside: int | None = None,
    method: str = "pdf",
    bins: int = 8,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
) -> ShearMap:
    """Map the shear on a tangent-plane grid, or on HEALPix.

    Parameters
    ----------
    catalog
        As for `shear`, in the axes of the sky, with ra and dec in degrees.
    cell
        The side of a grid's cell, in arcminutes unless it carries a unit. All cells are listed.
    nside
        Of HEALPix, in place of `cell`. Only cells that hold galaxies are listed.
    method, bins, normalize, weights
        As for `shear`. With "pdf", a cell of under 200 galaxies takes their mean, flux-normalised
        if there is a `flux`, as the paper advises.

    Returns
    -------
    ShearMap
        For each cell: its `pixel`, `ra` and `dec`, `n` galaxies, and `g1 g2 g1_err g2_err`.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> pdfsym.shear_map(catalog, cell=10).shape
    (2, 2)
    """
    if (cell is None) == (nside is None):
        raise ValueError("give either cell, in arcminutes, or nside")
    how = suited(choose_method(method, bins, normalize, weights), column_names(catalog))
    rows = read_sources(catalog, how, Needs())
    ra, dec = rows.ra, rows.dec
    assert rows.shapes is not None
    if nside is None:
        side = positive("cell", np.asarray(in_unit("cell", cell, "arcmin")).item())
        index, centres, shape = _grid(ra, dec, side * ARCMINUTE)
        pixel = np.arange(centres[0].size)
    else:
        index, centres, pixel = _healpix(ra, dec, nside)
        side, shape = np.sqrt(np.pi / 3) / nside / ARCMINUTE, ()
    turned = rows.shapes.turned(turn_to(ra, dec, centres[0][index], centres[1][index]))
    found = fit_groups(turned, index, pixel.size, how, rows.excluded)
    layout: dict[str, Any] = {
        "pixel": pixel,
        "shape": shape,
        "nside": int(nside or 0),
        "cell": float(side),
    }
    return ShearMap(**found, **layout, ra=centres[0], dec=centres[1])


def _projected(xyz: Floats, ra: Floats, dec: Floats) -> Floats:
    return local_axes(ra, dec)[..., 0] @ xyz / (unit_vectors(ra, dec).T @ xyz)


def _grid(
    ra: Floats, dec: Floats, side: float
) -> tuple[Array, tuple[Floats, Floats], tuple[int, ...]]:
    xyz = unit_vectors(ra, dec)
    centre = directions(xyz.sum(axis=1, keepdims=True))
    if (unit_vectors(*centre).T @ xyz).min() < 0.5:
        raise ValueError("a grid holds a field within 60° of its centre: use nside")
    plane = _projected(xyz, *centre) / side
    low, high = plane.min(axis=1), plane.max(axis=1)
    sizes = np.floor(high - low) + 1
    if sizes.prod() > MAX_GROUPS:
        raise ValueError(f"the grid would have {sizes.prod():.3g} cells; the limit is {MAX_GROUPS}")
    corner, (nx, ny) = ((low + high - sizes) / 2)[:, None], sizes.astype(int).tolist()
    column, row = np.clip(plane - corner, 0, sizes[:, None] - 1).astype(int)
    middles = (np.indices((ny, nx))[::-1].reshape(2, -1) + 0.5 + corner) * side
    vectors = unit_vectors(*centre) + local_axes(*centre)[..., 0].T @ middles
    return row * nx + column, directions(vectors), (ny, nx)


def _healpix(ra: Floats, dec: Floats, nside: int) -> tuple[Array, tuple[Floats, Floats], Array]:
    from astropy.units import deg

    if integer("nside", nside, 1, 1 << 20) & (nside - 1):
        raise ValueError(f"nside must be a power of 2, not {nside}")
    healpix = optional_import("astropy_healpix", "sky").HEALPix(nside, "ring")
    pixel, index = np.unique(healpix.lonlat_to_healpix(ra * deg, dec * deg), return_inverse=True)
    longitude, latitude = healpix.healpix_to_lonlat(pixel)
    return index, (longitude.deg, latitude.deg), pixel
