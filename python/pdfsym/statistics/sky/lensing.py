"""The shear about lenses, and their excess surface density."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.seeds import Seed
from pdfsym.catalogs.columns import Z_BIN
from pdfsym.catalogs.sphere import ARCMINUTE
from pdfsym.files.lists import of_survey
from pdfsym.files.runs.store import MAX_MEMORY
from pdfsym.fitting.methods import Method, choose_method
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.statistics.reading import Reading

from .cell_sums import SLOP
from .distances import Geometry, Units
from .engine import Budget, PairEngine
from .estimates import Estimate
from .inputs import Needs, read_lenses, read_sources
from .lens_profiles import LensProfile
from .packing import Input
from .patches import PatchChoice, covariance
from .profiles import Profile, TwoPoint, check_edges, profile_fields
from .source_redshifts import SourceRedshifts
from .strong_lenses import SourceLayer
from .tiling import calibration_fields, tracer_fields
from .tomography import Tomography

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class TangentialShear(Profile):
    """γ_t and γ_× at `theta` arcminutes from the lenses.

    With a cosmology, they are ΔΣ and its cross term in M☉/pc², at `theta` Mpc. Without patches the
    errors are shape noise alone, and leave out large-scale structure.
    """

    gt: Floats
    """γ_t, or ΔΣ."""
    gx: Floats
    """γ_×, or the cross term of ΔΣ."""
    gt_err: Floats
    """One sigma of gt."""
    gx_err: Floats
    """One sigma of gx."""
    physical: bool
    """Whether a cosmology was given."""
    randoms_subtracted: bool
    """Whether the signal about random points was taken off."""
    methods: Array | None = field(default=None, kw_only=True)
    """What each bin used. "pdf" gives way to "mean" for a strong shear."""
    n_lenses_excluded: int = field(default=0, kw_only=True)
    """Lenses left out for their flags, a weight of 0, or no position."""
    boost: Floats | None = field(default=None, kw_only=True)
    """With randoms: the weight of the sources about a lens, over that about a random point."""
    boost_err: Floats | None = field(default=None, kw_only=True)
    """With patches too, one sigma of that."""
    boosted: bool = field(default=False, kw_only=True)
    """Whether gt and gx were multiplied by the boost."""
    comoving: bool = field(default=False, kw_only=True)
    """Whether the radii and ΔΣ are comoving."""
    h_units: bool = field(default=False, kw_only=True)
    """Whether they are in Mpc/h and h M☉/pc²."""
    z_bin: Array | None = field(default=None, kw_only=True)
    """The sources' tomographic bin, if they have any. All radii of one come before the next."""
    z_edges: tuple[float, ...] = field(default=(), kw_only=True)
    """Of those bins."""
    bin_labels: tuple[int | str, ...] = field(default=(), kw_only=True)
    """As in a Correlation."""

    shown = (
        *("z_bin", "theta", "gt", "gt_err", "gx", "gx_err", "boost", "boost_err"),
        *("npairs", "sampling", "methods", "notes"),
    )

    def plot(self) -> "Figure":
        """Draw both components.

        Returns
        -------
        matplotlib.figure.Figure
            The tangential and the cross component against the separation.
        """
        values = np.array([[self.gt, self.gt_err], [self.gx, self.gx_err]])
        curves = {"": (self.theta, values)}
        if (z_bin := self.z_bin) is not None:
            rows = {f"z bin {i}": z_bin == i for i in np.unique(z_bin)}
            curves = {name: (self.theta[own], values[..., own]) for name, own in rows.items()}
        if not self.physical:
            return plots.profiles(curves, "θ (arcmin)", ("tangential shear", "cross shear"))
        radius = f"{'comoving ' * self.comoving}R (Mpc{'/h' * self.h_units})"
        unit = f"({'h ' * self.h_units}M☉/pc²)"
        return plots.profiles(curves, radius, (f"ΔΣ {unit}", f"cross component {unit}"))


