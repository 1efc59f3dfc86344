"""The numbers of a report, from its sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Floats, collected_warnings, warn
from pdfsym._base.progress import stage
from pdfsym.catalogs.sphere import ARCMINUTE
from pdfsym.files.runs.store import records_of
from pdfsym.statistics.significance import p_of_zero
from pdfsym.statistics.sky.estimates import PLUS_MINUS
from pdfsym.statistics.sky.modes.measures import ApertureModes, CosebiModes, angle
from pdfsym.statistics.sky.modes.results import Modes
from pdfsym.statistics.sky.points import SkyPoints
from pdfsym.statistics.sky.tiling import calibration_fields

from .cosmic import USUAL_AMPLITUDE, CosmicShear
from .footprint import density_map
from .psf_errors import nearest_star, psf_numbers
from .sample import Sample
from .trends import Trends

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
class Scales:
    """The separations that are tested, in arcminutes."""

    least: float
    most: float
    bins: int

    @classmethod
    def of(cls, sample: Sample, area: float, least: Any, most: Any) -> "Scales":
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
    sample: Sample, theta: tuple[Any, Any], area: float | None, is_lensed: bool
) -> dict[str, Any]:
    """Return each section's numbers. What cannot be measured is None."""
    found: dict[str, Any] = dict.fromkeys(("footprint", "scales", "modes", "stars", "randoms"))
    cosmic, scales = [CosmicShear(0)] * (len(sample.layers) + 1), None
    if sample.footprint is not None:
        sampled = sample.rows.subsample
        found["footprint"] = density_map(sampled["ra"], sampled["dec"], sample.rows.chunks.size)
        found["footprint"] |= {
            "cell": 60 * sample.footprint.side,
            "pixel_scale": sample.pixel_scale,
        }
        found["footprint"]["area_is_given"] = area is not None
        area = area or sample.footprint.area / 3600
        scales = Scales.of(sample, sample.footprint.area, *theta)
        found["modes"], cosmic = _modes(sample, scales, CosmicShear(USUAL_AMPLITUDE * is_lensed))
        found["scales"] = {"theta_min": scales.least, "theta_max": scales.most}
        for key in {"stars", "randoms"} & sample.tiled.keys():
            with stage(f"shear about {key}"):
                found[key] = _about_points(sample, key, scales)
    with stage("trends"):
        trends = Trends.of(
            sample.rows, sample.layers, sample.patches, nearest_star(sample), cosmic[0]
        )
    with stage("ρ and τ"):
        found["psf"] = psf_numbers(sample, scales.edges if scales else None, trends)
        if found["psf"] and found["psf"]["correlations"] and scales:
            found["psf"]["xi"] = _xi_plus(sample, scales)
    return {
        "catalog": _contents(sample, area) | {"cosmic_amplitude": cosmic[0].amplitude},
        "samples": _samples(sample, trends, cosmic[1:], area),
        "trends": {key: _trend(sample, trends, names) for key, names in SLOPES.items()},
        **found,
    }


def _contents(sample: Sample, area: float | None) -> dict[str, Any]:
    contents, chunks = sample.contents, sample.rows.chunks
    return {
        "rows": contents.rows,
        "rows_used": contents.rows - sample.tiled["galaxies"].excluded,
        "rows_are_peaks": contents.is_scene,
        "warnings": contents.warnings,
        "subtracts_mean": sample.inputs["galaxies"].subtracts_mean,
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
    sample: Sample, trends: Trends, cosmic: list[CosmicShear], area: float | None
) -> list[dict[str, Any]]:
    """Describe all galaxies, and then each tomographic bin."""
    found = [{"name": "all"} | _depth(sample.tiled["galaxies"].layers[0], area) | trends.mean()]
    for i, points in enumerate(sample.tiled["bins"].layers if "bins" in sample.tiled else ()):
        edges = sample.layers.edges
        name = (
            f"bin {sample.layers.labels[i]}"
            if edges is None
            else f"z {edges[i]:g}–{edges[i + 1]:g}"
        )
        name = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)
        found.append({"name": name} | _depth(points, area) | trends.mean(i, cosmic[i]))
    return found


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


def _trend(sample: Sample, trends: Trends, names: tuple[str, str]) -> dict[str, Any]:
    found: dict[str, Any] = {
        "columns": [sample.contents.columns.get(name) for name in names],
        "lines": [],
    }
    found["is_known"] = trends.known >= set(names)
    return found | trends.slopes(names) if trends.axes.keys() & set(names) else found


def _modes(
    sample: Sample, scales: Scales, usual: CosmicShear
) -> tuple[dict[str, Any], list[CosmicShear]]:
    """Also return the cosmic shear of all galaxies, and then of each tomographic bin."""
    cosebis = CosebiModes.of(scales.least, scales.most, _MODES)
    wanted: dict[str, tuple[CosebiModes | ApertureModes, str]] = {
        "cosebis": (cosebis, "galaxies"),
        "aperture_mass": (ApertureModes.of(scales.radii, "polynomial"), "galaxies"),
        **({"tomographic": (cosebis, "bins")} if len(sample.layers) > 1 else {}),
    }
    found: dict[str, Any] = {}
    for name, (statistic, key) in wanted.items():
        with stage(f"B-modes: {name.replace('_', ' ')}"), collected_warnings() as messages:
            found[name] = statistic.measure(sample.engine, sample.inputs[key], sample.tiled[key])
        if name != "aperture_mass":  # a sparse catalogue just lacks its smallest radii
            for message in (f"COSEBIs: {own}" for own in messages):
                warn(message)
    whole, binned = usual.given(found["cosebis"]), found.get("tomographic")
    cosmic = [whole, whole]
    if binned is not None:
        own = np.flatnonzero(binned.z_bin == binned.other_z_bin).reshape(-1, _MODES)
        cosmic[1:] = [whole.given(binned, rows) for rows in own]
    return {name: _columns(own) for name, own in found.items()}, cosmic


def _columns(modes: Modes) -> dict[str, Any]:
    table = modes.to_table()
    return {name: table[name].data for name in table.colnames} | {"p_value": modes.p_value}


def _about_points(sample: Sample, key: str, scales: Scales) -> dict[str, Any]:
    ends = sample.tiled[key].layers[0], sample.tiled["galaxies"].layers[0]
    (pairs,) = sample.engine.pairs([ends], scales.about_points * ARCMINUTE)
    found = pairs.estimate(fits := pairs.average())
    cov, patches = found.covariance(), len({tile.patch for tile in ends[0].tiles})
    tested = found.values.ravel().copy()
    if patches < 3 * tested.size:  # too few to test γ_× too
        tested[scales.bins :] = np.nan
    (gt, gx), (gt_err, gx_err) = found.values, np.sqrt(np.diag(cov)).reshape(2, -1)
    return {
        **{"points": len(ends[0]), "theta": np.array([x.separation for x in fits]) / ARCMINUTE},
        **{"gt": gt, "gt_err": gt_err, "gx": gx, "gx_err": gx_err},
        "p_value": p_of_zero(tested, cov, patches),
    }


def _xi_plus(sample: Sample, scales: Scales) -> dict[str, Any]:
    (pairs,) = sample.engine.pairs(
        [(sample.tiled["galaxies"].layers[0], None)], scales.edges * ARCMINUTE
    )
    found = pairs.estimate(pairs.average()).mixed(PLUS_MINUS)
    return {"xip": found.values[0], "xip_err": np.sqrt(np.diag(found.covariance()))[: scales.bins]}
