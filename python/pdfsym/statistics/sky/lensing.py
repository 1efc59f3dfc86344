"""The shear about lenses, and their excess surface density."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base import plots
from pdfsym._base.checks import Floats, number, warn
from pdfsym._base.runtime import thread_count
from pdfsym._base.seeds import Seed, generator
from pdfsym._base.tasks import task_threads
from pdfsym.catalogs.rows import column_names
from pdfsym.catalogs.sphere import ARCMINUTE
from pdfsym.fitting.methods import choose_method, suited
from pdfsym.fitting.score.weights import ScoreWeights

from .bin_fits import MAX_PAIRS, BinFit, BinFitter
from .inputs import MOST_Z, Needs, read_lenses, read_sources
from .pair_sums import Runner
from .points import place
from .profiles import Profile, check_edges, combine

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

    shown = ("theta", "gt", "gt_err", "gx", "gx_err", "npairs", "sampling", "notes")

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
    max_pairs: float | None = MAX_PAIRS,
    seed: Seed = 0,
    bins: int = 8,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    threads: int | None = None,
    client: Any = None,
) -> TangentialShear:
    """Measure the tangential and cross shear of a catalogue about lenses with ra and dec.

    Parameters
    ----------
    lenses
        With ra and dec in degrees.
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
    method, patches, exclude, max_pairs, seed, bins, normalize, weights, threads, client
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
    how = suited(choose_method(method, bins, normalize, weights), column_names(catalog))
    physical, rng = cosmology is not None, generator(seed)
    limits = check_edges(edges, *(("Mpc", 1e4) if physical else ("arcmin", 180 * 60)))
    if physical and not hasattr(cosmology, "comoving_transverse_distance"):
        raise ValueError(f"cosmology must be one of astropy's, such as Planck18, not {cosmology!r}")
    needs = Needs.of(physical, exclude, patches)
    catalogs = [read_sources(catalog, how, needs), read_lenses(lenses, "lenses", needs)]
    if randoms is not None:
        catalogs.append(read_lenses(randoms, "randoms", replace(needs, exclude=())))
    points, count = place(catalogs, patches, rng)
    unit = 1.0
    if physical:
        source_z, *lens_z = (rows.z for rows in catalogs if rows.z is not None)
        geometry, unit = _geometry(cosmology, source_z, lens_z, number("z_gap", z_gap, 0))
        points = [replace(p, geometry=own) for p, own in zip(points, geometry, strict=True)]
    sources, *centres = points
    if 2 * (occupied := np.unique(centres[0].patch).size) < count:
        warn(f"the lenses lie in only {occupied} of {count} patches, too few for a sound jackknife")

    runner = Runner(thread_count(task_threads(threads, client)), client)
    scale = 1 if physical else ARCMINUTE
    fitter = BinFitter(how, limits * scale, True, count, max_pairs, "subsample", runner, rng)
    fits, *background = fitter.fit([(each, sources) for each in centres])
    if background:
        fits = list(map(_less, fits, background[0]))
    (gt, gx), (gt_err, gx_err), common = combine(fits, unit * np.eye(2), count, scale)
    return TangentialShear(
        **common,
        edges=tuple(limits.tolist()),
        method=how.name,
        n_excluded=catalogs[0].excluded,
        gt=gt,
        gx=gx,
        gt_err=gt_err,
        gx_err=gx_err,
        physical=physical,
        randoms_subtracted=bool(background),
    )


def _geometry(
    cosmology: Any, source_z: Floats, lens_z: list[Floats], gap: float
) -> tuple[list[Floats], float]:
    """Return the core's geometry for sources and for each set of lenses, and a typical Σ_crit.

    With D the transverse comoving distance and D′ its slope by the radial one, 1/Σ_crit is
    4πG/c² · D_l/(1 + z_l) · (D′_l − D_l D′_s/D_s), in any curvature.
    """
    from astropy.constants import G, c
    from scipy.interpolate import CubicSpline

    nodes = np.expm1(np.linspace(0, np.log1p(MOST_Z), 400))
    distance = CubicSpline(nodes, cosmology.comoving_transverse_distance(nodes).to_value("Mpc"))
    curvature = cosmology.Ok0 / cosmology.hubble_distance.to_value("Mpc") ** 2

    def slope(z: Floats) -> Floats:
        return np.sqrt(1 + curvature * distance(z) ** 2)

    # A source whose z is a code for "unknown", such as −1 or 99, lies behind no lens.
    z = np.where((source_z > 0) & (source_z < MOST_Z), source_z, 1e-9)
    behind = np.array([np.ones_like(z), z, slope(z) / distance(z), np.zeros_like(z)])
    typical = float(np.median(distance(lens_z[0]) / (1 + lens_z[0]))) / 2
    before = []
    for z in lens_z:
        angular = distance(z) / (1 + z)
        a, b = angular / typical * np.array([slope(z), distance(z)])
        before.append(np.array([1 / angular, z + gap, a, b]))
    return [behind, *before], (c**2 / (4 * np.pi * G)).to_value("solMass Mpc / pc2") / typical


def _less(fit: BinFit, random: BinFit) -> BinFit:
    return replace(
        fit,
        values=fit.values - random.values,
        errors=np.hypot(fit.errors, random.errors),
        shifts=fit.shifts - random.shifts,
        note=fit.note or (random.note and f"randoms: {random.note}"),
    )
