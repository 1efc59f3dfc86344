"""Maps of shear, and their HEALPix files."""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units
from astropy.io import fits

from pdfsym._base import plots
from pdfsym._base.checks import (
    Array,
    Floats,
    choice,
    in_unit,
    integer,
    optional_import,
    positive,
    warn,
    with_options,
)
from pdfsym.catalog.catalog import as_catalog, calibration_of
from pdfsym.catalog.positions import ARCMINUTE, directions, local_axes, turn_to, unit_vectors
from pdfsym.catalog.rows import MAX_GROUPS, Rows
from pdfsym.io.errors import PathLike
from pdfsym.io.inputs import FORMAT_VERSION
from pdfsym.io.outputs import whole_file
from pdfsym_options import CatalogOptions, FitOptions, MapOptions

from .groups import GroupFitter, Groups, to_all_orders
from .means import Means
from .records import Store
from .responses import CopySums, Responses
from .sky_samples import SkyNeeds, SkyRows, read_sources
from .strong import StrongGroups

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNSEEN = -1.6375e30
# The whole sky takes 0.7 GB at the first, and 11 GB at the second.
_WHOLE_SKY_NSIDE, _MOST_NSIDE = 1024, 4096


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
    weight: Floats | None = field(default=None, kw_only=True)
    """The sum of the weights of each cell's galaxies; their number, if they have none."""
    response: Floats | None = field(default=None, kw_only=True)
    """For a catalogue of e1 e2, the sum of weight times R."""

    shown = ("pixel", "ra", "dec", "n", "g1", "g1_err", "g2", "g2_err", "methods", "notes")

    def plot(self) -> "Figure":
        """Draw a stick along each cell's shear, on a tangent plane unless the map is too wide.

        Returns
        -------
        matplotlib.figure.Figure
            One panel, whose sticks are coloured by the size of the shear.
        """
        g, xyz = self.g1 + 1j * self.g2, unit_vectors(self.ra, self.dec)
        centre = directions(xyz.sum(axis=1, keepdims=True))
        if (unit_vectors(*centre).T @ xyz).min() < 0.5:
            return plots.sticks(-self.ra, self.dec, g, self.cell / 60, ("−RA (deg)", "Dec (deg)"))
        u, v = np.degrees(_projected(xyz, *centre))
        g *= np.exp(-2j * turn_to(self.ra, self.dec, *centre))
        labels = f"west of RA {centre[0][0]:.2f} (deg)", f"north of Dec {centre[1][0]:z.2f} (deg)"
        return plots.sticks(u, v, g, self.cell / 60, labels)


