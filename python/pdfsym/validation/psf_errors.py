"""The numbers of a report that come from the PSF's residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.subsamples import subsample
from pdfsym.catalogs.rows import Rows
from pdfsym.files.runs.store import records_of
from pdfsym.statistics.reading import directions_of
from pdfsym.statistics.significance import p_of_zero
from pdfsym.statistics.sky.patches import Patches, covariance, independent_samples
from pdfsym.statistics.sky.psf.correlations import LEAST_STARS, RhoTau
from pdfsym.statistics.sky.psf.results import PARAMETERS, RHOS, PsfStatistics
from pdfsym.statistics.sky.psf.stars import FIELDS, field_of_stars

from .sample import Sample
from .trends import Lookup, Trends

STARS_FOR_RHO = 100
_OF_MODEL = ("psf_e1", "psf_e2", "psf_T")
_LEAST_PAIRS, _SHOWN_STARS, _COMPARED_ROWS = 30, 1500, 5000
# The shapes of two tables' PSFs have opposite signs if they correlate by less than this.
_OPPOSITE = -0.5
# The least error of a star's shape. Those of a mock may have no noise.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class _NearestStar:
    tree: Any
    values: dict[str, Floats]

    def __call__(self, xyz: Floats) -> dict[str, Floats]:
        nearest = self.tree.query(xyz)[1]
        return {name: own[nearest] for name, own in self.values.items()}


def nearest_star(sample: Sample) -> Lookup | None:
    """Return what gives galaxies the PSF at the nearest star, if they lack their own."""
    from scipy.spatial import KDTree

    if sample.residuals is None or sample.footprint is None:
        return None
    stars, sampled = sample.residuals.every.subsample, sample.rows.subsample
    lookup = _NearestStar(KDTree(directions_of(stars)), {k: stars[k] for k in _OF_MODEL})
    sampled = sampled.take(subsample(len(sampled), _COMPARED_ROWS))
    for name, theirs in lookup(directions_of(sampled)).items():
        ours = np.nan_to_num(sampled.columns.get(f" {name}", 0 * theirs)).astype(float)
        if ours @ theirs < _OPPOSITE * np.linalg.norm(ours) * np.linalg.norm(theirs):
            warn(
                f"{name} has opposite signs in the catalogue and in the PSF's residuals, so τ, α, "
                "β and η are wrong. Use flip_g2 to put both tables in axes that point west and "
                "north"
            )
    return None if sample.contents.columns.keys() >= set(_OF_MODEL) else lookup


def psf_numbers(sample: Sample, edges: Floats | None, trends: Trends) -> dict[str, Any] | None:
    """Return the stars' mean residuals and, if they have positions, ρ and τ."""
    if sample.residuals is None:
        return None
    stars, sampled = sample.residuals.judges, sample.residuals.judges.subsample
    sums = np.sum(list(stars.chunks.map(_patch_sums, sample.patches)), axis=0)
    sums = sums[sums[:, -1] > 0]
    shown = sampled.take(subsample(len(sampled), _SHOWN_STARS))
    misses = field_of_stars(shown, "q")
    found = {
        "stars": stars.chunks.size,
        "stars_left_out": stars.chunks.excluded,
        "are_reserved": sample.residuals.are_reserved,
        "shape": _mean(sums[:, [0, 1, -1]]),
        "size": _mean(sums[:, [2, -1]]),
        "some_stars": {
            **{"ra": shown["ra"], "dec": shown["dec"], "q1": misses.real, "q2": misses.imag},
            **{"p1": shown["psf_e1"], "p2": shown["psf_e2"], "size": _size_error(shown)},
        },
        "correlations": None,
    }
    if edges is None or stars.chunks.size < LEAST_STARS:
        return found
    fields, galaxies = [sample.tiled[name] for name in FIELDS], sample.tiled["galaxies"].layers[0]
    statistic = RhoTau(edges, [sample.inputs["galaxies"]])
    more_cov = _cosmic_tau(sample, trends, len(edges) - 1)
    result = statistic.measure(sample.engine, fields, galaxies, more_cov)
    table = result.to_table()
    found["correlations"] = {
        **{name: table[name].data for name in table.colnames},
        **{k: table.meta[k] for name in PARAMETERS for k in (name, f"{name}_err")},
        "model": result.model(),
        "p_value": result.p_value if result.n_stars >= STARS_FOR_RHO else np.nan,
        "shape_p_value": _rho_test(result, "rho1", "rho2", len(sums)),
        "size_p_value": _rho_test(result, "rho3", None, len(sums)),
    }
    return found


def _size_error(rows: Rows) -> Floats:
    """It is taken over the model's size, as the noise in a star's would bias the mean."""
    return rows["star_T"] / rows["psf_T"] - 1


def _patch_sums(rows: Rows, patches: Patches) -> Floats:
    """Return (patch; Σq1, Σq2, ΣδT/T or the number of stars)."""
    patch, q = patches(rows, directions_of(rows)), field_of_stars(rows, "q")
    terms = q.real, q.imag, _size_error(rows), np.ones(len(rows))
    return np.transpose([np.bincount(patch, term, patches.count) for term in terms])


def _mean(sums: Floats) -> dict[str, Any]:
    """Take (patch, sum), of which the last is the count."""
    total = sums.sum(axis=0)
    mean, cov = total[:-1] / total[-1], np.full((len(total) - 1,) * 2, np.nan)
    if total[-1] >= LEAST_STARS and len(sums) > 1:
        cov = covariance((total - sums)[:, :-1] / (total - sums)[:, -1:])
        cov += np.eye(len(cov)) * _ROUNDING**2
    return {"mean": mean, "err": np.sqrt(np.diag(cov)), "p_value": p_of_zero(mean, cov, len(sums))}


def _rho_test(result: PsfStatistics, each: str, averaged: str | None, patches: int) -> float:
    """Test each bin of one ρ, and the mean of another whose bins hardly differ."""
    if result.n_stars < STARS_FOR_RHO:
        return np.nan
    values = np.concatenate([getattr(result, name) for name in RHOS])
    picks = np.eye(len(values)).reshape(len(RHOS), len(result.theta), -1)
    picks = picks[:, result.npairs >= _LEAST_PAIRS]
    tested = picks[RHOS.index(each)]
    if averaged and len(tested):
        tested = np.vstack([tested, picks[RHOS.index(averaged)].mean(axis=0)])
    cov = tested @ np.nan_to_num(result.cov[: len(values), : len(values)]) @ tested.T
    cov += np.eye(len(cov)) * _ROUNDING**4
    return p_of_zero(tested @ np.nan_to_num(values), cov, independent_samples(patches))


def _cosmic_tau(sample: Sample, trends: Trends, bins: int) -> Floats:
    """A shear in one patch adds to each τ as the mean of the stars' field there."""
    nearest = sample.patches.guides.query(trends.centres)[1]
    centres = sample.engine.patches.centres
    assert centres is not None
    of_engine = sample.patches.guides.query(centres)[1]
    means = []
    for name in FIELDS:
        sums: Array = np.zeros((sample.patches.count, 3))
        for tile in sample.tiled[name].layers[0].tiles:
            sums[of_engine[tile.patch]] += records_of(tile.bundle)["summed"][:, :3].sum(axis=0)
        means.append((sums[:, 0] + 1j * sums[:, 1])[nearest] / sums[nearest, 2].clip(1))
    responses = trends.shares[:, None] * np.repeat(means, bins, axis=0).T
    if sample.inputs["galaxies"].subtracts_mean:
        responses -= np.outer(trends.shares, responses.sum(axis=0))
    return trends.cosmic.covariance(responses, trends.centres)
