"""The numbers of a report, from its sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, collected_warnings, warn
from pdfsym._base.sampling import subsample
from pdfsym._base.tasks import stage
from pdfsym.catalog.positions import ARCMINUTE
from pdfsym.catalog.rows import Rows
from pdfsym.statistics.modes import ApertureModes, CosebiModes, Modes, angle
from pdfsym.statistics.pairs.estimates import PLUS_MINUS, Patches, covariance, independent_samples
from pdfsym.statistics.pairs.tiles import SkyPoints, calibration_fields
from pdfsym.statistics.psf_errors import (
    FIELDS,
    LEAST_STARS,
    PARAMETERS,
    RHOS,
    TAUS,
    PsfStatistics,
    RhoTau,
    field_of_stars,
)
from pdfsym.statistics.records import records_of
from pdfsym.statistics.sample import directions_of
from pdfsym.statistics.significance import p_of_zero

from .footprint import density_map
from .sample import ReportSample
from .trends import USUAL_AMPLITUDE, CosmicShear, Lookup, Trends

STARS_FOR_RHO = 100
_OF_MODEL = ("psf_e1", "psf_e2", "psf_T")
_LEAST_PAIRS, _SHOWN_STARS, _COMPARED_ROWS = 30, 1500, 5000
# The shapes of two tables' PSFs have opposite signs if they correlate by less than this.
_OPPOSITE = -0.5
# The least error of a star's shape. Those of a mock may have no noise.
_ROUNDING = 1e-7
SLOPES = {
    "psf_shape": ("psf_e1", "psf_e2"),
    **{key: (key, key) for key in ("psf_T", "snr", "size", "x", "y")},
}
"""The properties that g1 and g2 are fitted against in each test."""
USUAL_SHAPE_NOISE = 0.26

_MODES, _RADII = 5, 6
# By default the largest separation is this share of the root of the area, up to a limit, and the
# least is so many times smaller. It is 0.5′ or more, clear of blends, unless the field is small.
_SHARE_OF_SIDE, _MOST_THETA, _RANGE, _CLEAR, _LEAST_RANGE = 0.25, 250, 60, 0.5, 10
# So many pairs of each tomographic bin should be closer than that.
_CLOSE_PAIRS = 500
# A jackknife overstates the noise about points at separations past the side of a patch.
_SHARE_FOR_POINTS, _CLOSEST_TO_POINTS = 0.4, 0.1
_PATCHES_FOR_EACH_BIN, _LEAST_BINS, _MOST_BINS = 8, 3, 8


@dataclass(frozen=True)
class _NearestStar:
    tree: Any
    values: dict[str, Floats]

    def __call__(self, xyz: Floats) -> dict[str, Floats]:
        nearest = self.tree.query(xyz)[1]
        return {name: values[nearest] for name, values in self.values.items()}


def nearest_star(sample: ReportSample) -> Lookup | None:
    """Return what gives galaxies the PSF at the nearest star; None without stars or positions."""
    from scipy.spatial import KDTree

    if sample.residuals is None or sample.footprint is None:
        return None
    stars = sample.residuals.every.subsample
    return _NearestStar(KDTree(directions_of(stars)), {k: stars[k] for k in _OF_MODEL})


def _has_opposite_psf(galaxies: Rows, lookup: Lookup) -> bool:
    """Say, with a warning, whether the galaxies' PSF is the stars' with another sign."""
    sampled = galaxies.take(subsample(len(galaxies), _COMPARED_ROWS))
    is_opposite = False
    for name, theirs in lookup(directions_of(sampled)).items():
        ours = np.nan_to_num(sampled.columns.get(f" {name}", 0 * theirs)).astype(float)
        if ours @ theirs < _OPPOSITE * np.linalg.norm(ours) * np.linalg.norm(theirs):
            warn(
                f"{name} has opposite signs in the catalogue and in the PSF's residuals, so τ, α, "
                "β and η are left out. Use flip_g2 to put both tables in axes that point west and "
                "north"
            )
            is_opposite = True
    return is_opposite


def _without_leakage(result: PsfStatistics) -> PsfStatistics:
    """Blank what rests on both the galaxies and the stars."""
    names = (name + end for name in (*TAUS, *PARAMETERS, "xi_sys") for end in ("", "_err"))
    return replace(result, **{name: np.nan * getattr(result, name) for name in (*names, "p_value")})


def psf_numbers(
    sample: ReportSample, edges: Floats | None, trends: Trends, is_opposite: bool
) -> dict[str, Any] | None:
    """Return the stars' mean residuals and, if they have positions, ρ and τ.

    If the galaxies' PSF `is_opposite` to the stars', the two have other axes, and τ is NaN.
    """
    if sample.residuals is None:
        return None
    stars, sampled = sample.residuals.judges, sample.residuals.judges.subsample
    sums = np.sum(list(stars.chunks.map(_patch_sums, sample.patches)), axis=0)
    sums = sums[sums[:, -1] > 0]
    shown = sampled.take(subsample(len(sampled), _SHOWN_STARS))
    misses = field_of_stars(shown, "q")
    numbers = {
        "stars": stars.chunks.size,
        "stars_left_out": stars.chunks.excluded,
        "are_reserved": sample.residuals.are_reserved,
        "shape": _mean(sums[:, [0, 1, -1]]),
        "size": _mean(sums[:, [2, -1]]),
        "some_stars": {
            **{"ra": shown["ra"], "dec": shown["dec"], "q1": misses.real, "q2": misses.imag},
            **{"p1": shown["psf_e1"], "p2": shown["psf_e2"], "size": _size_error(shown)},
        },
        "is_opposite": is_opposite,
        "correlations": None,
    }
    if edges is None or stars.chunks.size < LEAST_STARS:
        return numbers
    fields, galaxies = [sample.tiled[name] for name in FIELDS], sample.tiled["galaxies"].layers[0]
    statistic = RhoTau(edges, [sample.inputs["galaxies"]])
    more_cov = _cosmic_tau(sample, trends, len(edges) - 1)
    result = statistic.measure(sample.engine, fields, galaxies, more_cov)
    if is_opposite:
        result = _without_leakage(result)
    table = result.to_table()
    numbers["correlations"] = {
        **{name: table[name].data for name in table.colnames},
        **{k: table.meta[k] for name in PARAMETERS for k in (name, f"{name}_err")},
        "model": result.model(),
        "p_value": result.p_value if result.n_stars >= STARS_FOR_RHO else np.nan,
        "shape_p_value": _rho_test(result, "rho1", "rho2", len(sums)),
        "size_p_value": _rho_test(result, "rho3", None, len(sums)),
    }
    return numbers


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


def _cosmic_tau(sample: ReportSample, trends: Trends, bins: int) -> Floats:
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
    if sample.inputs["galaxies"].means:
        responses -= np.outer(trends.shares, responses.sum(axis=0))
    return trends.cosmic.covariance(responses, trends.centres)


@dataclass(frozen=True)
class Scales:
    """The separations that are tested, in arcminutes."""

    least: float
    most: float
    bins: int

    @classmethod
    def of(cls, sample: ReportSample, area: float, least: Any, most: Any) -> "Scales":
        """Fill in what a user has not given, from the area in square arcminutes."""
        patches, in_bin = len(sample.engine.patches), sample.worth / len(sample.layers)
        if most is None:
            most = _rounded(min(_SHARE_OF_SIDE * np.sqrt(area), _MOST_THETA))
        most = angle("theta_max", most)
        if least is None:
            sparse = min(np.sqrt(_CLOSE_PAIRS * area * 2 / np.pi) / in_bin, most / 3)
            least = _rounded(max(most / _RANGE, min(_CLEAR, most / _LEAST_RANGE), sparse))
        bins = min(max(patches // _PATCHES_FOR_EACH_BIN, _LEAST_BINS), _MOST_BINS)
        return cls(angle("theta_min", least), most, bins)

    @property
    def edges(self) -> Floats:
        """For ξ+, ρ and τ."""
        return np.geomspace(self.least, self.most, self.bins + 1)

    @property
    def about_points(self) -> Floats:
        """The edges about stars and random points."""
        least, most = max(self.least / 4, _CLOSEST_TO_POINTS), _SHARE_FOR_POINTS * self.most
        return np.geomspace(min(least, most / 4), most, self.bins + 1)

    @property
    def radii(self) -> Floats:
        """Of polynomial apertures."""
        return np.geomspace(min(2 * self.least, self.most / 4), self.most / 2, _RADII)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def measured(
    sample: ReportSample, theta: tuple[Any, Any], area: float | None, is_lensed: bool
) -> dict[str, Any]:
    """Return each section's numbers. What cannot be measured is None."""
    numbers: dict[str, Any] = dict.fromkeys(("footprint", "scales", "modes", "stars", "randoms"))
    cosmic, scales = [CosmicShear(0)] * (len(sample.layers) + 1), None
    if sample.footprint is not None:
        sampled = sample.rows.subsample
        numbers["footprint"] = density_map(sampled["ra"], sampled["dec"], sample.rows.chunks.size)
        numbers["footprint"] |= {
            "cell": 60 * sample.footprint.side,
            "pixel_scale": sample.pixel_scale,
        }
        numbers["footprint"]["area_is_given"] = area is not None
        area = area or sample.footprint.area / 3600
        scales = Scales.of(sample, sample.footprint.area, *theta)
        numbers["modes"], cosmic = _modes(sample, scales, CosmicShear(USUAL_AMPLITUDE * is_lensed))
        numbers["scales"] = {"theta_min": scales.least, "theta_max": scales.most}
        for key in {"stars", "randoms"} & sample.tiled.keys():
            with stage(f"shear about {key}"):
                numbers[key] = _about_points(sample, key, scales)
    lookup = nearest_star(sample)
    is_opposite = lookup is not None and _has_opposite_psf(sample.rows.subsample, lookup)
    if sample.contents.columns.keys() >= set(_OF_MODEL):
        lookup = None  # the galaxies have their own
    with stage("trends"):
        trends = Trends.of(sample.rows, sample.layers, sample.patches, lookup, cosmic[0])
    with stage("ρ and τ"):
        numbers["psf"] = psf_numbers(sample, scales.edges if scales else None, trends, is_opposite)
        if numbers["psf"] and numbers["psf"]["correlations"] and scales:
            numbers["psf"]["xi"] = _xi_plus(sample, scales)
    return {
        "catalog": _contents(sample, area) | {"cosmic_amplitude": cosmic[0].amplitude},
        "samples": _samples(sample, trends, cosmic[1:], area),
        "trends": {key: _trend(sample, trends, names) for key, names in SLOPES.items()},
        **numbers,
    }


