"""The correlations of a PSF's errors with each other and with the shear."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, warn, with_options
from pdfsym._base.columns import axes_of
from pdfsym.catalog.catalog import Catalog, Chunks, EmptySampleError, Part, as_catalog
from pdfsym.catalog.files import NONE_RESERVED, RESERVED, RESIDUALS, load_residuals
from pdfsym.catalog.positions import ARCMINUTE
from pdfsym.catalog.rows import Rows, Shapes, select_rows
from pdfsym.fitting.methods import GivenShapes
from pdfsym_options import AverageOptions, CatalogOptions, LeakageOptions

from .means import Means
from .pairs.engine import Budget, PairEngine
from .pairs.estimates import PLUS_MINUS, PatchChoice, covariance, independent_samples
from .pairs.profiles import TwoPoint, check_edges
from .pairs.tiles import Input, SkyPoints, Tiled, calibration_fields
from .significance import chi_square, p_value, whitener
from .sky_samples import SkyLabels, SkyNeeds, SkyRows, read_sources

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIELDS = ("p", "q", "w")
RHO_OF = np.array([[0, 2, 5], [2, 1, 4], [5, 4, 3]])
"""The number of the ρ that correlates each two of p, q and w."""
# With fewer patches than this for each τ, their covariance is too noisy to weigh them by.
_PATCHES_FOR_EACH_VALUE = 2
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
# By default there is a patch for so many stars, within these limits.
_STARS_IN_PATCH, _LEAST_PATCHES, _MOST_PATCHES = 10, 10, 150
LEAST_STARS = 10


def field_of_stars(rows: Rows, name: str) -> Array:
    """Return the complex p = e_psf, q = e_star − e_psf, or w = e_star (T_star − T_psf)/T_star."""
    star, psf = (rows[f"{kind}_e1"] + 1j * rows[f"{kind}_e2"] for kind in ("star", "psf"))
    if name == "w":
        return star * (1 - rows["psf_T"] / rows["star_T"])
    return psf if name == "p" else star - psf


@dataclass(frozen=True)
class _Field(GivenShapes):
    letter: str = "p"

    def shapes(self, rows: Rows) -> Shapes:
        values = field_of_stars(rows, self.letter)
        return Shapes(values.real, values.imag, np.ones(len(rows)))


@dataclass(frozen=True)
class StarRows:
    """The usable rows of a table of residuals."""

    every: SkyRows
    judges: SkyRows
    """Those that the model has not seen, if there are any."""
    are_reserved: bool

    @classmethod
    def read(
        cls, residuals: Any, needs: SkyNeeds, placed: Callable[[Any], Any] | None = None
    ) -> "StarRows":
        """Read tables or files. `placed` may give a table its positions."""

        def read(only_reserved: bool) -> SkyRows:
            reader = _StarReading(replace(needs, what="the table of stars"), only_reserved, placed)
            chunks = Chunks(Catalog(residuals), reader)
            return SkyRows(chunks, chunks.subsample(), None, chunks.summaries)

        try:
            every = read(False)
        except EmptySampleError as error:
            raise EmptySampleError(f"the PSF's residuals have no usable star, as {error}") from None
        reserved = sum(chunk.more for chunk in every.labels)
        if not reserved:
            warn(NONE_RESERVED)
        return cls(every, read(True) if 0 < reserved < every.chunks.size else every, reserved > 0)

    def inputs(self, subtract_mean: bool) -> list[Input]:
        """Return p, q and w."""
        fields = (replace(self.judges, method=_Field(letter=name)) for name in FIELDS)
        return [Input(rows, means=Means.of(rows, subtract_mean)) for rows in fields]


@dataclass(frozen=True)
class _StarReading:
    needs: SkyNeeds
    only_reserved: bool
    placed: Callable[[Table], Table] | None
    named: tuple[str, ...] = ()

    def table(self, part: Part) -> Table:
        table = load_residuals(part)
        return self.placed(table) if self.placed else table

    def rows(self, table: Table) -> Rows:
        if axes_of(table) != "sky":
            raise ValueError(
                f"the PSF's residuals are in the {axes_of(table)} frame, and this needs the sky "
                "frame: measure them with a WCS"
            )
        rows = select_rows(table, (*RESIDUALS, RESERVED), allow_empty=True)
        rows = rows.where(rows[RESERVED] > 0) if self.only_reserved else rows
        return self.needs.add_to(rows, table)

    def summary(self, table: Table, rows: Rows) -> SkyLabels:
        """With the number of reserved stars."""
        return self.needs.describe(table, rows)._replace(more=np.count_nonzero(rows[RESERVED]))


@dataclass(frozen=True)
class Leakage:
    """α, β and η, and the false ξ+ that they make."""

    values: Floats
    cov: Floats
    p_value: float
    """For α = β = η = 0."""
    xi: Floats
    xi_err: Floats

    @classmethod
    def of(cls, rho: Floats, tau: Floats, more_cov: Floats | float = 0) -> "Leakage":
        """Fit samples (1 + patches, ρ or τ, bin). `more_cov` is noise of τ that they do not show.

        A parameter is NaN if its field is zero, or if no τ is known.
        """
        patches, matrices = len(tau) - 1, rho[:, RHO_OF]
        design = matrices.transpose(0, 1, 3, 2).reshape(len(tau), -1, 3)
        tau = tau.reshape(len(tau), -1)
        used = np.isfinite(tau).all(axis=0) & np.isfinite(design).all(axis=(0, 2))
        design, tau = np.nan_to_num(design), np.nan_to_num(tau)
        cov = covariance(tau[1:]) + more_cov
        is_full = patches >= _PATCHES_FOR_EACH_VALUE * int(used.sum())
        white = whitener(cov if is_full else np.diag(np.diag(cov)), used)
        terms = white @ design[0]
        root = whitener(terms.T @ terms)
        solver = root.T @ root @ terms.T @ white
        values = solver @ tau[0]

        # Weights from the same jackknife add noise, and hide some (Dodelson & Schneider 2013).
        spare = (len(white) - len(root)) * is_full
        growth = (
            (patches - 1) * (patches - 2) / max((patches - 1 - spare) * (patches - 2 - spare), 1)
        )
        shifts = (tau - design @ values)[1:] @ solver.T * np.sqrt(growth)
        unseen = solver @ (0 * cov + more_cov) @ solver.T
        errors = covariance(shifts) + unseen

        # Rao's test of some means, given others that are zero.
        chi2, freedom = chi_square(values, solver @ cov @ solver.T)
        misfit = np.sum(np.square(white @ (tau[0] - design[0] @ values))) * is_full
        worth = independent_samples(patches)
        chance = p_value(chi2 * (worth - 1 - spare) / (worth - 1 + misfit), freedom, worth - spare)

        xi = np.einsum("i,sijb,j->sb", values, matrices, values)
        slope = 2 * np.tensordot(values, matrices[0], 1)
        variance = np.diag(covariance(xi[1:] + shifts @ slope) + slope.T @ unseen @ slope)
        variance = variance + 2 * np.einsum("ijb,jk,klb,li->b", *[matrices[0], errors] * 2)
        known, any_known = np.where(root.any(axis=0), 1, np.nan), 1 if len(root) else np.nan
        return cls(
            values * known,
            errors * np.outer(known, known),
            chance,
            xi[0] * any_known,
            np.sqrt(variance.clip(0)) * any_known,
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


@with_options
def psf_statistics(
    residuals: Any,
    catalog: Any = None,
    *,
    edges: ArrayLike,
    pairs: LeakageOptions,
    fit: AverageOptions,
    reading: CatalogOptions,
) -> PsfStatistics:
    """Measure the ρ statistics of a PSF's errors and, given galaxies, how they leak into the shear.

    Parameters
    ----------
    residuals
        From `psf_residuals`, or Piff's HSMCatalog: a table, a file or a list of them, with ra and
        dec. Only the reserved stars are used, if there are any.
    catalog
        The galaxies, as for `correlation`. They give τ, α, β, η and the false ξ+.
    edges
        Of the bins of separation, in arcminutes unless they carry a unit.

    Returns
    -------
    PsfStatistics
        `rho0` to `rho5`, `tau0 tau2 tau5` and the false ξ+ `xi_sys` at `theta` arcminutes; `alpha`,
        `beta` and `eta`; an error for each, such as `rho1_err`; and `cov`.

    Notes
    -----
    The definitions are those of shear-psf-leakage: p = e_psf, q = e_star − e_psf and
    w = e_star (T_star − T_psf)/T_star, with all stars of equal weight. If the shear errs by
    αp + βq + ηw, then τ0 = αρ0 + βρ2 + ηρ5, τ2 = αρ2 + βρ1 + ηρ4 and τ5 = αρ5 + βρ4 + ηρ3. These
    are fitted by least squares, under the covariance of τ. There is always a jackknife, by default
    of up to 150 patches.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> stars = dict(zip(("ra", "dec", "star_e1", "star_e2"), rng.normal(0, 0.1, (4, 500))))
    >>> stars |= {"psf_e1": stars["star_e1"] - 0.01, "psf_e2": stars["star_e2"]}
    >>> stars["star_T"] = stars["psf_T"] = np.ones(500)
    >>> pdfsym.psf_statistics(stars, edges=[1, 3, 9]).rho1.round(6).tolist()
    [0.0001, 0.0001]
    """
    angles = check_edges(edges, "arcmin", 180 * 60)
    choice, subtract_mean = PatchChoice.of(pairs.patches), pairs.subtract_mean
    if angles[0] == 0:
        raise ValueError("edges must start above 0, or a star's noise would be paired with itself")
    if not (subtract_mean in (None, True, False) or subtract_mean == "galaxies"):
        raise ValueError(
            f"subtract_mean must be True, False, None or 'galaxies', not {subtract_mean!r}"
        )
    needs, galaxy_catalog = SkyNeeds(patch_column=choice.column), as_catalog(catalog, reading)
    with PairEngine.started(galaxy_catalog, Budget(1e5, slop=pairs.slop)) as engine:
        stars, galaxies = StarRows.read(residuals, needs), []
        count = stars.judges.chunks.size
        if count < LEAST_STARS:
            raise ValueError(f"ρ needs at least {LEAST_STARS} usable stars, and there are {count}")
        if catalog is not None:
            rows = read_sources(galaxy_catalog, fit, needs)
            means = Means.of(rows, None if subtract_mean is None else bool(subtract_mean))
            subtract_mean = subtract_mean or means is not None
            galaxies = [Input(rows, means=means)]
        if pairs.patches is None:
            choice = PatchChoice(min(max(count // _STARS_IN_PATCH, _LEAST_PATCHES), _MOST_PATCHES))
        fields = stars.inputs(bool(subtract_mean) and subtract_mean != "galaxies")
        tiled = engine.samples([*galaxies, *fields], choice, singly=False)
        shear = tiled[0].layers[0] if galaxies else None
        return RhoTau(angles, galaxies).measure(engine, tiled[-3:], shear)


@dataclass(frozen=True)
class RhoTau:
    """ρ of the stars' fields p, q and w, and τ of those with any galaxies."""

    edges: Floats
    """In arcminutes."""
    galaxies: Sequence[Input] = ()

    def measure(
        self,
        engine: PairEngine,
        fields: Sequence[Tiled],
        shear: SkyPoints | None,
        more_cov: Floats | float = 0,
    ) -> PsfStatistics:
        """Sum the pairs. `more_cov` is noise of τ that the jackknife does not see."""
        p, q, w = (field.layers[0] for field in fields)
        ends = [(p, None), (q, None), (q, p), (w, None), (q, w), (p, w)]
        ends += [(sample, shear) for sample in (p, q, w) if shear is not None]
        every = engine.pairs(ends, self.edges * ARCMINUTE)
        fits = [pairs.average() for pairs in every]
        each = [
            x.estimate(of_pairs).mixed(PLUS_MINUS) for x, of_pairs in zip(every, fits, strict=True)
        ]
        samples = np.stack([estimate.samples[:, 0] for estimate in each], axis=1)
        jackknife = samples[1:].reshape(len(samples) - 1, -1)
        cov, names = covariance(jackknife), (*RHOS, *TAUS)[: len(ends)]
        values_by_name: dict[str, Any] = {}
        if shear is not None:
            first_tau = len(RHOS) * (len(self.edges) - 1)
            cov[first_tau:, first_tau:] += more_cov
            values_by_name = _leakage_fields(samples, more_cov) | calibration_fields(self.galaxies)
        errors = np.sqrt(np.diag(cov)).reshape(len(names), -1)
        for name, values, error in zip(names, samples[0], errors, strict=True):
            values_by_name |= {name: values, f"{name}_err": error}
        return PsfStatistics(
            **values_by_name,
            **engine.patches.fields,
            theta=np.array([fit.separation for fit in fits[0]]) / ARCMINUTE,
            npairs=np.array([fit.pairs for fit in fits[0]]),
            cov=cov,
            jackknife=jackknife,
            edges=tuple(self.edges.tolist()),
            n_stars=len(p),
            n_excluded=fields[0].excluded,
        )


def _leakage_fields(samples: Floats, more_cov: Floats | float) -> dict[str, Any]:
    rho, tau = np.split(samples, [len(RHOS)], axis=1)
    fit = Leakage.of(rho, tau, more_cov)
    if np.isnan(fit.values).all():
        warn(
            "α, β and η are NaN, because no bin has both star-star and star-galaxy pairs in "
            "several patches. Check that the stars and the galaxies cover the same sky"
        )
    errors = np.sqrt(np.diag(fit.cov))
    return {
        **dict(zip(PARAMETERS, fit.values.tolist(), strict=True)),
        **dict(zip((f"{name}_err" for name in PARAMETERS), errors.tolist(), strict=True)),
        **{"xi_sys": fit.xi, "xi_sys_err": fit.xi_err},
        **{"leakage_cov": fit.cov, "p_value": fit.p_value},
    }
