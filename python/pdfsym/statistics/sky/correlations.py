"""The shear correlation functions ξ+ and ξ−."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym import _core
from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, rising_edges
from pdfsym._base.runtime import thread_count
from pdfsym._base.seeds import Seed, generator
from pdfsym._base.tasks import task_threads
from pdfsym.catalogs.rows import column_names
from pdfsym.catalogs.sphere import ARCMINUTE
from pdfsym.fitting.methods import choose_method, suited
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.statistics.groups import bin_indices

from .bin_fits import MAX_PAIRS, BinFitter
from .inputs import Needs, read_sources
from .pair_sums import Runner
from .points import SkyPoints, place
from .profiles import Profile, check_edges, combine

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Correlation(Profile):
    """ξ± = ⟨g_t g_t′⟩ ± ⟨g_× g_×′⟩ at `theta` arcminutes.

    With redshift bins, the arrays hold all angles of one pair of bins, then those of the next.
    Without patches the errors leave out cosmic variance, and the bins are taken as independent.
    """

    xip: Floats
    """ξ+."""
    xim: Floats
    """ξ−."""
    xip_err: Floats
    """One sigma of ξ+."""
    xim_err: Floats
    """One sigma of ξ−."""
    z_bin: Array
    """The redshift bin of the first end; 0 if there are none."""
    other_z_bin: Array
    """That of the second end."""
    z_edges: tuple[float, ...]
    """Of the redshift bins."""
    is_cross: bool
    """Whether the ends come from two catalogues."""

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
    catalog, other
        As for `shear`, in the axes of the sky, with ra and dec in degrees.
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

    Returns
    -------
    Correlation
        `xip` and `xim` at `theta` arcminutes, with their errors, `cov` and `npairs`.

    Notes
    -----
    ξ± = ⟨g_t g_t′⟩ ± ⟨g_× g_×′⟩. Method "pdf" is that of section 3.3 of the paper.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> xi = pdfsym.correlation(catalog, edges=[1, 3], seed=0)
    >>> bool(abs(xi.xip[0] - 0.05**2) < 1e-3)
    True
    """
    how = choose_method(method, bins, normalize, weights, _core.MAX_PAIR_BINS)
    angles, rng = check_edges(edges, "arcmin", 180 * 60), generator(seed)
    limits = None if z_edges is None else rising_edges("z_edges", z_edges)
    if exclude and large == "cells":
        raise ValueError("exclude cannot go with large='cells', as a cell mixes its galaxies")
    needs = Needs.of(limits is not None, exclude, patches)
    given = [catalog] if other is None or other is catalog else [catalog, other]
    how = suited(how, *map(column_names, given))
    catalogs = [read_sources(each, how, needs) for each in given]
    points, count = place(catalogs, patches, rng)
    layers = [_layers(own, rows.z, limits) for own, rows in zip(points, catalogs, strict=True)]
    cross = len(catalogs) == 2
    pairs = [
        (i, j) for i, j in itertools.product(range(len(layers[0])), repeat=2) if cross or i <= j
    ]
    ends = [(layers[0][i], layers[-1][j] if cross or i != j else None) for i, j in pairs]
    runner = Runner(thread_count(task_threads(threads, client)), client)
    fitter = BinFitter(how, angles * ARCMINUTE, False, count, max_pairs, large, runner, rng)
    fits = list(itertools.chain(*fitter.fit(ends)))

    (xip, xim), (xip_err, xim_err), common = combine(fits, [[1, 1], [1, -1]], count, ARCMINUTE)
    z_bin, other_z_bin = np.repeat(pairs, len(angles) - 1, axis=0).T
    return Correlation(
        **common,
        edges=tuple(angles.tolist()),
        method=how.name,
        n_excluded=sum(rows.excluded for rows in catalogs),
        xip=xip,
        xim=xim,
        xip_err=xip_err,
        xim_err=xim_err,
        z_bin=z_bin,
        other_z_bin=other_z_bin,
        z_edges=() if limits is None else tuple(limits.tolist()),
        is_cross=cross,
    )


def _layers(points: SkyPoints, z: Floats | None, edges: Floats | None) -> list[SkyPoints]:
    if z is None or edges is None:
        return [points]
    _, layer = bin_indices(z, edges)
    return [points.take(layer == i) for i in range(len(edges) - 1)]
