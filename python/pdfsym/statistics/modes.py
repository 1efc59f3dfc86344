"""COSEBIs and the aperture mass."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base import plots
from pdfsym._base.checks import (
    Array,
    Floats,
    choice,
    finite_array,
    in_unit,
    integer,
    rising_edges,
    with_options,
)
from pdfsym.catalog.catalog import Catalog, as_catalog
from pdfsym_options import (
    ApertureOptions,
    AverageOptions,
    CatalogOptions,
    CosebiOptions,
    ModeOptions,
)

from .means import Means
from .mode_integrals import REACH, Apertures, Curve, Integrals, LogCosebis, Quadrature
from .pairs.engine import Budget, PairEngine
from .pairs.estimates import PatchChoice
from .pairs.profiles import MAX_SEPARATION_BINS, TwoPoint
from .pairs.tiles import Input, Tiled
from .sky_samples import SkyNeeds, Tomography, read_sources

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_MODES, MAX_RADII = 20, 50
# The filters are those of a flat sky, which is good to about 1% at this separation in arcminutes.
MOST_THETA = 20 * 60
_LEAST_RATIO, _MOST_RATIO = 1.5, 1e4

# By default a bin is at most this wide in ln θ, and each mode has so many.
_WIDTH, _BINS_FOR_EACH_MODE, _LEAST_BINS = 0.07, 12, 8
# Over the smallest aperture's reach: where pairs start to count, and where the first bin ends.
_CLOSEST, _FIRST_BIN = 1 / 200, 1 / 80


@dataclass(frozen=True, eq=False, repr=False)
class Modes(TwoPoint):
    """E/B-modes. The arrays hold all those of one pair of redshift bins, then the next's."""

    E: Floats
    """The part that lensing can make."""
    B: Floats
    """The part that it cannot."""
    E_err: Floats
    """One sigma of E. Without patches it is shape noise alone, with no cosmic variance."""
    B_err: Floats
    """One sigma of B."""
    cov: Floats
    """Of all E, then all B."""
    p_value: float
    """The chance of B-modes this large, in all pairs of bins together, if the true ones are 0."""
    pair_p_value: Floats
    """The same for each row's own pair of bins."""
    z_bin: Array
    """The redshift bin of the first end; 0 if there are none."""
    other_z_bin: Array
    """That of the second end."""
    binning_error: Floats
    """How far the bins, with the pairs that they hold, put E or B off for a pure E-mode with
    ξ+ ∝ θ^−0.8, as a share of E. Past 0.05 the values are NaN.
    """
    notes: Array
    """Why a value is NaN."""
    edges: tuple[float, ...]
    """Of the narrow bins that pairs were summed in, in arcminutes."""
    pair_counts: Floats
    """(pair of redshift bins, narrow bin)."""
    kept_edges: Array
    """(pair of redshift bins, edge): False where sparse bins were joined."""
    z_edges: tuple[float, ...]
    """Of the redshift bins."""
    bin_labels: tuple[int | str, ...]
    """As in a Correlation."""
    method: str
    """The method that was used."""
    patches: int
    """Of the jackknife; 0 if the errors are shape noise alone."""
    n_excluded: int
    """Rows left out: flagged, not finite, of weight 0, with no position, or in no redshift bin."""

    rounded = ("p_value",)

    def predict(self, xip: Curve, xim: Curve) -> tuple[Floats, Floats]:
        """Return E and B of a theory, through the bins of this measurement.

        `xip` and `xim` are functions that take an array of arcminutes. The same theory serves
        each row, so with redshift bins take the rows of the pair that it is for.
        """
        quadrature = self._quadrature()
        xi = quadrature.binned(_checked("xip", xip), _checked("xim", xim))
        each = zip(self.pair_counts, self.kept_edges, strict=True)
        E, B = np.hstack(
            [np.tensordot(quadrature.windows(n, np.flatnonzero(kept)), xi) for n, kept in each]
        )
        return E, B

    def _quadrature(self) -> Quadrature:
        raise NotImplementedError

    def _curves(self, x: Array, scale: float) -> dict[str, plots.Curves]:
        values = scale * np.array([[self.E, self.E_err], [self.B, self.B_err]])
        return plots.by_z_bins(self, x, values)


@dataclass(frozen=True, eq=False, repr=False)
class Cosebis(Modes):
    """The logarithmic COSEBIs E_n and B_n, in square radians."""

    n: Array
    """The number of the mode, from 1."""

    shown = ("z_bin", "other_z_bin", "n", "E", "E_err", "B", "B_err", "pair_p_value", "notes")

    def plot(self) -> "Figure":
        """Draw E_n and B_n.

        Returns
        -------
        matplotlib.figure.Figure
            The E-modes and B-modes, with their error bars.
        """
        labels = "$E_n$ (10⁻¹⁰ rad²)", "$B_n$ (10⁻¹⁰ rad²)"
        return plots.profiles(self._curves(self.n, 1e10), "mode n", labels, log=False)

    def _quadrature(self) -> Quadrature:
        filters = LogCosebis(self.edges[0], self.edges[-1], int(self.n.max()))
        return Quadrature(filters, np.array(self.edges))


