"""The ρ and τ statistics, as a result."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats
from pdfsym.statistics.sky.profiles import TwoPoint

from .leakage import RHO_OF

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RHOS = ("rho0", "rho1", "rho2", "rho3", "rho4", "rho5")
TAUS = ("tau0", "tau2", "tau5")
PARAMETERS = ("alpha", "beta", "eta")
LABELS = dict(
    zip(
        (*RHOS, *TAUS, "xi_sys"),
        (
            *("ρ0 = ⟨pp⟩", "ρ1 = ⟨qq⟩", "ρ2 = ⟨pq⟩", "ρ3 = ⟨ww⟩", "ρ4 = ⟨qw⟩", "ρ5 = ⟨pw⟩"),
            *("τ0 = ⟨gp⟩", "τ2 = ⟨gq⟩", "τ5 = ⟨gw⟩", "false ξ+"),
        ),
        strict=True,
    )
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PsfStatistics(TwoPoint):
    """Each ρ and τ is a ξ+ at `theta` arcminutes, of the shear g and three fields of the stars.

    p = e_psf, q = e_star − e_psf, and w = e_star (T_star − T_psf)/T_star. What needs a catalogue
    of galaxies is None without one.
    """

    theta: Floats
    """The mean separation of the pairs of stars."""
    npairs: Array
    """The pairs of stars."""
    rho0: Floats
    """⟨pp⟩."""
    rho1: Floats
    """⟨qq⟩."""
    rho2: Floats
    """⟨pq⟩."""
    rho3: Floats
    """⟨ww⟩."""
    rho4: Floats
    """⟨qw⟩."""
    rho5: Floats
    """⟨pw⟩."""
    rho0_err: Floats
    """One sigma of ρ0."""
    rho1_err: Floats
    """One sigma of ρ1."""
    rho2_err: Floats
    """One sigma of ρ2."""
    rho3_err: Floats
    """One sigma of ρ3."""
    rho4_err: Floats
    """One sigma of ρ4."""
    rho5_err: Floats
    """One sigma of ρ5."""
    tau0: Floats | None = None
    """⟨gp⟩."""
    tau2: Floats | None = None
    """⟨gq⟩."""
    tau5: Floats | None = None
    """⟨gw⟩."""
    xi_sys: Floats | None = None
    """The false ξ+: α²ρ0 + β²ρ1 + η²ρ3 + 2αβρ2 + 2βηρ4 + 2αηρ5."""
    alpha: float | None = None
    """The share of p in the shear's error, αp + βq + ηw."""
    beta: float | None = None
    """That of q."""
    eta: float | None = None
    """That of w."""
    tau0_err: Floats | None = None
    """One sigma of τ0."""
    tau2_err: Floats | None = None
    """One sigma of τ2."""
    tau5_err: Floats | None = None
    """One sigma of τ5."""
    xi_sys_err: Floats | None = None
    """One sigma of the false ξ+."""
    alpha_err: float | None = None
    """One sigma of α."""
    beta_err: float | None = None
    """One sigma of β."""
    eta_err: float | None = None
    """One sigma of η."""
    leakage_cov: Floats | None = None
    """Of α, β and η."""
    p_value: float | None = None
    """The chance of so large an α, β and η, if the true ones are 0."""
    cov: Floats
    """Of ρ0 in all bins, then ρ1 to ρ5, and then τ0, τ2 and τ5."""
    edges: tuple[float, ...]
    """Of the bins, in arcminutes."""
    patches: int
    """Of the jackknife."""
    n_stars: int
    """The stars that were used."""
    n_excluded: int
    """Stars left out, as they are flagged or the model was fitted to them."""

    shown = ("theta", "npairs", *RHOS, *TAUS, "xi_sys", "xi_sys_err")
    rounded = (*PARAMETERS, *(f"{name}_err" for name in PARAMETERS), "p_value")

    def model(self) -> Floats:
        """Return (τ0, τ2 or τ5, bin) as the fitted α, β and η give them."""
        if self.alpha is None:
            raise ValueError("α, β and η need a catalogue of galaxies")
        values = np.nan_to_num([getattr(self, name) for name in PARAMETERS])
        return np.tensordot(values, np.array([getattr(self, name) for name in RHOS])[RHO_OF], 1)

    def plot(self) -> "Figure":
        """Draw each ρ, each τ with its fit, and the false ξ+.

        Returns
        -------
        matplotlib.figure.Figure
            Each statistic against the separation, with its error bars.
        """
        names = [name for name in LABELS if getattr(self, name) is not None]
        curves = {LABELS[k]: (getattr(self, k), getattr(self, f"{k}_err")) for k in names}
        fits = (
            {}
            if self.alpha is None
            else dict(zip((LABELS[name] for name in TAUS), self.model(), strict=True))
        )
        return plots.panels(self.theta, curves, fits, "θ (arcmin)")
