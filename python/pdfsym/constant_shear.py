"""One shear for a whole catalogue."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from . import plots
from .catalog import Rows, frame_of, select_rows
from .checks import Floats, choice
from .counts import Points, check_bins, pilot_rows
from .ratio import RatioSums
from .symmetrization import Symmetrization, advise, fit_sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("pdf", "mean")


@dataclass(frozen=True)
class Shear:
    """The reduced shear of a catalogue.

    The errors are those of independent galaxies: shape and pixel noise, but no cosmic variance
    and no error of the PSF.
    """

    g1: float
    g2: float
    g1_err: float
    g2_err: float
    method: str
    frame: str
    n_used: int
    n_excluded: int
    """Rows left out for their flags, or for values that are not finite."""
    fits: tuple[Symmetrization, ...] = field(default=(), repr=False, compare=False)
    """With method="pdf", each component's fit: its interval, χ² and p-value."""
    panels: tuple[plots.Panel, ...] = field(default=(), repr=False, compare=False)

    def __repr__(self) -> str:
        return (
            f"Shear(g1={plots.with_error(self.g1, self.g1_err)}, "
            f"g2={plots.with_error(self.g2, self.g2_err)}, method={self.method!r}, "
            f"{self.frame} frame, {self.n_used} rows used, {self.n_excluded} left out)"
        )

    def to_table(self) -> Table:
        """Return the result as one row."""
        names = ("g1", "g2", "g1_err", "g2_err", "method", "frame", "n_used", "n_excluded")
        row = {name: getattr(self, name) for name in names}
        for name, fit in zip(("g1", "g2"), self.fits, strict=False):
            row |= {f"{name}_chi2": fit.chi2, f"{name}_p_value": fit.p_value}
        return Table([row])

    def plot(self) -> "Figure":
        """Draw, for each component, χ² and the PDF before and after."""
        return plots.symmetrizations(dict(zip(("g1", "g2"), self.panels, strict=True)))


def shear(
    catalog: Any,
    *,
    method: str = "pdf",
    bins: int = 8,
    normalize: bool = False,
    threads: int | None = None,
) -> Shear:
    """Measure the one shear of a catalogue of estimators.

    Parameters
    ----------
    catalog
        Anything indexed by the column names G1 G2 N U V. Rows with non-zero `flags` are left out.
    method
        "pdf" symmetrises G1 − g1 (N + U) and G2 − g2 (N − U). "mean" is ΣG / ΣN.
    bins
        The even number of bins for "pdf".
    normalize
        Divide the estimators by flux² first, so that bright galaxies do not rule the mean.
    threads
        By default, all cores.
    """
    choice("method", method, METHODS)
    bins = check_bins(bins)
    rows = select_rows(catalog, normalize=normalize)
    about = (method, frame_of(catalog), len(rows), rows.excluded)
    if method == "pdf":
        fits = tuple(fit_sample(Points(G, B, threads), bins) for G, B in components(rows))
        advise(fits[0])
        return _shear_of([fit.panel() for fit in fits], about, fits)
    sums = [RatioSums.of(rows[name], rows["N"]) for name in ("G1", "G2")]
    shown = pilot_rows(len(rows), 1 << 15)
    panels = [
        _ratio_panel(part, rows[name][shown], rows["N"][shown])
        for name, part in zip(("G1", "G2"), sums, strict=True)
    ]
    sums[0].advise()
    return _shear_of(panels, about)


def components(rows: Rows) -> list[tuple[Floats, Floats]]:
    """Return G and its response B for g1 and for g2."""
    return [(rows["G1"], rows["N"] + rows["U"]), (rows["G2"], rows["N"] - rows["U"])]


def _ratio_panel(sums: RatioSums, e: Floats, response: Floats) -> plots.Panel:
    value, error = sums.solve()
    return plots.parabola(value, error, e, e - value * response)


def _shear_of(
    panels: list[plots.Panel], about: tuple[str, str, int, int], fits: tuple[Symmetrization, ...] = ()
) -> Shear:
    one, two = panels
    return Shear(one.value, two.value, one.error, two.error, *about, fits, (one, two))