def tangential_shear(
    lenses: Any,
    catalog: Any,
    *,
    edges: ArrayLike,
    method: str | None = None,
    patches: int | str | TwoPoint | None = None,
    randoms: Any = None,
    boost: bool = False,
    cosmology: Any = None,
    source_z: Any = None,
    z_gap: float = 0.1,
    comoving: bool = False,
    h_units: bool = False,
    z_edges: ArrayLike | None = None,
    bin_column: str | None = None,
    exclude: str | Sequence[str] = (),
    max_pairs: float | None = 1e5,
    seed: Seed = 0,
    bins: int = 8,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    weight_column: str | None = None,
    id_column: str | None = None,
    lens_weight_column: str | None = None,
    survey: str | None = None,
    subtract_mean: bool | None = None,
    slop: float = SLOP,
    max_memory: float = MAX_MEMORY,
    threads: int | None = None,
    client: Any = None,
) -> TangentialShear:
    """Measure the tangential and cross shear of a catalogue about lenses with ra and dec.

    Parameters
    ----------
    lenses
        A table or a file with ra and dec in degrees. Those with non-zero `flags` are left out.
    catalog
        The sources, as for `correlation`.
    edges
        In arcminutes, or with a cosmology in Mpc, unless they carry a unit.
    patches
        As for `correlation`. If only the lenses have the column, a patch is some lenses with all
        their pairs.
    randoms
        Points like the lenses, whose signal is subtracted. They also give the boost factor.
    boost
        Multiply the lenses' signal by that factor, which undoes its dilution by sources that
        belong to the lenses.
    cosmology
        An astropy cosmology, for ΔΣ: "pdf" then symmetrises G_t − (ΔΣ/Σ_crit) B_t. The lenses and
        randoms need the column `z`, and so do the sources unless `source_z` is given.
    source_z
        One redshift for all sources, or their distribution as (z, n), a table or a file. Several
        distributions are those of the tomographic bins. If no bins are asked for, they go by the
        column `z_bin`, and the bins are averaged into one profile.
    z_gap
        For ΔΣ, how far behind its lens a source must lie. It does not apply to a distribution.
    comoving
        Give comoving radii and ΔΣ, in place of physical ones.
    h_units
        Give them in Mpc/h and h M☉/pc².
    z_edges, bin_column
        As for `correlation`. Each tomographic bin of the sources gets its own profile.
    method, exclude, max_pairs, seed, bins, normalize, weights, weight_column, id_column
        As for `correlation`.
    lens_weight_column
        The column of each lens's weight. Randoms that have it are weighed too.
    survey, subtract_mean, slop, max_memory, threads, client
        As for `correlation`.

    Returns
    -------
    TangentialShear
        `gt` and `gx` at `theta` arcminutes, with their errors, `cov` and `npairs`. With a
        cosmology they are in M☉/pc², at `theta` Mpc.

    Notes
    -----
    γ_t + iγ_× = −g e^(−2iφ), with φ the direction to the lens, and ΔΣ = Σ_crit γ_t. For a
    distribution of sources, 1/Σ_crit is its mean over them.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> found = pdfsym.tangential_shear({"ra": [0.15], "dec": [0.15]}, catalog, edges=[1, 8])
    >>> bool(abs(found.gt[0]) < 3 * found.gt_err[0])  # a constant shear is not tangential
    True
    """
    how, budget = choose_method(method, bins, normalize, weights), Budget(max_pairs, "tree", slop)
    layers, choice = Tomography.of(z_edges, bin_column), PatchChoice.of(patches)
    if boost and randoms is None:
        raise ValueError("boost needs randoms, whose sources are counted beside the lenses'")
    if cosmology is None and (comoving or h_units or source_z is not None):
        raise ValueError("source_z, comoving and h_units are for ΔΣ, and need a cosmology")
    units = None if cosmology is None else Units(cosmology, bool(comoving), bool(h_units))
    limits = (
        check_edges(units.radii(edges), "Mpc", 1e4)
        if units
        else check_edges(edges, "arcmin", 180 * 60)
    )
    redshifts = SourceRedshifts.of(source_z)
    if stacks := len(redshifts.shared) > 1 and not layers.is_binned:
        layers = Tomography(column=Z_BIN)
    needs = Needs.of(exclude, choice.column, layers)
    of_sources = replace(needs, z=needs.z or (units is not None and not redshifts.shared))
    of_lenses = replace(needs, z=units is not None, bin_column=None)

    with PairEngine.started(budget, seed, max_memory, threads, client) as engine:
        points = [read_lenses(lenses, "lenses", of_lenses, lens_weight_column)]
        if randoms is not None:
            of_randoms = replace(of_lenses, exclude=())
            points.append(read_lenses(randoms, "randoms", of_randoms, lens_weight_column))
        reading = Reading(how, weight_column, id_column)
        rows = read_sources(of_survey(catalog, survey), reading, of_sources, engine.store, client)
        sources = Input(rows, layers.found_in(rows), rows.subtracts_mean(subtract_mean))
        centres, density = [[Input(own) for own in points]], 1.0
        if units:
            geometry = Geometry.of(units, points[0].subsample["z"], z_gap)
            sources, centres = redshifts.placed(geometry, sources, centres[0])
            density = geometry.critical_density
        statistic = LensShear(sources, centres, limits, rows.method or how, units, density)
        return statistic.measure(engine, choice, boosted=bool(boost), stacks=stacks)


