"""The null tests in words, from a report's numbers, and the verdicts on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym._base.plots import with_error
from pdfsym.statistics.psf_errors import LEAST_STARS, PARAMETERS
from pdfsym.statistics.significance import adjusted

from .measurements import STARS_FOR_RHO

FALSE_ALARMS = 0.05
"""The share of clean catalogues in which any test fails."""
PASS, SMALL, FAIL, NOT_RUN = "pass", "negligible", "fail", "not run"
Numbers = dict[str, Any]

# Stars show a PSF's mean shape and size only this well, as faint galaxies lie under them.
SMALL_SHAPE_ERROR, SMALL_SIZE_ERROR = 2e-4, 2e-3

_RESIDUALS = "Needs the PSF's residuals (--residuals), from pdfsym measure, psf_residuals or Piff."
_POSITIONS = "Needs ra and dec, or x and y on a single frame."
_MORE_DATA = "Needs more galaxies, or a larger field."
_OF_PSF = "The PSF model is wrong, or leaks into the shapes."
_OF_SELECTION = "A cut or weight follows the shear or the PSF, or the noise is not as assumed."
_OF_CAMERA = "Look at the WCS, the PSF model, and the detector's own effects."
_TRENDS = {
    "psf_shape": (
        "the PSF's shape",
        "the columns psf_e1 and psf_e2, or the PSF's residuals",
        _OF_PSF,
    ),
    "psf_T": ("the PSF's size", "the column psf_T, or the PSF's residuals", _OF_PSF),
    "snr": ("SNR", "the column snr", _OF_SELECTION),
    "size": ("the galaxies' size", "the column size", _OF_SELECTION),
    "x": ("x on the frame", "the column x", _OF_CAMERA),
    "y": ("y on the frame", "the column y", _OF_CAMERA),
}
_POINTS = {
    "stars": (
        "stars",
        "Needs a list of stars (--stars), or the PSF's residuals.",
        "Stars' light, or the PSF model near them, alters the shapes.",
    ),
    "randoms": ("random points", "", "An additive bias, seen along the edges and the masks."),
}


@dataclass(frozen=True)
class NullTest:
    """A quantity that should be zero."""

    key: str
    """A short name, such as "mean_shear"."""
    name: str
    """What is tested, in words."""
    section: str
    """The part of the report that has its numbers."""
    finding: str
    """What was measured or, if the test was not run, what it needs."""
    p_value: float = np.nan
    """The chance of a result this far from zero in a clean catalogue; NaN if it was not run."""
    adjusted_p_value: float = np.nan
    """The same, allowing for the number of tests by Holm's method."""
    verdict: str = NOT_RUN
    """"fail" if that is under 0.05, and otherwise "pass"; "negligible" for a sure result that is
    too small to matter; or "not run".
    """
    advice: str = ""
    """The usual causes of a failure."""


def judged(tests: Sequence[NullTest]) -> tuple[NullTest, ...]:
    """Give each test its verdict. One that comes as "negligible" cannot fail."""

    def verdict(test: NullTest, chance: float) -> str:
        if np.isnan(chance):
            return NOT_RUN
        return PASS if chance >= FALSE_ALARMS else SMALL if test.verdict == SMALL else FAIL

    chances = adjusted([test.p_value for test in tests]).tolist()
    return tuple(
        replace(test, adjusted_p_value=chance, verdict=verdict(test, chance))
        for test, chance in zip(tests, chances, strict=True)
    )


def summary(tests: Sequence[NullTest]) -> str:
    """Say in a sentence or two what the tests found."""
    run = [test for test in tests if test.verdict != NOT_RUN]
    failed = sum(test.verdict == FAIL for test in run)
    sentence = f"All {len(run)} tests that were run pass." if run else "No test could be run."
    if failed:
        sentence = f"{failed} of {len(run)} tests fail{'s' * (failed == 1)}."
    if run and (others := len(tests) - len(run)):
        sentence += f" {others} more could not be run."
    return sentence


def null_tests(numbers: Numbers) -> list[NullTest]:
    """Return every test, as yet with no verdict."""
    groups = _means, _trends, _residuals, _leakage, _b_modes, _points
    return [test for group in groups for test in group(numbers)]


def slope_text(line: Numbers) -> str:
    """Write a slope with its error. Against x or y, it is for 1000 pixels."""
    slope, error = np.array([line["slope"], line["slope_err"]], float)
    factor = 1000 if line["property"] in ("x", "y") else 1
    return with_error(factor * slope, factor * error) if np.isfinite(slope) else "not known"


def _run(test: NullTest, p_value: float | None, finding: str, needs: str = _MORE_DATA) -> NullTest:
    if p_value is None or np.isnan(p_value):
        return replace(test, finding=needs)
    return replace(test, p_value=float(p_value), finding=finding)


def _pair(names: str, values: Any, errors: Any) -> str:
    each = zip(names.split(), values, errors, strict=True)
    return ", ".join(f"{name} = {with_error(value, error)}" for name, value, error in each)


def _largest(numbers: Numbers, *names: str) -> str:
    """Say how far the worst of some points is from zero."""
    values, errors = (
        np.concatenate([numbers[name + end] for name in names]) for end in ("", "_err")
    )
    pulls = np.abs(values[errors > 0] / errors[errors > 0])
    return f"The largest of {len(pulls)} points is {pulls.max(initial=0):.1f}σ from zero."


