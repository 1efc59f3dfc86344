"""The shear about lenses, and their excess surface density."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, warn, with_options
from pdfsym._base.columns import Z_BIN
from pdfsym.catalog.catalog import as_catalog
from pdfsym.catalog.positions import ARCMINUTE
from pdfsym.fitting.methods import Method
from pdfsym_options import CatalogOptions, FitOptions, LensOptions

from .distances import Geometry, SourceRedshifts, Units
from .lens_profiles import LensProfile, SourceLayer
from .means import Means
from .pairs.engine import Budget, PairEngine
from .pairs.estimates import Estimate, PatchChoice, covariance
from .pairs.profiles import Profile, check_edges, profile_fields
from .pairs.tiles import Input, calibration_fields, tracer_fields
from .sky_samples import SkyNeeds, Tomography, read_lenses, read_sources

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
        z_bin = self.z_bin
        if z_bin is not None:
            rows = {f"z bin {i}": z_bin == i for i in np.unique(z_bin)}
            curves = {
                name: (self.theta[chosen], values[..., chosen]) for name, chosen in rows.items()
            }
        if not self.physical:
            return plots.profiles(curves, "θ (arcmin)", ("tangential shear", "cross shear"))
        radius = f"{'comoving ' * self.comoving}R (Mpc{'/h' * self.h_units})"
        unit = f"({'h ' * self.h_units}M☉/pc²)"
        return plots.profiles(curves, radius, (f"ΔΣ {unit}", f"cross component {unit}"))


@with_options
def tangential_shear(
    lenses: Any,
    catalog: Any,
    *,
    edges: ArrayLike,
    pairs: LensOptions,
    fit: FitOptions,
    reading: CatalogOptions,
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

    Returns
    -------
    TangentialShear
        `gt` and `gx` at `theta` arcminutes, with their errors, `cov` and `npairs`. With a
        cosmology they are in M☉/pc², at `theta` Mpc.

    Notes
    -----
    γ_t + iγ_× = −g e^(−2iφ), with φ the direction to the lens, and ΔΣ = Σ_crit γ_t. For a
    distribution of sources, 1/Σ_crit is its mean over them. Method "pdf" symmetrises
    G_t − (ΔΣ/Σ_crit) B_t. If only the lenses have the column that `patches` names, a patch is some
    lenses with all their pairs.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> found = pdfsym.tangential_shear({"ra": [0.15], "dec": [0.15]}, catalog, edges=[1, 8])
    >>> bool(abs(found.gt[0]) < 3 * found.gt_err[0])  # a constant shear is not tangential
    True
    """
    budget = Budget(pairs.max_pairs, "tree", pairs.slop)
    layers, patches = Tomography.of(pairs.z_edges, pairs.bin_column), PatchChoice.of(pairs.patches)
    if pairs.boost and pairs.randoms is None:
        raise ValueError("boost needs randoms, whose sources are counted beside the lenses'")
    units = Units.of(pairs)
    if units is None:
        limits = check_edges(edges, "arcmin", 180 * 60)
    else:
        limits = check_edges(units.radii(edges), "Mpc", 1e4)
    redshifts = SourceRedshifts.of(pairs.source_z)
    stacks = len(redshifts.shared) > 1 and not layers.is_binned
    layers = Tomography(column=Z_BIN) if stacks else layers
    needs = SkyNeeds.of(pairs.exclude, patches.column, layers)
    of_lenses = replace(needs, numbers=("z",) if units else (), groups=(), what="lenses")
    centres = [Input(read_lenses(lenses, of_lenses, pairs.lens_weight_column))]
    if pairs.randoms is not None:
        of_randoms = replace(of_lenses, exclude=(), what="randoms")
        centres.append(Input(read_lenses(pairs.randoms, of_randoms, pairs.lens_weight_column)))
    if units and not redshifts.shared:
        needs = replace(needs, numbers=("z",))
    catalog = as_catalog(catalog, reading)
    rows = read_sources(catalog, fit, needs)
    layers = layers.found_in(rows)
    sources = Input(rows, layers, Means.of(rows, pairs.subtract_mean, layers))
    by_bin, density = [centres], 1.0
    if units:
        geometry = Geometry.of(units, centres[0].rows.subsample["z"], pairs.z_gap)
        sources, by_bin = redshifts.placed(geometry, sources, centres)
        density = geometry.critical_density
    assert rows.method is not None
    statistic = LensShear(sources, by_bin, limits, rows.method, units, density)
    with PairEngine.started(catalog, budget, pairs.seed) as engine:
        return statistic.measure(engine, patches, boosted=bool(pairs.boost), stacks=stacks)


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
        inputs = [self.sources, *(centre for each in self.centres for centre in each)]
        sources, *centres = engine.samples(inputs, patches)
        occupied = len({tile.patch for tile in centres[0].layers[0].tiles})
        if 2 * occupied < len(engine.patches):
            warn(
                f"the lenses lie in only {occupied} of {len(engine.patches)} patches, which is too "
                "few for a sound jackknife. For a single lens, give no patches"
            )
        profiles = []
        for i, sample in enumerate(sources.layers):
            ends = [
                (centre.layers[0], sample) for centre in centres[i * kinds % len(centres) :][:kinds]
            ]
            each = engine.pairs(ends, self.edges * scale)
            layer = SourceLayer(self.sources, i)
            profiles.append(LensProfile.each_of(each, layer, self.method, stacks or kinds > 1))
        if stacks:
            profiles = [list(map(LensProfile.stacked, zip(*profiles, strict=True)))]

        signals = [
            profile[0].less(profile[1], boosted) if kinds > 1 else profile[0]
            for profile in profiles
        ]
        shear = Estimate.join([signal.estimate for signal in signals]).times(self.density)
        fits = [fit for signal in signals for fit in signal.fits]
        return TangentialShear(
            **profile_fields(("gt", "gx"), fits, shear, engine.patches, scale),
            **_boost_fields(profiles),
            **({} if stacks else self._bin_fields()),
            **tracer_fields([sources, centres[0]]),
            **calibration_fields([self.sources]),
            edges=tuple(self.edges.tolist()),
            method=self.method.name,
            methods=np.concatenate([signal.methods for signal in signals]),
            n_excluded=sources.excluded,
            n_lenses_excluded=centres[0].excluded,
            physical=self.units is not None,
            comoving=bool(self.units and self.units.comoving),
            h_units=bool(self.units and self.units.h_units),
            randoms_subtracted=kinds > 1,
            boosted=boosted,
        )

    def _bin_fields(self) -> dict[str, Any]:
        layers = self.sources.tomography
        if not layers.is_binned:
            return {}
        return layers.fields | {"z_bin": layers.numbers.repeat(len(self.edges) - 1)}


def _boost_fields(profiles: Sequence[Sequence[LensProfile]]) -> dict[str, Any]:
    if len(profiles[0]) == 1:
        return {}
    boost, *samples = np.hstack([lenses.boost(randoms) for lenses, randoms in profiles])
    errors = np.sqrt(np.diag(covariance(np.array(samples)))) if samples else None
    return {"boost": boost, "boost_err": errors}