@with_options
def shear_map(
    catalog: Any, *, grid: MapOptions, fit: FitOptions, reading: CatalogOptions
) -> ShearMap:
    """Map the shear on a tangent-plane grid, or on HEALPix.

    Parameters
    ----------
    catalog
        As for `shear`, in the axes of the sky, with ra and dec in degrees.

    Returns
    -------
    ShearMap
        For each cell: its `pixel`, `ra` and `dec`, `n` galaxies and their `weight`, and
        `g1 g2 g1_err g2_err`.

    Notes
    -----
    With "pdf", a cell of under 200 galaxies takes their mean, flux-normalised if there is a `flux`,
    as the paper advises.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> pdfsym.shear_map(catalog, cell=10).shape
    (2, 2)
    """
    cell, nside = grid.cell, grid.nside
    if (cell is None) == (nside is None):
        raise ValueError("give either cell, in arcminutes, or nside")
    catalog = as_catalog(catalog, reading)
    rows = read_sources(catalog, fit, SkyNeeds())
    with Store(catalog.max_memory) as store:
        assert rows.method is not None
        response = None
        if rows.chunks.holds_copies:
            response = Responses.of(CopySums.join(rows.chunks.map_copies(CopySums.of))).of_whole()
        cells = _Grid.over(rows, cell) if nside is None else _Healpix(nside)
        fitter = GroupFitter(rows.method.settled(rows.subsample))
        fits, means = [], Means.of(rows, grid.subtract_mean)
        for records in store.buckets(
            rows.chunks.map(_records, cells, fitter, means), "group", rows.chunks.size
        ):
            pixel = np.unique(records["group"])
            fits.append(fitter.fit(records, pixel, weighed=True) | {"pixel": pixel})
            if sum(len(bucket["pixel"]) for bucket in fits) > MAX_GROUPS:
                raise ValueError(
                    f"there are more cells than the limit of {MAX_GROUPS}: lower nside"
                )
    if cells.shape:
        empty = np.setdiff1d(
            np.arange(np.prod(cells.shape)), np.concatenate([bucket["pixel"] for bucket in fits])
        )
        fits.append(fitter.fit(records[:0], empty, weighed=True) | {"pixel": empty})
    order = np.argsort(np.concatenate([bucket["pixel"] for bucket in fits]))
    by_cell: dict[str, Any] = {
        name: np.concatenate([bucket[name] for bucket in fits])[order] for name in fits[0]
    }
    if response is not None:  # one cell's noise is not tied to the whole map's
        by_cell = replace(response, with_shear=np.zeros((2, 1))).applied(by_cell)
        by_cell["response"] = by_cell["response"] * response.scale

    def sums_of(strong: StrongGroups) -> Array:
        return reduce(add, rows.chunks.map_copies(strong.sums, partial(_placed, cells), means))

    has_copies, scale = response is not None, 1.0 if response is None else response.scale[0]
    by_cell = to_all_orders(
        by_cell, fitter.method, rows.subsample, has_copies, sums_of, by_cell["pixel"], scale
    )
    by_cell["ra"], by_cell["dec"] = cells.centres(by_cell["pixel"])
    return ShearMap(
        **by_cell,
        **calibration_of(rows.chunks.settings, mean_subtracted=means is not None),
        method=rows.method.name,
        n_excluded=rows.chunks.excluded,
        shape=cells.shape,
        nside=int(nside or 0),
        cell=cells.side / ARCMINUTE,
    )


def _placed(cells: "_Grid | _Healpix", rows: Rows) -> tuple[Array, Floats]:
    """Return each row's cell, and the angle from its axes to those of that cell."""
    pixel = cells.pixels(rows["ra"], rows["dec"])
    return pixel, turn_to(rows["ra"], rows["dec"], *cells.centres(pixel))


def _records(
    rows: Rows, cells: "_Grid | _Healpix", fitter: GroupFitter, means: Means | None
) -> Array:
    pixel, turn = _placed(cells, rows)
    return fitter.records(
        rows, pixel, turn, None if means is None else means(rows) * np.exp(-2j * turn)
    )


def _projected(xyz: Floats, ra: Floats, dec: Floats) -> Floats:
    return local_axes(ra, dec)[..., 0] @ xyz / (unit_vectors(ra, dec).T @ xyz)


def _extent(rows: Rows, centre: tuple[Floats, Floats]) -> Floats:
    xyz = unit_vectors(rows["ra"], rows["dec"])
    if (unit_vectors(*centre).T @ xyz).min() < 0.5:
        raise ValueError("a grid holds a field within 60° of its centre: use nside")
    plane = _projected(xyz, *centre)
    return np.array([plane.min(axis=1), plane.max(axis=1)])


@dataclass(frozen=True)
class _Grid:
    centre: tuple[Floats, Floats]
    side: float
    corner: Floats
    shape: tuple[int, ...]

    @classmethod
    def over(cls, rows: SkyRows, cell: Any) -> "_Grid":
        side = positive("cell", np.asarray(in_unit("cell", cell, "arcmin")).item()) * ARCMINUTE
        centre = directions(
            unit_vectors(rows.subsample["ra"], rows.subsample["dec"]).sum(axis=1, keepdims=True)
        )
        ends = np.concatenate(list(rows.chunks.map(_extent, centre))) / side
        low, high = ends.min(axis=0), ends.max(axis=0)
        sizes = np.floor(high - low) + 1
        if sizes.prod() > MAX_GROUPS:
            raise ValueError(
                f"the grid would have {sizes.prod():.3g} cells; the limit is {MAX_GROUPS}"
            )
        return cls(
            centre,
            side,
            ((low + high - sizes) / 2)[:, None],
            tuple(sizes[::-1].astype(int).tolist()),
        )

    def pixels(self, ra: Floats, dec: Floats) -> Array:
        column, row = (
            _projected(unit_vectors(ra, dec), *self.centre) / self.side - self.corner
        ).astype(int)
        return np.asarray(np.ravel_multi_index((row, column), self.shape, "clip"))

    def centres(self, pixel: Array) -> tuple[Floats, Floats]:
        middles = (
            np.array(np.unravel_index(pixel, self.shape))[::-1] + 0.5 + self.corner
        ) * self.side
        return directions(unit_vectors(*self.centre) + local_axes(*self.centre)[..., 0].T @ middles)