def _means(numbers: Numbers) -> Iterator[NullTest]:
    advice = "An additive bias, most often from the PSF; or a massive lens in a small field."
    if numbers["catalog"]["subtracts_mean"]:
        advice += " The survey's recipe takes it off before any correlation."
    samples = numbers["samples"]
    for i, sample in enumerate(samples[: len(samples) if len(samples) > 2 else 1]):
        key, name = (
            (f"mean_shear_{i - 1}", f"Mean shear, {sample['name']}")
            if i
            else ("mean_shear", "Mean shear")
        )
        test = NullTest(key, name, "samples", "", advice=advice)
        yield _run(test, sample["p_value"], _pair("g1 g2", sample["g"], sample["g_err"]))


def _trends(numbers: Numbers) -> Iterator[NullTest]:
    for key, (name, needs, advice) in _TRENDS.items():
        trend = numbers["trends"][key]
        test = NullTest(
            f"trend_{key}", f"Shear against {name}", "trends", f"Needs {needs}.", advice=advice
        )
        lines = trend["lines"]
        if lines:
            slopes = (f"{slope_text(line)} for g{line['component']}" for line in lines)
            unit = {"snr": ", per dex"}.get(key, ", per 1000 pixels" * (key in "xy"))
            yield _run(test, trend["p_value"], f"Slope {', '.join(slopes)}{unit}")
        elif trend["is_known"]:
            yield replace(test, finding=f"Needs {name} to vary. Any bias is in the mean shear.")
        else:
            yield test


def _residuals(numbers: Numbers) -> Iterator[NullTest]:
    for key, names, small, rho, effect in (
        ("shape", "δe1 δe2", SMALL_SHAPE_ERROR, ("rho1", "rho2"), "adds a false shear"),
        ("size", "δT/T", SMALL_SIZE_ERROR, ("rho3",), "scales the shear, and lets the PSF leak"),
    ):
        advice = f"The PSF model has the wrong {key}, which {effect}."
        symbols = ", ".join(name.replace("rho", "ρ") for name in rho)
        mean = NullTest(
            f"psf_{key}", f"Mean error of the PSF's {key}", "psf", _RESIDUALS, advice=advice
        )
        pattern = replace(
            mean, key=f"rho_{key}", name=f"Correlated errors of the PSF's {key} ({symbols})"
        )
        psf = numbers["psf"]
        if psf:
            residual, needs = psf[key], f"stars over the whole field, and has {psf['stars']}."
            finding = _pair(names, residual["mean"], residual["err"])
            mean = _run(mean, residual["p_value"], finding, f"Needs {LEAST_STARS} or more {needs}")
            mean = (
                replace(mean, verdict=SMALL) if np.linalg.norm(residual["mean"]) < small else mean
            )
            needs = f"Needs {STARS_FOR_RHO} or more {needs}" if numbers["scales"] else _POSITIONS
            pattern = replace(pattern, finding=needs)
            residual = psf["correlations"]
            if residual:
                pattern = _run(pattern, residual[f"{key}_p_value"], _largest(residual, *rho), needs)
        yield from (mean, pattern)


def _leakage(numbers: Numbers) -> Iterator[NullTest]:
    name = "Leakage of the PSF into the shear (τ)"
    test = NullTest("leakage", name, "leakage", _RESIDUALS, advice=_OF_PSF)
    psf = numbers["psf"]
    if psf:
        needs = f"Needs {STARS_FOR_RHO} or more stars among the galaxies, and has {psf['stars']}."
        if psf["is_opposite"]:
            needs = "Needs the galaxies and the stars in the same axes, but one table is mirrored."
        test = replace(test, finding=needs if numbers["scales"] else _POSITIONS)
        rho_tau = psf["correlations"]
        if rho_tau:
            fitted = ([rho_tau[name + end] for name in PARAMETERS] for end in ("", "_err"))
            test = _run(test, rho_tau["p_value"], _pair("α β η", *fitted), needs)
    yield test


def _b_modes(numbers: Numbers) -> Iterator[NullTest]:
    advice = (
        "Lensing makes none. Look at the PSF, the astrometry and repeated rows, and check the sign "
        "of g2 (--flip-g2)."
    )
    names = {"cosebis": "COSEBIs", "aperture_mass": "aperture mass"}
    names |= {"tomographic": "COSEBIs of all pairs of bins"} if len(numbers["samples"]) > 2 else {}
    for key, name in names.items():
        test = NullTest(f"b_modes_{key}", f"B-modes: {name}", "modes", _POSITIONS, advice=advice)
        modes = numbers["modes"] and numbers["modes"][key]
        yield _run(test, modes["p_value"], _largest(modes, "B")) if modes else test


def _points(numbers: Numbers) -> Iterator[NullTest]:
    for key, (name, needs, advice) in _POINTS.items():
        needs = needs if numbers["scales"] else _POSITIONS
        test = NullTest(f"about_{key}", f"Shear about {name}", "points", needs, advice=advice)
        profile = numbers[key]
        if profile:
            needs = f"Needs more {name} among the galaxies, and has {profile['points']}."
            test = _run(test, profile["p_value"], _largest(profile, "gt", "gx"), needs)
        yield test
