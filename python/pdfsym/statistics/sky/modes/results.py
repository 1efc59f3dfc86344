"""COSEBIs and the aperture mass, as results."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, finite_array
from pdfsym.statistics.sky.profiles import TwoPoint

from .filters import Apertures, LogCosebis
from .quadrature import Curve, Quadrature

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Modes(TwoPoint):
    """E/B-modes. The arrays hold all those of one pair of redshift bins, then the next's."""

    E: Floats
    """The part that lensing can make."""
    B: Floats
    """The part that it cannot."""
    E_err: Floats
    """One sigma of E. Without patches it is shape noise alone, with no cosmic variance."""
    B_err: Floats
    """One sigma of B."""
    cov: Floats
    """Of all E, then all B."""
    p_value: float
    """The chance of B-modes this large, in all pairs of bins together, if the true ones are 0."""
    pair_p_value: Floats
    """The same for each row's own pair of bins."""
    z_bin: Array
    """The redshift bin of the first end; 0 if there are none."""
    other_z_bin: Array
    """That of the second end."""
    binning_error: Floats
    """How far the bins, with the pairs that they hold, put E or B off for a pure E-mode with
    ξ+ ∝ θ^−0.8, as a share of E. Past 0.05 the values are NaN.
    """
    notes: Array
    """Why a value is NaN."""
    edges: tuple[float, ...]
    """Of the narrow bins that pairs were summed in, in arcminutes."""
    pair_counts: Floats
    """(pair of redshift bins, narrow bin)."""
    kept_edges: Array
    """(pair of redshift bins, edge): False where sparse bins were joined."""
    z_edges: tuple[float, ...]
    """Of the redshift bins."""
    bin_labels: tuple[int | str, ...]
    """As in a Correlation."""
    method: str
    """The method that was used."""
    patches: int
    """Of the jackknife; 0 if the errors are shape noise alone."""
    n_excluded: int
    """Rows left out: flagged, not finite, of weight 0, with no position, or in no redshift bin."""

    rounded = ("p_value",)

    def predict(self, xip: Curve, xim: Curve) -> tuple[Floats, Floats]:
        """Return E and B of a theory, through the bins of this measurement.

        `xip` and `xim` are functions that take an array of arcminutes. The same theory serves
        each row, so with redshift bins take the rows of the pair that it is for.
        """
        quadrature = self._quadrature()
        xi = quadrature.binned(_checked("xip", xip), _checked("xim", xim))
        each = zip(self.pair_counts, self.kept_edges, strict=True)
        E, B = np.hstack(
            [np.tensordot(quadrature.windows(n, np.flatnonzero(kept)), xi) for n, kept in each]
        )
        return E, B

    def _quadrature(self) -> Quadrature:
        raise NotImplementedError

    def _curves(self, x: Array, scale: float) -> dict[str, plots.Curves]:
        values = scale * np.array([[self.E, self.E_err], [self.B, self.B_err]])
        return plots.by_z_bins(self, x, values)


@dataclass(frozen=True, eq=False, repr=False)
class Cosebis(Modes):
    """The logarithmic COSEBIs E_n and B_n, in square radians."""

    n: Array
    """The number of the mode, from 1."""

    shown = ("z_bin", "other_z_bin", "n", "E", "E_err", "B", "B_err", "pair_p_value", "notes")

    def plot(self) -> "Figure":
        """Draw E_n and B_n.

        Returns
        -------
        matplotlib.figure.Figure
            The E-modes and B-modes, with their error bars.
        """
        labels = "$E_n$ (10⁻¹⁰ rad²)", "$B_n$ (10⁻¹⁰ rad²)"
        return plots.profiles(self._curves(self.n, 1e10), "mode n", labels, log=False)

    def _quadrature(self) -> Quadrature:
        filters = LogCosebis(self.edges[0], self.edges[-1], int(self.n.max()))
        return Quadrature(filters, np.array(self.edges))


@dataclass(frozen=True, eq=False, repr=False)
class ApertureMass(Modes):
    """⟨M_ap²⟩ as `E`, and ⟨M_×²⟩ as `B`."""

    radius: Floats
    """Of the aperture, in arcminutes."""
    aperture: str
    """"gaussian" or "polynomial"."""

    shown = ("z_bin", "other_z_bin", "radius", "E", "E_err", "B", "B_err", "pair_p_value", "notes")

    def plot(self) -> "Figure":
        """Draw both against the radius.

        Returns
        -------
        matplotlib.figure.Figure
            The E-modes and B-modes, with their error bars.
        """
        labels = r"$\langle M_{\rm ap}^2\rangle$ (10⁻⁶)", r"$\langle M_\times^2\rangle$ (10⁻⁶)"
        return plots.profiles(self._curves(self.radius, 1e6), "radius (arcmin)", labels)

    def _quadrature(self) -> Quadrature:
        filters = Apertures(tuple(np.unique(self.radius)), self.aperture)
        return Quadrature(filters, np.array(self.edges), from_zero=True)


def _checked(name: str, xi: Any) -> Curve:
    if not callable(xi):
        raise ValueError(f"{name} must be a function of arcminutes, not a {type(xi).__name__}")
    return lambda theta: np.broadcast_to(finite_array(name, xi(theta)), theta.shape)