def _contents(sample: ReportSample, area: float | None) -> dict[str, Any]:
    contents, chunks = sample.contents, sample.rows.chunks
    return {
        "rows": contents.rows,
        "rows_used": contents.rows - sample.tiled["galaxies"].excluded,
        "rows_are_peaks": contents.is_scene,
        "warnings": contents.warnings,
        "subtracts_mean": sample.inputs["galaxies"].means is not None,
        "has_copies": chunks.holds_copies,
        "method": sample.rows.method and sample.rows.method.name,
        **calibration_fields([sample.inputs["galaxies"]]),
        "flags": dict(contents.flags),
        "masks": dict(contents.masks),
        "masked_share": np.mean(contents.masked_shares) if contents.masked_shares else None,
        "area": area,
        "patches": len(sample.engine.patches),
    }


def _samples(
    sample: ReportSample, trends: Trends, cosmic: list[CosmicShear], area: float | None
) -> list[dict[str, Any]]:
    """Describe all galaxies, and then each tomographic bin."""
    depths = [{"name": "all"} | _depth(sample.tiled["galaxies"].layers[0], area) | trends.mean()]
    for i, points in enumerate(sample.tiled["bins"].layers if "bins" in sample.tiled else ()):
        edges = sample.layers.edges
        name = (
            f"bin {sample.layers.labels[i]}"
            if edges is None
            else f"z {edges[i]:g}–{edges[i + 1]:g}"
        )
        name = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)
        depths.append({"name": name} | _depth(points, area) | trends.mean(i, cosmic[i]))
    return depths


