"""COSEBIs and the aperture mass of a catalogue."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base.checks import Floats, choice, finite_array, in_unit, integer, rising_edges
from pdfsym.files.lists import of_survey
from pdfsym.files.runs.store import MAX_MEMORY
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.statistics.reading import Reading
from pdfsym.statistics.sky.cell_sums import SLOP
from pdfsym.statistics.sky.engine import Budget, PairEngine
from pdfsym.statistics.sky.inputs import Needs, read_sources
from pdfsym.statistics.sky.packing import Input
from pdfsym.statistics.sky.patches import PatchChoice
from pdfsym.statistics.sky.profiles import MAX_BINS, TwoPoint
from pdfsym.statistics.sky.tiling import Tiled
from pdfsym.statistics.sky.tomography import Tomography

from .filters import REACH, Apertures, LogCosebis
from .integrals import Integrals
from .quadrature import Quadrature
from .results import ApertureMass, Cosebis

MAX_MODES, MAX_RADII = 20, 50
# The filters are those of a flat sky, which is good to about 1% at this separation in arcminutes.
MOST_THETA = 20 * 60
_LEAST_RATIO, _MOST_RATIO = 1.5, 1e4

# By default a bin is at most this wide in ln θ, and each mode has so many.
_WIDTH, _BINS_FOR_EACH_MODE, _LEAST_BINS = 0.07, 12, 8
# Over the smallest aperture's reach: where pairs start to count, and where the first bin ends.
_CLOSEST, _FIRST_BIN = 1 / 200, 1 / 80


def cosebis(
    catalog: Any,
    theta_min: float,
    theta_max: float,
    *,
    modes: int = 5,
    theta_bins: int | None = None,
    method: str | None = None,
    patches: int | str | TwoPoint | None = None,
    z_edges: ArrayLike | None = None,
    bin_column: str | None = None,
    exclude: str | Sequence[str] = (),
    slop: float = SLOP,
    max_memory: float = MAX_MEMORY,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    weight_column: str | None = None,
    id_column: str | None = None,
    survey: str | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Cosebis:
    """Measure the logarithmic COSEBIs, which separate E/B-modes in a range of separations.

    Parameters
    ----------
    catalog
        As for `correlation`.
    theta_min, theta_max
        The range, in arcminutes unless they carry a unit. The catalogue must have pairs at all
        separations in it.
    modes
        How many, up to 20.
    theta_bins
        The number of logarithmic bins that pairs are summed in, up to 200. By default there are
        enough for a `binning_error` of about 1e-4.
    method
        As for `correlation`. "pdf" takes its smooth form.
    patches, z_edges, bin_column, exclude, slop, max_memory
        As for `correlation`.
    normalize, weights, weight_column, id_column, survey, threads, client
        As for `shear`.

    Returns
    -------
    Cosebis
        `E` and `B` in square radians, for each mode `n` and each pair of redshift bins, with their
        errors, `cov`, and the `p_value` for B = 0.

    Notes
    -----
    E_n, B_n = ½ ∫ dθ θ (T₊ₙ ξ₊ ± T₋ₙ ξ₋), with the polynomials in ln θ of Schneider, Eifler &
    Krause 2010 (A&A 520, A116). T₊ₙ has a mean square of 1 over the range. A constant in ξ₊ adds
    nothing to either.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> catalog = dict(zip(("ra", "dec", "e1", "e2"), rng.uniform(-0.3, 0.3, (4, 4000))))
    >>> found = pdfsym.cosebis(catalog, 1, 10)
    >>> found.n.tolist(), bool(found.p_value > 0.01)
    ([1, 2, 3, 4, 5], True)
    """
    statistic = CosebiModes.of(theta_min, theta_max, modes, theta_bins)
    reading = Reading.of(method, normalize, weights, weight_column, id_column)
    sample = _Sample(of_survey(catalog, survey), reading, z_edges, bin_column, exclude, patches)
    with PairEngine.started(Budget(slop=slop), 0, max_memory, threads, client) as engine:
        return statistic.measure(engine, *sample.tiled(engine))


def aperture_mass(
    catalog: Any,
    radii: ArrayLike,
    *,
    aperture: str = "gaussian",
    theta_bins: int | None = None,
    method: str | None = None,
    patches: int | str | TwoPoint | None = None,
    z_edges: ArrayLike | None = None,
    bin_column: str | None = None,
    exclude: str | Sequence[str] = (),
    slop: float = SLOP,
    max_memory: float = MAX_MEMORY,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    weight_column: str | None = None,
    id_column: str | None = None,
    survey: str | None = None,
    threads: int | None = None,
    client: Any = None,
) -> ApertureMass:
    """Measure the variance of the aperture mass, ⟨M_ap²⟩, and its B-mode ⟨M_×²⟩.

    Parameters
    ----------
    catalog
        As for `correlation`.
    radii
        Of the apertures, rising, in arcminutes unless they carry a unit.
    aperture
        "gaussian" is that of Crittenden et al. 2002, which is TreeCorr's default, and needs pairs
        out to 8 radii. "polynomial" is that of Schneider et al. 1998, and needs them to 2 radii.
    theta_bins, method, patches, z_edges, bin_column, exclude, slop, max_memory
        As for `cosebis`.
    normalize, weights, weight_column, id_column, survey, threads, client
        As for `shear`.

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
    statistic = ApertureModes.of(radii, aperture, theta_bins)
    reading = Reading.of(method, normalize, weights, weight_column, id_column)
    sample = _Sample(of_survey(catalog, survey), reading, z_edges, bin_column, exclude, patches)
    with PairEngine.started(Budget(slop=slop), 0, max_memory, threads, client) as engine:
        return statistic.measure(engine, *sample.tiled(engine))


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
        found = Integrals.of(engine, tiled, Quadrature(self.filters, self.edges))
        n = np.tile(np.arange(self.filters.count) + 1, len(found.each))
        return Cosebis(**found.fields(given), n=n)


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
        edges = _edges(_FIRST_BIN * reach * sizes[0], reach * sizes[-1], bins, 0, MAX_BINS - 1)
        closest = _CLOSEST * reach * sizes[0]
        return cls(Apertures(tuple(sizes), aperture), np.append(closest, edges))

    def measure(self, engine: PairEngine, given: Input, tiled: Tiled) -> ApertureMass:
        """Sum the pairs."""
        found = Integrals.of(engine, tiled, Quadrature(self.filters, self.edges, from_zero=True))
        radius = np.tile(self.filters.radii, len(found.each))
        return ApertureMass(**found.fields(given), radius=radius, aperture=self.filters.kind)


