"""The shear correlation functions ξ+ and ξ−."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core, plots
from ..checks import Array, Floats, rising_edges
from ..cluster import task_threads
from ..methods import Method
from ..runtime import thread_count
from ..score import ScoreWeights
from ..seeds import Seed, generator
from ..sphere import ARCMINUTE
from .field import Field, source_field, with_labels
from .groups import bin_indices
from .patches import with_patches
from .profiles import Profile, check_edges, combine
from .ring_fits import MAX_PAIRS, RingFitter
from .rings import Runner

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Correlation(Profile):
    """ξ± = ⟨g_t g_t′⟩ ± ⟨g_× g_×′⟩ at `theta` arcminutes.

    With redshift bins, the arrays hold all angles of one pair of bins, then those of the next.
    Without patches the errors leave out cosmic variance, and the bins are taken as independent.
    """

    xip: Floats
    xim: Floats
    xip_err: Floats
    xim_err: Floats
    z_bin: Array
    other_z_bin: Array
    """The redshift bins of the two ends; 0 if there are none."""
    z_edges: tuple[float, ...]
    is_cross: bool

    shown = (
        "z_bin",
        "other_z_bin",
        "theta",
        "xip",
        "xip_err",
        "xim",
        "xim_err",
        "npairs",
        "sampling",
        "notes",
    )

    def plot(self) -> "Figure":
        """Draw θ ξ+ and θ ξ−."""
        curves: dict[str, plots.Curves] = {}
        for i, j in dict.fromkeys(zip(self.z_bin, self.other_z_bin, strict=True)):
            rows = (self.z_bin == i) & (self.other_z_bin == j)
            pairs = np.array([[self.xip, self.xip_err], [self.xim, self.xim_err]]) * self.theta
            curves[f"z bins {i}, {j}" if self.z_edges else ""] = (
                self.theta[rows],
                pairs[..., rows],
            )
        return plots.profiles(curves, "θ (arcmin)", ("θ ξ+ (arcmin)", "θ ξ− (arcmin)"))


def correlation(
    catalog: Any,
    other: Any = None,
    *,
    edges: ArrayLike,
    method: str = "pdf",
    patches: int | str | None = None,
    seed: Seed = None,
    z_edges: ArrayLike | None = None,
    exclude: str | Sequence[str] = (),
    max_pairs: float | None = MAX_PAIRS,
    large: str = "subsample",
    bins: int = 8,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Correlation:
    """Measure ξ+ and ξ− of a catalogue with itself, or with another.

    Parameters
    ----------
    edges
        Of the bins of great-circle separation, in arcminutes unless they carry a unit.
    method
        "pdf" symmetrises the joint PDF of pairs. "mean" and "score" are averages, by TreeCorr.
    patches
        For a jackknife covariance: a number of them, or the name of a column.
    seed
        Fixes the pseudo-shears and any subsample, whatever the threads, patches or cluster.
    z_edges
        Of bins in the column `z`. All pairs of them are measured, with a joint covariance.
    exclude
        Names of columns, such as "exposure". A pair that shares a value in any is left out.
    max_pairs
        The most to visit in one bin; None for all.
    large
        What a bin with more pairs does: "subsample" them without bias, or first average the
        galaxies in "cells" a tenth of the separation wide.
    bins, normalize, weights, threads, client
        As for `shear`.
    """
    how = Method(method, bins, normalize, weights, _core.MAX_PAIR_BINS)
    angles, rng = check_edges(edges, "arcmin", 180 * 60), generator(seed)
    limits = None if z_edges is None else rising_edges("z_edges", z_edges)
    if exclude and large == "cells":
        raise ValueError("exclude cannot go with large='cells', as a cell mixes its galaxies")
    catalogs = [catalog] if other is None or other is catalog else [catalog, other]
    found = [source_field(c, how, rng, () if limits is None else ("z",)) for c in catalogs]
    used = [rows.used for _, rows in found]
    fields = with_labels([field for field, _ in found], exclude, catalogs, used)
    fields, count = with_patches(fields, patches, catalogs, used)

    layers = [
        [field] if limits is None else _layers(field, rows["z"], limits)
        for field, (_, rows) in zip(fields, found, strict=True)
    ]
    cross = len(catalogs) == 2
    pairs = [
        (i, j) for i, j in itertools.product(range(len(layers[0])), repeat=2) if cross or i <= j
    ]
    ends = [(layers[0][i], layers[-1][j] if cross or i != j else None) for i, j in pairs]
    runner = Runner(thread_count(task_threads(threads, client)), client)
    fitter = RingFitter(how, angles * ARCMINUTE, False, count, max_pairs, large, runner, rng)
    fits = list(itertools.chain(*fitter.fit(ends)))

    (xip, xim), (xip_err, xim_err), common = combine(fits, [[1, 1], [1, -1]], count, ARCMINUTE)
    z_bin, other_z_bin = np.repeat(pairs, len(angles) - 1, axis=0).T
    return Correlation(
        **common,
        edges=tuple(angles.tolist()),
        method=method,
        n_excluded=sum(rows.excluded for _, rows in found),
        xip=xip,
        xim=xim,
        xip_err=xip_err,
        xim_err=xim_err,
        z_bin=z_bin,
        other_z_bin=other_z_bin,
        z_edges=() if limits is None else tuple(limits.tolist()),
        is_cross=cross,
    )


def _layers(field: Field, z: Floats, edges: Floats) -> list[Field]:
    _, layer = bin_indices(z, edges)
    return [field.take(layer == i) for i in range(len(edges) - 1)]
