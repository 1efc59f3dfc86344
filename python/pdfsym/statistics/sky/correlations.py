"""The shear correlation functions ξ+ and ξ−."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym import _core
from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats
from pdfsym._base.seeds import Seed
from pdfsym.catalogs.columns import holds_shapes
from pdfsym.catalogs.sphere import ARCMINUTE
from pdfsym.files.lists import of_survey
from pdfsym.files.runs.store import MAX_MEMORY
from pdfsym.fitting.methods import Method, choose_method
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.statistics.reading import Reading

from .cell_sums import SLOP
from .engine import MAX_PAIRS, Budget, PairEngine, Pairs
from .estimates import PLUS_MINUS, Estimate
from .inputs import Needs, read_sources
from .packing import Input
from .patches import PatchChoice
from .profiles import Profile, TwoPoint, check_edges, profile_fields
from .tiling import calibration_fields, tracer_fields
from .tomography import Tomography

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
    bin_labels: tuple[int | str, ...] = field(default=(), kw_only=True)
    """The values of `bin_column`. Whole numbers are the bins' own numbers, and names are counted
    in this order.
    """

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
        """Draw θ ξ+ and θ ξ−.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each, with a curve for each pair of redshift bins. θ is in arcminutes.
        """
        values = np.array([[self.xip, self.xip_err], [self.xim, self.xim_err]]) * self.theta
        curves = plots.by_z_bins(self, self.theta, values)
        return plots.profiles(curves, "θ (arcmin)", ("θ ξ+ (arcmin)", "θ ξ− (arcmin)"))


def correlation(
    catalog: Any,
    other: Any = None,
    *,
    edges: ArrayLike,
    method: str | None = None,
    patches: int | str | TwoPoint | None = None,
    seed: Seed = None,
    z_edges: ArrayLike | None = None,
    bin_column: str | None = None,
    exclude: str | Sequence[str] = (),
    max_pairs: float | None = MAX_PAIRS,
    large: str = "tree",
    slop: float = SLOP,
    max_memory: float = MAX_MEMORY,
    bins: int = 8,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    weight_column: str | None = None,
    id_column: str | None = None,
    survey: str | None = None,
    subtract_mean: bool | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Correlation:
    """Measure ξ+ and ξ− of a catalogue with itself, or with another.

    Parameters
    ----------
    catalog, other
        As for `shear`, in the axes of the sky, with ra and dec in degrees. One may hold estimators
        and the other ellipticities, such as those of stars.
    edges
        Of the bins of great-circle separation, in arcminutes unless they carry a unit.
    method
        "pdf" symmetrises the joint PDF of pairs. "mean" and "score" are averages.
    patches
        For a jackknife covariance: a number of them, the name of a column, or an earlier result
        whose patches are to be used again.
    seed
        Fixes the pseudo-shears and any subsample, whatever the threads, patches or cluster.
    z_edges
        Of bins in the column `z`. All pairs of them are measured, with a joint covariance.
    bin_column
        In place of z_edges, the column of each row's tomographic bin: a whole number or a name.
        A row with a negative or missing value is in none. A column `z` then only gives n(z).
    exclude
        Names of columns, such as "exposure". A pair that shares a value in any is left out.
    max_pairs
        The most to take one by one in a bin of separation, over all redshift bins; None for all.
    large
        What "pdf" does in a bin with more pairs. "tree" sums them all through cells, in the
        method's smooth form. "subsample" counts a share of them, and "cells" first averages the
        galaxies in cells a tenth of the separation wide. Averages always take the tree.
    slop
        The rms radius of the tree's cells, as a share of the separation. Its errors fall with
        this; 0 is exact.
    max_memory
        In MB, beyond Python's own. Large files are read in parts, but for text, gzip and a
        survey's recipe. What does not fit goes to a temporary folder. The result does not depend
        on it.
    subtract_mean
        Take each tomographic bin's mean shear off first. By default only a survey's recipe does so.
    bins, normalize, weights, weight_column, id_column, survey, threads, client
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
    angles, budget = check_edges(edges, "arcmin", 180 * 60), Budget(max_pairs, large, slop)
    layers, choice = Tomography.of(z_edges, bin_column), PatchChoice.of(patches)
    if exclude and large == "cells":
        raise ValueError("exclude cannot go with large='cells', as a cell mixes its galaxies")
    needs, reading = (
        Needs.of(exclude, choice.column, layers),
        Reading(how, weight_column, id_column),
    )
    given = [catalog] if other is None or other is catalog else [catalog, other]
    with PairEngine.started(budget, seed, max_memory, threads, client) as engine:
        catalogs = [
            read_sources(of_survey(each, survey), reading, needs, engine.store, client)
            for each in given
        ]
        if len({holds_shapes(rows.subsample.columns) for rows in catalogs}) > 1:
            catalogs = [rows.averaged() for rows in catalogs]
        how = catalogs[0].method or how
        layers = layers.found_in(*catalogs)
        inputs = [Input(rows, layers, rows.subtracts_mean(subtract_mean)) for rows in catalogs]
        return ShearShear(inputs, angles, how).measure(engine, choice)


@dataclass(frozen=True)
class ShearShear:
    """ξ± within one catalogue or between two, for each pair of their tomographic bins."""

    inputs: Sequence[Input]
    edges: Floats
    """In arcminutes."""
    method: Method

    def measure(self, engine: PairEngine, patches: PatchChoice) -> Correlation:
        """Sum the pairs."""
        tiled, layers = engine.samples(self.inputs, patches), self.inputs[0].tomography
        by_place = engine.tomographic_pairs(tiled, self.edges * ARCMINUTE)
        places, every = list(by_place), list(by_place.values())
        fits = [pairs.fit(self.method) for pairs in every]
        xi = Estimate.join(list(map(Pairs.estimate, every, fits))).mixed(PLUS_MINUS)

        flat = [fit for own in fits for fit in own]
        found = profile_fields(("xip", "xim"), flat, xi, engine.patches, ARCMINUTE)
        # A Gaussian field biases ξ+ as much as a constant shear of √(2 ξ+) biases that shear.
        self.method.warn_if_strong(np.sqrt(2 * np.fmax(found["xip"] - 4 * found["xip_err"], 0)), 0)
        z_bin, other_z_bin = layers.numbers[np.repeat(places, len(self.edges) - 1, axis=0).T]
        return Correlation(
            **found,
            **layers.fields,
            **tracer_fields(tiled),
            **calibration_fields(self.inputs),
            edges=tuple(self.edges.tolist()),
            method=self.method.name,
            n_excluded=sum(each.excluded for each in tiled),
            z_bin=z_bin,
            other_z_bin=other_z_bin,
            is_cross=len(tiled) == 2,
        )
