"""Multiplicative and additive bias against a known shear."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, integer, with_options
from pdfsym._base.results import CatalogResult
from pdfsym.catalog.catalog import Part, as_catalog, calibration_of
from pdfsym.catalog.rows import Rows, bin_indices
from pdfsym.fitting.methods import Method
from pdfsym_options import BiasOptions, CatalogOptions, FitOptions

from .groups import GroupFitter
from .responses import CopySums, Responses
from .sample import WEIGHT, Needs, Sample
from .strong import E, R, StrongGroups, W, jackknife_errors, left_out

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Grouper = Callable[[Rows], Array]


@dataclass(frozen=True, eq=False, repr=False)
class ShearBias(CatalogResult):
    """measured − true = m · true + c, for each component.

    The errors are those of independent galaxies, and too large if a mock cancels its noise.
    """

    m1: float
    """The multiplicative bias of g1."""
    m2: float
    """That of g2."""
    m1_err: float
    """One sigma of m1."""
    m2_err: float
    """One sigma of m2."""
    c1: float
    """The additive bias of g1."""
    c2: float
    """That of g2."""
    c1_err: float
    """One sigma of c1."""
    c2_err: float
    """One sigma of c2."""
    method: str
    """The method that was used."""
    component: Array
    """1 or 2, for each group that the lines were fitted to."""
    true: Floats
    """The group's mean known shear."""
    residual: Floats
    """Its measured shear less the known one."""
    residual_err: Floats
    """One sigma of that."""

    def __repr__(self) -> str:
        return f"ShearBias({self._with_errors('m1', 'm2', 'c1', 'c2')}, method={self.method!r})"

    def plot(self) -> "Figure":
        """Draw the groups and the fitted lines.

        Returns
        -------
        matplotlib.figure.Figure
            For each component, the measured minus the true shear against the true shear.
        """
        points = np.array([self.true, self.residual, self.residual_err])
        lines = ((self.m1, self.c1), (self.m2, self.c2))
        return plots.bias_lines([points[:, self.component == i] for i in (1, 2)], lines)


@with_options
def shear_bias(
    catalog: Any,
    truth: tuple[str, str] = ("g1_true", "g2_true"),
    *,
    options: BiasOptions,
    fit: FitOptions,
    reading: CatalogOptions,
) -> ShearBias:
    """Fit measured − true = m · true + c against a known shear.

    Parameters
    ----------
    catalog
        As for `shear`.
    truth
        The columns of the known g1 and g2. For the field-distortion test, give ("gf1", "gf2") and
        a catalogue that still includes the distortion.

    Returns
    -------
    ShearBias
        `m1 m2 c1 c2` with their errors, and the groups that they were fitted to.

    Examples
    --------
    >>> g1 = np.tile([0.02, -0.02], 1000)
    >>> catalog = pdfsym.mocks.PointGalaxies("ring", size=32).catalog(2000, g1=g1, seed=0)
    >>> abs(pdfsym.shear_bias(catalog, method="pdf").m1) < 0.02
    True
    """
    if len(truth) != 2:
        raise ValueError(f"truth must name two columns, not {truth!r}")
    groups = integer("groups", options.groups, 2, 1000)
    needs = _Truth(tuple(truth), keeps_distortion="gf1" in truth)
    sample = Sample.of(as_catalog(catalog, reading), fit, needs, is_whole=True)
    rows, method = sample.subsample, sample.method
    known = rows[truth[0]] + 1j * rows[truth[1]]
    response = None if rows.sheared is None else Responses.of(CopySums.of(rows)).of_whole()
    is_strong = np.sqrt(np.mean(np.abs(known) ** 2)) > 2 * method.exact_from
    if is_strong and method.can_be_exact(response is not None) and not method.is_published:
        method, response = method.exact(rows), None
        residuals = partial(_exact_residuals, method, rows, truth)
    else:
        if response is not None:
            rows = replace(rows, columns=rows.columns | {"R": rows["R"] * response.scale[0]})
        fitter = GroupFitter(method.near(rows, known))
        unlensed = fitter.records(rows, np.zeros(len(rows), int), known=known)
        residuals = partial(_residuals, fitter, unlensed, rows)

    lines: dict[str, Any] = {}
    points = []
    for i, true in enumerate((known.real, known.imag), 1):
        group_of = _groups(truth[i - 1], true, groups)
        index = group_of(rows)
        by_group = residuals(group_of, index.max() + 1)
        weight = rows.columns.get(WEIGHT, np.ones(len(rows)))
        mean = np.bincount(index, weight * true) / np.maximum(np.bincount(index, weight), 1e-300)
        of_groups = np.array(
            [np.full_like(mean, i), mean, by_group[f"g{i}"], by_group[f"g{i}_err"]]
        )
        points.append(of_groups[:, of_groups[3] > 0])
        names = (f"m{i}", f"c{i}", f"m{i}_err", f"c{i}_err")
        lines |= dict(zip(names, _line(*points[-1][1:]), strict=True))
        if response is not None:
            more = (1 + lines[f"m{i}"]) * response.noise[0]
            lines[f"m{i}_err"] = float(np.hypot(lines[f"m{i}_err"], more))
    if np.isnan(lines["m1"]) and np.isnan(lines["m2"]):
        raise ValueError(
            f"m needs groups of galaxies at two or more values of {truth[0]} or {truth[1]}"
        )
    component, *arrays = np.hstack(points)
    columns = dict(zip(("true", "residual", "residual_err"), arrays, strict=True))
    return ShearBias(
        **lines,
        **columns,
        **calibration_of(sample.chunks.settings),
        method=method.name,
        component=component.astype(int),
    )


class _Truth(Needs):
    """The columns of the known shear."""

    def checked(self, table: Table, part: Part) -> Table:
        if self.keeps_distortion and table.meta.get("field_distortion") == "removed":
            raise ValueError("the field distortion was removed: measure with keep_distortion=True")
        return table


def _groups(name: str, true: Floats, most: int) -> Grouper:
    """Make a group of each known shear, or else so many bins of equal counts."""
    distinct = np.unique(true)
    if distinct.size > most:
        edges = bin_indices(true, most)[0]
        return lambda rows: bin_indices(rows[name].clip(edges[0], edges[-1]), edges)[1]
    return lambda rows: np.searchsorted((distinct[1:] + distinct[:-1]) / 2, rows[name])


def _residuals(
    fitter: GroupFitter, unlensed: Array, rows: Rows, group_of: Grouper, count: int
) -> dict[str, Any]:
    unlensed["group"] = group_of(rows)
    return fitter.fit(unlensed, np.arange(count))


def _exact_residuals(
    method: Method, rows: Rows, truth: tuple[str, str], group_of: Grouper, count: int
) -> dict[str, Any]:
    """Sum (1 + |g|²) e − g R + g* W, whose mean is zero at each row's true shear g."""
    strong, sums = StrongGroups(method, np.arange(count), np.ones(count)), []
    for some, terms, blocks in strong.terms(rows):
        g = some[truth[0]] + 1j * some[truth[1]]
        residual = (1 + np.abs(g) ** 2) * terms[E] - g * terms[R] + g.conj() * terms[W]
        index = group_of(some).clip(max=count - 1)
        sums.append(strong.added(np.array([residual, terms[R]]), index, blocks))
    top, bottom = left_out(np.sum(sums, axis=0))
    shears = top / np.where(bottom.real > 0, bottom.real, np.nan)
    g1_err, g2_err = jackknife_errors(shears)
    return {"g1": shears[:, 0].real, "g2": shears[:, 0].imag, "g1_err": g1_err, "g2_err": g2_err}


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
