"""The correlations of a PSF's errors with each other and with the shear."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base.checks import Floats, warn
from pdfsym.catalogs.sphere import ARCMINUTE
from pdfsym.files.lists import of_survey
from pdfsym.files.runs.store import MAX_MEMORY
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.statistics.reading import Reading
from pdfsym.statistics.sky.cell_sums import SLOP
from pdfsym.statistics.sky.engine import Budget, PairEngine
from pdfsym.statistics.sky.estimates import PLUS_MINUS
from pdfsym.statistics.sky.inputs import Needs, read_sources
from pdfsym.statistics.sky.packing import Input
from pdfsym.statistics.sky.patches import PatchChoice, covariance
from pdfsym.statistics.sky.points import SkyPoints
from pdfsym.statistics.sky.profiles import TwoPoint, check_edges
from pdfsym.statistics.sky.tiling import Tiled, calibration_fields

from .leakage import Leakage
from .results import PARAMETERS, RHOS, TAUS, PsfStatistics
from .stars import StarRows

# By default there is a patch for so many stars, within these limits.
_STARS_IN_PATCH, _LEAST_PATCHES, _MOST_PATCHES = 10, 10, 150
LEAST_STARS = 10


def psf_statistics(
    residuals: Any,
    catalog: Any = None,
    *,
    edges: ArrayLike,
    patches: int | str | TwoPoint | None = None,
    subtract_mean: bool | str | None = None,
    method: str | None = None,
    slop: float = SLOP,
    max_memory: float = MAX_MEMORY,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    weight_column: str | None = None,
    id_column: str | None = None,
    survey: str | None = None,
    threads: int | None = None,
    client: Any = None,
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
    patches
        As for `correlation`. There is always a jackknife, by default of up to 150 patches.
    subtract_mean
        True takes the mean off the shear and off p, q and w, as befits a ξ+ of shapes less their
        mean. By default only a survey's recipe does so. "galaxies" takes it off the shear alone,
        as shear-psf-leakage does, which makes α too small if the PSF has a mean shape.
    method, slop, max_memory
        As for `cosebis`.
    normalize, weights, weight_column, id_column, survey, threads, client
        As for `shear`.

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
    are fitted by least squares, under the covariance of τ.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> stars = dict(zip(("ra", "dec", "star_e1", "star_e2"), rng.normal(0, 0.1, (4, 500))))
    >>> stars |= {"psf_e1": stars["star_e1"] - 0.01, "psf_e2": stars["star_e2"]}
    >>> stars["star_T"] = stars["psf_T"] = np.ones(500)
    >>> pdfsym.psf_statistics(stars, edges=[1, 3, 9]).rho1.round(6).tolist()
    [0.0001, 0.0001]
    """
    angles, choice = check_edges(edges, "arcmin", 180 * 60), PatchChoice.of(patches)
    if angles[0] == 0:
        raise ValueError("edges must start above 0, or a star's noise would be paired with itself")
    if not (subtract_mean in (None, True, False) or subtract_mean == "galaxies"):
        raise ValueError(
            f"subtract_mean must be True, False, None or 'galaxies', not {subtract_mean!r}"
        )
    reading = Reading.of(method, normalize, weights, weight_column, id_column)
    needs = Needs(patch_column=choice.column)
    with PairEngine.started(Budget(1e5, slop=slop), 0, max_memory, threads, client) as engine:
        stars, galaxies = StarRows.read(residuals, needs), []
        if (count := stars.judges.chunks.size) < LEAST_STARS:
            raise ValueError(f"ρ needs at least {LEAST_STARS} usable stars, and there are {count}")
        if catalog is not None:
            rows = read_sources(of_survey(catalog, survey), reading, needs, engine.store, client)
            subtract_mean = rows.subtracts_mean(None) if subtract_mean is None else subtract_mean
            galaxies = [Input(rows, subtracts_mean=bool(subtract_mean))]
        if patches is None:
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
        p, q, w = (own.layers[0] for own in fields)
        ends = [(p, None), (q, None), (q, p), (w, None), (q, w), (p, w)]
        ends += [(own, shear) for own in (p, q, w) if shear is not None]
        every = engine.pairs(ends, self.edges * ARCMINUTE)
        fits = [pairs.average() for pairs in every]
        each = [x.estimate(own).mixed(PLUS_MINUS) for x, own in zip(every, fits, strict=True)]
        samples = np.stack([own.samples[:, 0] for own in each], axis=1)
        jackknife = samples[1:].reshape(len(samples) - 1, -1)
        cov, names = covariance(jackknife), (*RHOS, *TAUS)[: len(ends)]
        found: dict[str, Any] = {}
        if shear is not None:
            first_tau = len(RHOS) * (len(self.edges) - 1)
            cov[first_tau:, first_tau:] += more_cov
            found = _leakage_fields(samples, more_cov) | calibration_fields(self.galaxies)
        errors = np.sqrt(np.diag(cov)).reshape(len(names), -1)
        for name, values, error in zip(names, samples[0], errors, strict=True):
            found |= {name: values, f"{name}_err": error}
        return PsfStatistics(
            **found,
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