def _depth(points: SkyPoints, area: float | None) -> dict[str, Any]:
    """n_eff and σ_e as Heymans et al. 2012 define them, with the response R for the weight."""
    sums = np.zeros(3)
    for tile in points.tiles:
        R, variance = records_of(tile.bundle)["summed"][:, 2:].astype(float).T
        sums += R.sum(), R @ R, variance.sum()
    total, squares, variance = sums if sums[0] > 0 else sums * np.nan
    noise = np.sqrt(variance / squares) / (1 if points.scale is None else points.scale.values[0])
    density = total**2 / squares / (3600 * (area or np.nan))
    usual = density * (USUAL_SHAPE_NOISE / (noise or np.nan)) ** 2
    return {"galaxies": len(points), "n_eff": density, "sigma_e": noise, "n_eff_usual": usual}


def _trend(sample: ReportSample, trends: Trends, names: tuple[str, str]) -> dict[str, Any]:
    numbers: dict[str, Any] = {
        "columns": [sample.contents.columns.get(name) for name in names],
        "lines": [],
    }
    numbers["is_known"] = trends.known >= set(names)
    return numbers | trends.slopes(names) if trends.axes.keys() & set(names) else numbers


def _modes(
    sample: ReportSample, scales: Scales, usual: CosmicShear
) -> tuple[dict[str, Any], list[CosmicShear]]:
    """Also return the cosmic shear of all galaxies, and then of each tomographic bin."""
    cosebis = CosebiModes.of(scales.least, scales.most, _MODES)
    wanted: dict[str, tuple[CosebiModes | ApertureModes, str]] = {
        "cosebis": (cosebis, "galaxies"),
        "aperture_mass": (ApertureModes.of(scales.radii, "polynomial"), "galaxies"),
        **({"tomographic": (cosebis, "bins")} if len(sample.layers) > 1 else {}),
    }
    results: dict[str, Any] = {}
    for name, (statistic, key) in wanted.items():
        with stage(f"B-modes: {name.replace('_', ' ')}"), collected_warnings() as messages:
            results[name] = statistic.measure(sample.engine, sample.inputs[key], sample.tiled[key])
        if name != "aperture_mass":  # a sparse catalogue just lacks its smallest radii
            for message in (f"COSEBIs: {message}" for message in messages):
                warn(message)
    whole, binned = usual.given(results["cosebis"]), results.get("tomographic")
    cosmic = [whole, whole]
    if binned is not None:
        autos = np.flatnonzero(binned.z_bin == binned.other_z_bin).reshape(-1, _MODES)
        cosmic[1:] = [whole.given(binned, rows) for rows in autos]
    return {name: _columns(result) for name, result in results.items()}, cosmic


