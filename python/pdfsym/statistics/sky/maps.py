"""Maps of shear."""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, in_unit, integer, optional_import, positive
from pdfsym.catalogs.edges import MAX_GROUPS
from pdfsym.catalogs.rows import Rows
from pdfsym.catalogs.sphere import ARCMINUTE, directions, local_axes, turn_to, unit_vectors
from pdfsym.files.lists import described, of_survey
from pdfsym.files.runs.store import MAX_MEMORY, Store
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.statistics.group_fits import GroupFitter, to_all_orders
from pdfsym.statistics.groups import Groups
from pdfsym.statistics.reading import Reading
from pdfsym.statistics.responses import CopySums, Responses
from pdfsym.statistics.strong import StrongGroups

from .inputs import Needs, SkyRows, mean_shears, read_sources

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


def shear_map(
    catalog: Any,
    *,
    cell: Any = None,
    nside: int | None = None,
    method: str | None = None,
    bins: int = 8,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    weight_column: str | None = None,
    id_column: str | None = None,
    survey: str | None = None,
    subtract_mean: bool | None = None,
    max_memory: float = MAX_MEMORY,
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
    method, bins, normalize, weights, weight_column, id_column, survey
        As for `shear`. With "pdf", a cell of under 200 galaxies takes their mean, flux-normalised
        if there is a `flux`, as the paper advises.
    subtract_mean, max_memory
        As for `correlation`.

    Returns
    -------
    ShearMap
        For each cell: its `pixel`, `ra` and `dec`, `n` galaxies and their `weight`, and
        `g1 g2 g1_err g2_err`.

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
    reading = Reading.of(method, normalize, weights, weight_column, id_column, bins)
    with Store(max_memory) as store:
        rows = read_sources(of_survey(catalog, survey), reading, Needs(), store)
        assert rows.method is not None
        response = None
        if rows.chunks.holds_copies:
            response = Responses.of(CopySums.join(rows.chunks.map_copies(CopySums.of))).of_whole()
        cells = _Grid.over(rows, cell) if nside is None else _Healpix(nside)
        fitter = GroupFitter(rows.method.settled(rows.subsample))
        fits, mean = [], None
        if rows.subtracts_mean(subtract_mean):
            (mean,) = mean_shears(rows, fitter.method.averaged(rows.subsample))
        for records in store.buckets(
            rows.chunks.map(_records, cells, fitter, mean), "group", rows.chunks.size
        ):
            pixel = np.unique(records["group"])
            fits.append(fitter.fit(records, pixel, weighed=True) | {"pixel": pixel})
            if sum(len(fit["pixel"]) for fit in fits) > MAX_GROUPS:
                raise ValueError(
                    f"there are more cells than the limit of {MAX_GROUPS}: lower nside"
                )
    if cells.shape:
        empty = np.setdiff1d(
            np.arange(np.prod(cells.shape)), np.concatenate([fit["pixel"] for fit in fits])
        )
        fits.append(fitter.fit(records[:0], empty, weighed=True) | {"pixel": empty})
    order = np.argsort(np.concatenate([fit["pixel"] for fit in fits]))
    found: dict[str, Any] = {
        name: np.concatenate([fit[name] for fit in fits])[order] for name in fits[0]
    }
    if response is not None:  # one cell's noise is not tied to the whole map's
        found = replace(response, with_shear=np.zeros((2, 1))).applied(found)
        found["response"] = found["response"] * response.scale

    def sums_of(strong: StrongGroups) -> Array:
        return reduce(add, rows.chunks.map_copies(strong.sums, partial(_placed, cells), mean or 0))

    has_copies, scale = response is not None, 1.0 if response is None else response.scale[0]
    found = to_all_orders(
        found, fitter.method, rows.subsample, has_copies, sums_of, found["pixel"], scale
    )
    found["ra"], found["dec"] = cells.centres(found["pixel"])
    return ShearMap(
        **found,
        **described(rows.chunks.settings, mean_subtracted=mean is not None),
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
    rows: Rows, cells: "_Grid | _Healpix", fitter: GroupFitter, mean: complex | None
) -> Array:
    pixel, turn = _placed(cells, rows)
    return fitter.records(rows, pixel, turn, None if mean is None else mean * np.exp(-2j * turn))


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