@dataclass(frozen=True)
class LensShear:
    """The shear about lenses, less that about any random points."""

    sources: Input
    centres: list[list[Input]]
    """The lenses and any random points: once for all tomographic bins, or once for each."""
    edges: Floats
    method: Method
    units: Units | None = None
    """Of ΔΣ. Without them, the edges are in arcminutes."""
    density: float = 1
    """The ΔΣ that the core takes as 1."""

    def measure(
        self, engine: PairEngine, patches: PatchChoice, *, boosted: bool, stacks: bool
    ) -> TangentialShear:
        """Sum the pairs. With `stacks`, all tomographic bins give one profile."""
        kinds, scale = len(self.centres[0]), 1 if self.units else ARCMINUTE
        inputs = [self.sources, *(own for each in self.centres for own in each)]
        sources, *centres = engine.samples(inputs, patches)
        occupied = len({tile.patch for tile in centres[0].layers[0].tiles})
        if 2 * occupied < len(engine.patches):
            warn(
                f"the lenses lie in only {occupied} of {len(engine.patches)} patches, which is too "
                "few for a sound jackknife. For a single lens, give no patches"
            )
        profiles = []
        for i, sample in enumerate(sources.layers):
            ends = [(own.layers[0], sample) for own in centres[i * kinds % len(centres) :][:kinds]]
            each = engine.pairs(ends, self.edges * scale)
            layer = SourceLayer(self.sources, i)
            profiles.append(LensProfile.each_of(each, layer, self.method, stacks or kinds > 1))
        if stacks:
            profiles = [list(map(LensProfile.stacked, zip(*profiles, strict=True)))]

        signals = [own[0].less(own[1], boosted) if kinds > 1 else own[0] for own in profiles]
        shear = Estimate.join([own.estimate for own in signals]).times(self.density)
        fits = [fit for own in signals for fit in own.fits]
        return TangentialShear(
            **profile_fields(("gt", "gx"), fits, shear, engine.patches, scale),
            **_boost_fields(profiles),
            **({} if stacks else self._bin_fields()),
            **tracer_fields([sources, centres[0]]),
            **calibration_fields([self.sources]),
            edges=tuple(self.edges.tolist()),
            method=self.method.name,
            methods=np.concatenate([own.methods for own in signals]),
            n_excluded=sources.excluded,
            n_lenses_excluded=centres[0].excluded,
            physical=self.units is not None,
            comoving=bool(self.units and self.units.comoving),
            h_units=bool(self.units and self.units.h_units),
            randoms_subtracted=kinds > 1,
            boosted=boosted,
        )

    def _bin_fields(self) -> dict[str, Any]:
        if not (layers := self.sources.tomography).is_binned:
            return {}
        return layers.fields | {"z_bin": layers.numbers.repeat(len(self.edges) - 1)}


def _boost_fields(profiles: Sequence[Sequence[LensProfile]]) -> dict[str, Any]:
    if len(profiles[0]) == 1:
        return {}
    boost, *samples = np.hstack([lenses.boost(randoms) for lenses, randoms in profiles])
    errors = np.sqrt(np.diag(covariance(np.array(samples)))) if samples else None
    return {"boost": boost, "boost_err": errors}
