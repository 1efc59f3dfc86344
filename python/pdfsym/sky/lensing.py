"""The shear about lenses, and their excess surface density."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import plots
from ..catalog import raw_columns, unflagged
from ..checks import Array, Floats, filled, number, warn
from ..cluster import task_threads
from ..methods import Method
from ..runtime import thread_count
from ..score import ScoreWeights
from ..seeds import Seed, generator
from ..sphere import ARCMINUTE, coordinates
from .field import Field, source_field, with_labels
from .patches import with_patches
from .profiles import Profile, check_edges, combine
from .ring_fits import MAX_PAIRS, RingFit, RingFitter
from .rings import Runner

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_Z = 20


@dataclass(frozen=True, eq=False, repr=False)
class TangentialShear(Profile):
    """γ_t and γ_× at `theta` arcminutes from the lenses.

    With a cosmology, they are ΔΣ and its cross part in M☉/pc², at `theta` physical Mpc. Without
    patches the errors leave out large-scale structure, and the bins are taken as independent.
    """

    gt: Floats
    gx: Floats
    gt_err: Floats
    gx_err: Floats
    physical: bool
    randoms_subtracted: bool

    shown = ("theta", "gt", "gt_err", "gx", "gx_err", "npairs", "sampling", "notes")

    def plot(self) -> "Figure":
        """Draw both components."""
        curves = {"": (self.theta, np.array([[self.gt, self.gt_err], [self.gx, self.gx_err]]))}
        if self.physical:
            return plots.profiles(curves, "R (Mpc)", ("ΔΣ (M☉/pc²)", "cross part (M☉/pc²)"))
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
    """
    how, physical, rng = (
        Method(method, bins, normalize, weights),
        cosmology is not None,
        generator(seed),
    )
    limits = check_edges(edges, *(("Mpc", 1e4) if physical else ("arcmin", 180 * 60)))
    if physical and not hasattr(cosmology, "comoving_transverse_distance"):
        raise ValueError(f"cosmology must be one of astropy's, such as Planck18, not {cosmology!r}")
    sources, rows = source_field(catalog, how, rng, ("z",) if physical else ())
    centres = {"lenses": lenses} | ({} if randoms is None else {"randoms": randoms})
    kept = [_unflagged(points, what) for what, points in centres.items()]
    fields = [
        Field.at(*coordinates(points, what, keep), rng)
        for (what, points), keep in zip(centres.items(), kept, strict=True)
    ]
    unit = 1.0
    if physical:
        z = [_redshifts(*item, keep) for item, keep in zip(centres.items(), kept, strict=True)]
        behind, before, unit = _geometry(cosmology, rows["z"], z, number("z_gap", z_gap, 0))
        sources = replace(sources, geometry=behind)
        fields = [replace(f, geometry=own) for f, own in zip(fields, before, strict=True)]
    catalogs, used = [catalog, *centres.values()], [rows.used, *kept]
    sources, fields[0] = with_labels([sources, fields[0]], exclude, catalogs[:2], used[:2])
    fields[1:] = [replace(f, labels=np.full((len(sources.labels), len(f)), -1)) for f in fields[1:]]
    (sources, *fields), count = with_patches([sources, *fields], patches, catalogs, used)
    if 2 * (occupied := np.unique(fields[0].patch).size) < count:
        warn(f"the lenses lie in only {occupied} of {count} patches, too few for a sound jackknife")

    runner, scale = (
        Runner(thread_count(task_threads(threads, client)), client),
        1 if physical else ARCMINUTE,
    )
    fitter = RingFitter(how, limits * scale, True, count, max_pairs, "subsample", runner, rng)
    fits, *background = fitter.fit([(field, sources) for field in fields])
    if background:
        fits = list(map(_less, fits, background[0]))
    (gt, gx), (gt_err, gx_err), common = combine(fits, unit * np.eye(2), count, scale)
    return TangentialShear(
        **common,
        edges=tuple(limits.tolist()),
        method=method,
        n_excluded=rows.excluded,
        gt=gt,
        gx=gx,
        gt_err=gt_err,
        gx_err=gx_err,
        physical=physical,
        randoms_subtracted=bool(background),
    )


def _unflagged(points: Any, what: str) -> Array:
    keep, _ = unflagged(points, ["ra", "dec"], what)
    if not keep.any():
        raise ValueError(f"there are no usable {what}")
    return keep


def _redshifts(what: str, points: Any, keep: Array) -> Floats:
    z = filled(raw_columns(points, ["z"], what)["z"][keep])
    if not ((z > 0) & (z < _MOST_Z)).all():
        raise ValueError(
            f"z of the {what} must be above 0 and under {_MOST_Z}, not {z.min()} to {z.max()}"
        )
    return z


def _geometry(
    cosmology: Any, source_z: Floats, lens_z: list[Floats], gap: float
) -> tuple[Floats, list[Floats], float]:
    """Return the core's geometry for sources and for each set of lenses, and a typical Σ_crit.

    With D the transverse comoving distance and D′ its slope by the radial one, 1/Σ_crit is
    4πG/c² · D_l/(1 + z_l) · (D′_l − D_l D′_s/D_s), in any curvature.
    """
    from astropy.constants import G, c
    from scipy.interpolate import CubicSpline

    nodes = np.expm1(np.linspace(0, np.log1p(_MOST_Z), 400))
    distance = CubicSpline(nodes, cosmology.comoving_transverse_distance(nodes).to_value("Mpc"))
    curvature = cosmology.Ok0 / cosmology.hubble_distance.to_value("Mpc") ** 2

    def slope(z: Floats) -> Floats:
        return np.sqrt(1 + curvature * distance(z) ** 2)

    # A source whose z is a code for "unknown", such as −1 or 99, lies behind no lens.
    z = np.where((source_z > 0) & (source_z < _MOST_Z), source_z, 1e-9)
    behind = np.array([np.ones_like(z), z, slope(z) / distance(z), np.zeros_like(z)])
    typical = float(np.median(distance(lens_z[0]) / (1 + lens_z[0]))) / 2
    before = []
    for z in lens_z:
        angular = distance(z) / (1 + z)
        a, b = angular / typical * np.array([slope(z), distance(z)])
        before.append(np.array([1 / angular, z + gap, a, b]))
    return behind, before, (c**2 / (4 * np.pi * G)).to_value("solMass Mpc / pc2") / typical


def _less(fit: RingFit, random: RingFit) -> RingFit:
    return replace(
        fit,
        values=fit.values - random.values,
        errors=np.hypot(fit.errors, random.errors),
        shifts=fit.shifts - random.shifts,
        note=fit.note or (random.note and f"randoms: {random.note}"),
    )
