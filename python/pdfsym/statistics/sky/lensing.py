"""The shear about lenses, and their excess surface density."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.runtime import thread_count
from pdfsym._base.seeds import Seed, generator
from pdfsym._base.tasks import task_threads
from pdfsym.catalogs.sphere import ARCMINUTE
from pdfsym.files.shelves import MAX_MEMORY, Store
from pdfsym.fitting.methods import Method, choose_method
from pdfsym.fitting.methods.mean import Mean
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.statistics.group_fits import is_strong
from pdfsym.statistics.reading import Reading

from .bin_fits import BinFitter, Bins, Budget
from .cell_sums import SLOP
from .distances import Geometry, typical_efficiency
from .inputs import Needs, read_lenses, read_sources
from .profiles import BinFit, Profile, check_edges, combine
from .runner import Runner
from .tiling import Plan, tile, z_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class TangentialShear(Profile):
    """γ_t and γ_× at `theta` arcminutes from the lenses.

    With a cosmology, they are ΔΣ and its cross term in M☉/pc², at `theta` physical Mpc. Without
    patches the errors leave out large-scale structure, and the bins are taken as independent.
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
    """What each bin used. "pdf" gives way to "mean" past a shear of 0.1, and "score" past 0.06."""
    n_lenses_excluded: int = field(default=0, kw_only=True)
    """Lenses left out for their flags, or for a weight of 0."""

    shown = ("theta", "gt", "gt_err", "gx", "gx_err", "npairs", "sampling", "methods", "notes")

    def plot(self) -> "Figure":
        """Draw both components."""
        curves = {"": (self.theta, np.array([[self.gt, self.gt_err], [self.gx, self.gx_err]]))}
        if self.physical:
            return plots.profiles(curves, "R (Mpc)", ("ΔΣ (M☉/pc²)", "cross component (M☉/pc²)"))
        return plots.profiles(curves, "θ (arcmin)", ("tangential shear", "cross shear"))


def tangential_shear(
    lenses: Any,
    catalog: Any,
    *,
    edges: ArrayLike,
    method: str = "pdf",
    patches: int | str | None = None,
    randoms: Any = None,
    cosmology: Any = None,
    z_gap: float = 0.1,
    exclude: str | Sequence[str] = (),
    max_pairs: float | None = 1e5,
    seed: Seed = 0,
    bins: int = 8,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    weight_column: str | None = None,
    id_column: str | None = None,
    lens_weight_column: str | None = None,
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
        In arcminutes, or with a cosmology in physical Mpc, unless they carry a unit.
    randoms
        Points like the lenses, whose signal is subtracted.
    cosmology
        An astropy cosmology, for ΔΣ: "pdf" then symmetrises G_t − (ΔΣ/Σ_crit) B_t. All
        catalogues need the column `z`.
    z_gap
        For ΔΣ, how far behind its lens a source must lie.
    method, patches, exclude, max_pairs, seed, bins, normalize, weights, weight_column, id_column
        As for `correlation`.
    lens_weight_column
        The column of each lens's weight. Randoms that have it are weighed too.
    slop, max_memory, threads, client
        As for `correlation`.

    Returns
    -------
    TangentialShear
        `gt` and `gx` at `theta` arcminutes, with their errors, `cov` and `npairs`. With a
        cosmology they are in M☉/pc², at `theta` physical Mpc.

    Notes
    -----
    γ_t + iγ_× = −g e^(−2iφ), with φ the direction to the lens, and ΔΣ = Σ_crit γ_t.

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
    physical, cores = cosmology is not None, thread_count(task_threads(threads, client))
    limits = check_edges(edges, *(("Mpc", 1e4) if physical else ("arcmin", 180 * 60)))
    if physical and not hasattr(cosmology, "comoving_transverse_distance"):
        raise ValueError(f"cosmology must be one of astropy's, such as Planck18, not {cosmology!r}")
    needs, scale = Needs.of(physical, exclude, patches), 1 if physical else ARCMINUTE
    with Store(max_memory) as store:
        catalogs = [read_lenses(lenses, "lenses", needs, lens_weight_column)]
        if randoms is not None:
            catalogs.append(
                read_lenses(randoms, "randoms", replace(needs, exclude=()), lens_weight_column)
            )
        catalogs.insert(
            0, read_sources(catalog, Reading(how, weight_column, id_column), needs, store, client)
        )
        how = catalogs[0].method or how
        geometry = Geometry.of(cosmology, catalogs[1].few["z"], z_gap) if physical else None
        plan = Plan(
            store,
            generator(seed),
            cores,
            needs.exclude,
            id_column,
            geometry=geometry,
            may_be_strong=True,
            efficiency=geometry.efficiency(catalogs[1].few["z"]) if geometry else None,
        )
        tiled, count = tile(catalogs, patches, plan)
        sources, *centres = (each.layers[0] for each in tiled)
        if 2 * (occupied := len({own.patch for own in centres[0].tiles})) < count:
            warn(
                f"the lenses lie in only {occupied} of {count} patches, too few for a sound "
                "jackknife"
            )
        fitter = BinFitter(
            how, limits * scale, count, budget, Runner(cores, client, store.memory), plan
        )
        signal, *background = fitter.samples([(each, sources) for each in centres])
        fits, methods = _fit_even_if_strong(signal, how)
        if background:
            fits = list(map(_less, fits, background[0].fit()))
    unit = geometry.critical_density if geometry else 1.0
    ends = [(own, np.zeros(len(fits), int)) for own in [tiled[0].responses] if own]
    (gt, gx), (gt_err, gx_err), common = combine(fits, unit * np.eye(2), count, scale, ends)
    return TangentialShear(
        **common,
        edges=tuple(limits.tolist()),
        method=how.name,
        methods=methods,
        n_excluded=tiled[0].excluded,
        n_lenses_excluded=tiled[1].excluded,
        n_of_z=z_table(tiled[:2]),
        gt=gt,
        gx=gx,
        gt_err=gt_err,
        gx_err=gx_err,
        physical=physical,
        randoms_subtracted=bool(background),
    )


def _fit_even_if_strong(sample: Bins, method: Method) -> tuple[list[BinFit], Array]:
    """Fit each bin, and again by the mean where the shear is too strong for the method."""
    fits = sample.fit()
    assert sample.second is not None
    efficiency = typical_efficiency(sample.first.few, sample.second.few)

    def sizes() -> Floats:
        return efficiency * np.array([(np.hypot(*fit.values), fit.errors.max()) for fit in fits]).T

    strong = is_strong(method, *sizes())
    for i, fit in sample.by_tree(strong, "strong").items():
        fits[i] = fit
    (Mean() if np.isfinite(method.linear_to) else method).warn_if_strong(*sizes())
    return fits, np.where(strong, "mean", method.name)


def _less(fit: BinFit, random: BinFit) -> BinFit:
    return replace(
        fit,
        values=fit.values - random.values,
        errors=np.hypot(fit.errors, random.errors),
        shifts=fit.shifts - random.shifts,
        note=fit.note or (random.note and f"randoms: {random.note}"),
    )