@dataclass(frozen=True, eq=False, repr=False)
class ApertureMass(Modes):
    """⟨M_ap²⟩ as `E`, and ⟨M_×²⟩ as `B`."""

    radius: Floats
    """Of the aperture, in arcminutes."""
    aperture: str
    """"gaussian" or "polynomial"."""

    shown = ("z_bin", "other_z_bin", "radius", "E", "E_err", "B", "B_err", "pair_p_value", "notes")

    def plot(self) -> "Figure":
        """Draw both against the radius.

        Returns
        -------
        matplotlib.figure.Figure
            The E-modes and B-modes, with their error bars.
        """
        labels = r"$\langle M_{\rm ap}^2\rangle$ (10⁻⁶)", r"$\langle M_\times^2\rangle$ (10⁻⁶)"
        return plots.profiles(self._curves(self.radius, 1e6), "radius (arcmin)", labels)

    def _quadrature(self) -> Quadrature:
        filters = Apertures(tuple(np.unique(self.radius)), self.aperture)
        return Quadrature(filters, np.array(self.edges), from_zero=True)


def _checked(name: str, xi: Any) -> Curve:
    if not callable(xi):
        raise ValueError(f"{name} must be a function of arcminutes, not a {type(xi).__name__}")
    return lambda theta: np.broadcast_to(finite_array(name, xi(theta)), theta.shape)


@with_options
def cosebis(
    catalog: Any,
    theta_min: float,
    theta_max: float,
    *,
    pairs: CosebiOptions,
    fit: AverageOptions,
    reading: CatalogOptions,
) -> Cosebis:
    """Measure the logarithmic COSEBIs, which separate E/B-modes in a range of separations.

    Parameters
    ----------
    catalog
        As for `correlation`.
    theta_min, theta_max
        The range, in arcminutes unless they carry a unit. The catalogue must have pairs at all
        separations in it.

    Returns
    -------
    Cosebis
        `E` and `B` in square radians, for each mode `n` and each pair of redshift bins, with their
        errors, `cov`, and the `p_value` for B = 0.

    Notes
    -----
    E_n, B_n = ½ ∫ dθ θ (T₊ₙ ξ₊ ± T₋ₙ ξ₋), with the polynomials in ln θ of Schneider, Eifler &
    Krause 2010 (A&A 520, A116). T₊ₙ has a mean square of 1 over the range. A constant in ξ₊ adds
    nothing to either. Method "pdf" takes its smooth form.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> catalog = dict(zip(("ra", "dec", "e1", "e2"), rng.uniform(-0.3, 0.3, (4, 4000))))
    >>> found = pdfsym.cosebis(catalog, 1, 10)
    >>> found.n.tolist(), bool(found.p_value > 0.01)
    ([1, 2, 3, 4, 5], True)
    """
    statistic = CosebiModes.of(theta_min, theta_max, pairs.modes, pairs.theta_bins)
    with _tiled(as_catalog(catalog, reading), fit, pairs) as (engine, galaxies, tiled):
        return statistic.measure(engine, galaxies, tiled)


@with_options
def aperture_mass(
    catalog: Any,
    radii: ArrayLike,
    *,
    pairs: ApertureOptions,
    fit: AverageOptions,
    reading: CatalogOptions,
) -> ApertureMass:
    """Measure the variance of the aperture mass, ⟨M_ap²⟩, and its B-mode ⟨M_×²⟩.

    Parameters
    ----------
    catalog
        As for `correlation`.
    radii
        Of the apertures, rising, in arcminutes unless they carry a unit.

    Returns
    -------
    ApertureMass
        ⟨M_ap²⟩ as `E` and ⟨M_×²⟩ as `B`, for each `radius` and each pair of redshift bins, with
        their errors, `cov`, and the `p_value` for B = 0.

    Notes
    -----
    ⟨M_ap²⟩, ⟨M_×²⟩ = ½ ∫ dθ θ (T₊ ξ₊ ± T₋ ξ₋)/R², where T± are functions of θ/R. Pairs that are
    closer than 1/200 of the smallest aperture's reach may be blends. They are left out, and the
    first bin stands for them.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> catalog = dict(zip(("ra", "dec", "e1", "e2"), rng.uniform(-0.3, 0.3, (4, 4000))))
    >>> found = pdfsym.aperture_mass(catalog, [1, 2])
    >>> bool((abs(found.B) < 3 * found.B_err).all())
    True
    """
    statistic = ApertureModes.of(radii, pairs.aperture, pairs.theta_bins)
    with _tiled(as_catalog(catalog, reading), fit, pairs) as (engine, galaxies, tiled):
        return statistic.measure(engine, galaxies, tiled)