class _Healpix:
    shape = ()

    def __init__(self, nside: int) -> None:
        if integer("nside", nside, 1, 1 << 20) & (nside - 1):
            raise ValueError(f"nside must be a power of 2, not {nside}")
        self._map = optional_import("astropy_healpix", "sky").HEALPix(nside, "ring")
        self.side = float(np.sqrt(np.pi / 3) / nside)

    def pixels(self, ra: Floats, dec: Floats) -> Array:
        return self._map.lonlat_to_healpix(ra * units.deg, dec * units.deg)

    def centres(self, pixel: Array) -> tuple[Floats, Floats]:
        longitude, latitude = self._map.healpix_to_lonlat(pixel)
        return longitude.deg, latitude.deg


def write_healpix(
    result: ShearMap,
    path: PathLike,
    *,
    convention: str = "COSMO",
    partial: bool | None = None,
    overwrite: bool = False,
) -> None:
    """Write a map as a HEALPix FITS file, in RING order and equatorial coordinates.

    `healpy.read_map(path, field=(0, 1, 2))` gives the galaxies in each cell, Q and U. Fields 3 and
    4 are the errors of Q and U, and field 5 is the summed weight. Outside the footprint the counts
    and the weight are 0, and the others are UNSEEN.

    Parameters
    ----------
    result
        Of `shear_map(..., nside=)`.
    path
        The file.
    convention
        "COSMO", as healpy and NaMaster take it: (Q, U) = (−g1, g2). "IAU" flips U.
    partial
        List only the cells that hold galaxies. healpy then reads all fields as UNSEEN outside the
        footprint. By default this is done, with a warning, past an nside of 1024.
    overwrite
        Replace a file that exists.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> pdfsym.write_healpix(pdfsym.shear_map(catalog, nside=64), "map.fits")
    """
    if not (isinstance(result, ShearMap) and result.nside):
        raise ValueError("a HEALPix file takes the result of shear_map with nside")
    sign = 1 if choice("convention", convention, ("COSMO", "IAU")) == "COSMO" else -1
    if partial is None and (partial := result.nside > _WHOLE_SKY_NSIDE):
        warn(
            f"past nside {_WHOLE_SKY_NSIDE} only cells with galaxies are written, so healpy reads "
            "the counts and weights of the other cells as UNSEEN. Set those to 0 after reading, or "
            "give partial=False"
        )
    if not partial and result.nside > _MOST_NSIDE:
        raise ValueError(f"the whole sky is written up to nside {_MOST_NSIDE}: give partial=True")
    maps = {
        "COUNT": (result.n, 0),
        "Q": (-result.g1, _UNSEEN),
        "U": (sign * result.g2, _UNSEEN),
        "Q_ERR": (result.g1_err, _UNSEEN),
        "U_ERR": (result.g2_err, _UNSEEN),
        "WEIGHT": (result.n if result.weight is None else result.weight, 0),
    }
    pixels = result.pixel if partial else np.arange(12 * result.nside**2)
    rows = np.empty(len(pixels), [("PIXEL", ">i8"), *((name, ">f8") for name in maps)])
    rows["PIXEL"] = pixels
    for name, (values, outside) in maps.items():
        rows[name] = outside
        rows[name][slice(None) if partial else result.pixel] = np.nan_to_num(values, nan=outside)
    table = fits.BinTableHDU(rows)
    table.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="RING",
        COORDSYS="C",
        NSIDE=result.nside,
        INDXSCHM="EXPLICIT",
        OBJECT="PARTIAL",
        OBS_NPIX=len(rows),
        BAD_DATA=_UNSEEN,
        POLAR=True,
        POLCCONV=convention,
        METHOD=result.method,
        PDFSYM=FORMAT_VERSION,
    )
    with whole_file(path, overwrite) as draft:
        table.writeto(draft, checksum=True)
