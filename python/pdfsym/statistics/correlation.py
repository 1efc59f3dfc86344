"""The shear correlation functions ξ+ and ξ−."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym import _core
from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, with_options
from pdfsym._base.columns import holds_shapes
from pdfsym.catalog.catalog import as_catalog
from pdfsym.catalog.positions import ARCMINUTE
from pdfsym.fitting.methods import Method
from pdfsym_options import CatalogOptions, CorrelationOptions, FitOptions

from .means import Means
from .pairs.engine import Budget, PairEngine, Pairs
from .pairs.estimates import PLUS_MINUS, Estimate, PatchChoice
from .pairs.profiles import Profile, check_edges, profile_fields
from .pairs.tiles import Input, calibration_fields, tracer_fields
from .sky_samples import SkyNeeds, Tomography, read_sources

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


@with_options
def correlation(
    catalog: Any,
    other: Any = None,
    *,
    edges: ArrayLike,
    pairs: CorrelationOptions,
    fit: FitOptions,
    reading: CatalogOptions,
) -> Correlation:
    """Measure ξ+ and ξ− of a catalogue with itself, or with another.

    Parameters
    ----------
    catalog, other
        As for `shear`, in the axes of the sky, with ra and dec in degrees. One may hold estimators
        and the other ellipticities, such as those of stars.
    edges
        Of the bins of great-circle separation, in arcminutes unless they carry a unit.

    Returns
    -------
    Correlation
        `xip` and `xim` at `theta` arcminutes, with their errors, `cov` and `npairs`.

    Notes
    -----
    ξ± = ⟨g_t g_t′⟩ ± ⟨g_× g_×′⟩. Method "pdf" symmetrises the joint PDF of pairs, as in
    section 3.3 of the paper. "mean" and "score" are averages.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> xi = pdfsym.correlation(catalog, edges=[1, 3], seed=0)
    >>> bool(abs(xi.xip[0] - 0.05**2) < 1e-3)
    True
    """
    angles = check_edges(edges, "arcmin", 180 * 60)
    budget = Budget(pairs.max_pairs, pairs.large, pairs.slop)
    layers, patches = Tomography.of(pairs.z_edges, pairs.bin_column), PatchChoice.of(pairs.patches)
    if pairs.exclude and pairs.large == "cells":
        raise ValueError("exclude cannot go with large='cells', as a cell mixes its galaxies")
    needs = SkyNeeds.of(pairs.exclude, patches.column, layers)
    sources = [catalog] if other is None or other is catalog else [catalog, other]
    catalogs = [as_catalog(source, reading) for source in sources]
    ends = [read_sources(each, fit, needs, _core.MAX_PAIR_BINS) for each in catalogs]
    if len({holds_shapes(rows.subsample.columns) for rows in ends}) > 1:
        ends = [rows.averaged() for rows in ends]
    layers = layers.found_in(*ends)
    inputs = [Input(rows, layers, Means.of(rows, pairs.subtract_mean, layers)) for rows in ends]
    assert ends[0].method is not None
    with PairEngine.started(catalogs[0], budget, pairs.seed) as engine:
        return ShearShear(inputs, angles, ends[0].method).measure(engine, patches)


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

        flat = [fit for of_pair in fits for fit in of_pair]
        fields = profile_fields(("xip", "xim"), flat, xi, engine.patches, ARCMINUTE)
        # A Gaussian field biases ξ+ as much as a constant shear of √(2 ξ+) biases that shear.
        self.method.warn_if_strong(
            np.sqrt(2 * np.fmax(fields["xip"] - 4 * fields["xip_err"], 0)), 0
        )
        z_bin, other_z_bin = layers.numbers[np.repeat(places, len(self.edges) - 1, axis=0).T]
        return Correlation(
            **fields,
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
