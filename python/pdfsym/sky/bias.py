"""Multiplicative and additive bias against a known shear."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plots
from ..catalog import Rows
from ..checks import Array, Floats, integer
from ..methods import Method
from ..results import Columns
from ..score.weights import ScoreWeights, learn
from .groups import bin_indices, fit_groups, flux_if_any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ShearBias(Columns):
    """measured − true = m · true + c, for each component.

    The errors are those of independent galaxies, and too large if a mock cancels its noise.
    """

    m1: float
    m2: float
    m1_err: float
    m2_err: float
    c1: float
    c2: float
    c1_err: float
    c2_err: float
    method: str
    component: Array
    true: Floats
    residual: Floats
    residual_err: Floats
    """Of each group that the lines were fitted to."""

    def __repr__(self) -> str:
        names = ("m1", "m2", "c1", "c2")
        terms = (
            f"{k}={plots.with_error(getattr(self, k), getattr(self, k + '_err'))}" for k in names
        )
        return f"ShearBias({', '.join(terms)}, method={self.method!r})"

    def plot(self) -> "Figure":
        """Draw the groups and the fitted lines."""
        points = np.array([self.true, self.residual, self.residual_err])
        lines = ((self.m1, self.c1), (self.m2, self.c2))
        return plots.bias_lines([points[:, self.component == i] for i in (1, 2)], lines)


def shear_bias(
    catalog: Any,
    truth: tuple[str, str] = ("g1_true", "g2_true"),
    *,
    groups: int = 10,
    method: str = "pdf",
    bins: int = 8,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
) -> ShearBias:
    """Fit m and c against the known shear in two columns.

    For the field-distortion test, give truth=("gf1", "gf2") and a catalogue that still includes
    the distortion. Each galaxy's known shear is taken off, and what is left is measured in
    `groups` bins of it.
    """
    how = Method(method, bins, normalize, weights)
    if len(truth) != 2:
        raise ValueError(f"truth must name two columns, not {truth!r}")
    if "gf1" in truth and getattr(catalog, "meta", {}).get("field_distortion") == "removed":
        raise ValueError("the field distortion was removed: measure with keep_distortion=True")
    integer("groups", groups, 2, 1000)
    rows = how.select(catalog, (*truth, *flux_if_any(catalog, how)))
    known = rows[truth[0]] + 1j * rows[truth[1]]
    unlensed = _unlensed(rows, known, how)

    lines: dict[str, Any] = {}
    points = []
    for i, true in enumerate((known.real, known.imag), 1):
        distinct, index = np.unique(true, return_inverse=True)
        if distinct.size > groups:
            index = bin_indices(true, groups)[1]
        found = fit_groups(unlensed, index, index.max() + 1, how)
        mean = np.bincount(index, true) / np.maximum(found["n"], 1)
        own = np.array([np.full_like(mean, i), mean, found[f"g{i}"], found[f"g{i}_err"]])
        points.append(own[:, own[3] > 0])
        names = (f"m{i}", f"c{i}", f"m{i}_err", f"c{i}_err")
        lines |= dict(zip(names, _line(*points[-1][1:]), strict=True))
    if np.isnan(lines["m1"]) and np.isnan(lines["m2"]):
        raise ValueError(
            f"m needs groups of galaxies at two or more values of {truth[0]} or {truth[1]}"
        )
    component, *arrays = np.hstack(points)
    columns = dict(zip(("true", "residual", "residual_err"), arrays, strict=True))
    return ShearBias(**lines, **columns, method=method, component=component.astype(int))


def _unlensed(rows: Rows, known: Array, method: Method) -> Rows:
    if method.name == "score":
        e, N = (method.weights or learn(rows, known)).shapes(rows, known)
        G = e - known * N
    else:
        N, W = rows["N"], rows["U"] + 1j * rows["V"]
        G = rows["G1"] + 1j * rows["G2"] - known * N - known.conj() * W
    return Rows(rows.columns | {"G1": G.real, "G2": G.imag, "N": N}, rows.used)


def _line(x: Floats, y: Floats, error: Floats) -> list[float]:
    """Return slope, intercept and their errors. One x gives only an intercept, if it is 0."""
    if x.size < 2:
        alone = x.size == 1 and x[0] == 0
        return [
            np.nan,
            float(y[0]) if alone else np.nan,
            np.nan,
            float(error[0]) if alone else np.nan,
        ]
    fit, cov = np.polyfit(x, y, 1, w=1 / error, cov="unscaled")
    return [*fit.tolist(), *np.sqrt(np.diag(cov)).tolist()]