@dataclass(frozen=True)
class CosebiModes:
    """The COSEBIs of each pair of tomographic bins."""

    filters: LogCosebis
    edges: Floats

    @classmethod
    def of(cls, least: Any, most: Any, modes: int, bins: int | None = None) -> "CosebiModes":
        """Check a user's arguments."""
        least, most = angle("theta_min", least), angle("theta_max", most)
        if not _LEAST_RATIO * least <= most <= min(_MOST_RATIO * least, MOST_THETA):
            raise ValueError(
                f"theta_max must be {_LEAST_RATIO:g} to {_MOST_RATIO:g} times theta_min, and at "
                f"most {MOST_THETA} arcminutes, but they are {most:g} and {least:g}"
            )
        filters = LogCosebis(least, most, integer("modes", modes, 1, MAX_MODES))
        if bins is not None and integer("theta_bins", bins, 1) < 3 * modes:
            raise ValueError(f"theta_bins must be at least 3 for each mode, not {bins} for {modes}")
        return cls(filters, _edges(least, most, bins, _BINS_FOR_EACH_MODE * modes))

    def measure(self, engine: PairEngine, given: Input, tiled: Tiled) -> Cosebis:
        """Sum the pairs."""
        integrals = Integrals.of(engine, tiled, Quadrature(self.filters, self.edges))
        n = np.tile(np.arange(self.filters.count) + 1, len(integrals.each))
        return Cosebis(**integrals.fields(given), n=n)


@dataclass(frozen=True)
class ApertureModes:
    """The aperture mass of each pair of tomographic bins."""

    filters: Apertures
    edges: Floats

    @classmethod
    def of(cls, radii: Any, aperture: str, bins: int | None = None) -> "ApertureModes":
        """Check a user's arguments."""
        reach = REACH[choice("aperture", aperture, REACH)]
        sizes = rising_edges("radii", np.atleast_1d(in_unit("radii", radii, "arcmin")), 1)
        if (
            not (0 < sizes[-1] <= min(1000 * sizes[0], MOST_THETA / reach))
            or sizes[MAX_RADII:].size
        ):
            raise ValueError(
                f"radii must be up to {MAX_RADII} positive angles, within a factor of 1000 and at "
                f"most {MOST_THETA / reach:g} arcminutes, not {sizes.size} from {sizes[0]:g} to "
                f"{sizes[-1]:g}"
            )
        edges = _edges(
            _FIRST_BIN * reach * sizes[0], reach * sizes[-1], bins, 0, MAX_SEPARATION_BINS - 1
        )
        closest = _CLOSEST * reach * sizes[0]
        return cls(Apertures(tuple(sizes), aperture), np.append(closest, edges))

    def measure(self, engine: PairEngine, given: Input, tiled: Tiled) -> ApertureMass:
        """Sum the pairs."""
        integrals = Integrals.of(
            engine, tiled, Quadrature(self.filters, self.edges, from_zero=True)
        )
        radius = np.tile(self.filters.radii, len(integrals.each))
        return ApertureMass(**integrals.fields(given), radius=radius, aperture=self.filters.kind)


@contextmanager
def _tiled(
    catalog: Catalog, fit: AverageOptions, pairs: ModeOptions
) -> Iterator[tuple[PairEngine, Input, Tiled]]:
    layers, patches = Tomography.of(pairs.z_edges, pairs.bin_column), PatchChoice.of(pairs.patches)
    with PairEngine.started(catalog, Budget(slop=pairs.slop)) as engine:
        rows = read_sources(catalog, fit, SkyNeeds.of(pairs.exclude, patches.column, layers))
        layers = layers.found_in(rows)
        galaxies = Input(rows, layers, Means.of(rows, pairs.subtract_mean, layers))
        yield engine, galaxies, engine.samples([galaxies], patches, singly=False)[0]


def angle(name: str, value: Any) -> float:
    """Return one positive angle in arcminutes."""
    arcminutes = finite_array(name, in_unit(name, value, "arcmin"))
    if arcminutes.ndim or arcminutes <= 0:
        raise ValueError(f"{name} must be one positive angle, not {value}")
    return float(arcminutes)


def _edges(
    least: float, most: float, bins: int | None, wanted: int, limit: int = MAX_SEPARATION_BINS
) -> Floats:
    if bins is None:
        bins = min(max(int(np.log(most / least) / _WIDTH) + 1, wanted), limit)
    count = min(integer("theta_bins", bins, _LEAST_BINS, MAX_SEPARATION_BINS), limit)
    return np.geomspace(least, most, count + 1)