def _columns(modes: Modes) -> dict[str, Any]:
    table = modes.to_table()
    return {name: table[name].data for name in table.colnames} | {"p_value": modes.p_value}


def _about_points(sample: ReportSample, key: str, scales: Scales) -> dict[str, Any]:
    ends = sample.tiled[key].layers[0], sample.tiled["galaxies"].layers[0]
    (pairs,) = sample.engine.pairs([ends], scales.about_points * ARCMINUTE)
    fits = pairs.average()
    estimate = pairs.estimate(fits)
    cov, patches = estimate.covariance(), len({tile.patch for tile in ends[0].tiles})
    tested = estimate.values.ravel().copy()
    if patches < 3 * tested.size:  # too few to test γ_× too
        tested[scales.bins :] = np.nan
    (gt, gx), (gt_err, gx_err) = estimate.values, np.sqrt(np.diag(cov)).reshape(2, -1)
    return {
        **{"points": len(ends[0]), "theta": np.array([x.separation for x in fits]) / ARCMINUTE},
        **{"gt": gt, "gt_err": gt_err, "gx": gx, "gx_err": gx_err},
        "p_value": p_of_zero(tested, cov, patches),
    }


def _xi_plus(sample: ReportSample, scales: Scales) -> dict[str, Any]:
    (pairs,) = sample.engine.pairs(
        [(sample.tiled["galaxies"].layers[0], None)], scales.edges * ARCMINUTE
    )
    estimate = pairs.estimate(pairs.average()).mixed(PLUS_MINUS)
    return {
        "xip": estimate.values[0],
        "xip_err": np.sqrt(np.diag(estimate.covariance()))[: scales.bins],
    }