@dataclass(frozen=True)
class _Sample:
    """A user's catalogue, and how it is to be cut."""

    catalog: Any
    reading: Reading
    z_edges: Any
    bin_column: str | None
    exclude: str | Sequence[str]
    patches: Any

    def tiled(self, engine: PairEngine) -> tuple[Input, Tiled]:
        layers, patches = Tomography.of(self.z_edges, self.bin_column), PatchChoice.of(self.patches)
        needs = Needs.of(self.exclude, patches.column, layers)
        rows = read_sources(self.catalog, self.reading, needs, engine.store, engine.runner.client)
        given = Input(rows, layers.found_in(rows), rows.subtracts_mean(None))
        return given, engine.samples([given], patches, singly=False)[0]


def angle(name: str, value: Any) -> float:
    """Return one positive angle in arcminutes."""
    if (found := finite_array(name, in_unit(name, value, "arcmin"))).ndim or found <= 0:
        raise ValueError(f"{name} must be one positive angle, not {value}")
    return float(found)


def _edges(
    least: float, most: float, bins: int | None, wanted: int, limit: int = MAX_BINS
) -> Floats:
    if bins is None:
        bins = min(max(int(np.log(most / least) / _WIDTH) + 1, wanted), limit)
    count = min(integer("theta_bins", bins, _LEAST_BINS, MAX_BINS), limit)
    return np.geomspace(least, most, count + 1)
