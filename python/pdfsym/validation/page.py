"""A report's page, with the words that explain each part."""

from collections.abc import Iterator, Sequence
from importlib.resources import files

import numpy as np

from pdfsym._base.plots import with_error
from pdfsym._base.runtime import __version__

from .checks import SMALL_SHAPE_ERROR, SMALL_SIZE_ERROR, Numbers
from .figures import drawn
from .inputs import FOREIGN
from .markup import Html, data_address, joined, picture, table, tag
from .measurements import USUAL_SHAPE_NOISE
from .psf_errors import STARS_FOR_RHO
from .verdicts import FAIL, FALSE_ALARMS, NOT_RUN, PASS, SMALL, NullTest, summary

# A section is made of paragraphs, markup, and the names of figures with their captions.
Parts = Iterator[str | tuple[str, str]]

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_WARNINGS = 50
_FLAGS = {
    "BAD_PIXELS": "bad pixels",
    "EDGE": "at a frame's edge",
    "BRIGHT": "bright stars",
    "LARGE": "large galaxies",
    "SHARP": "cosmic rays and hot pixels",
    "STRAIGHT": "trails, spikes and steps in the sky",
    "INTERPOLATED": "interpolated columns",
    "OTHER_TILE": "owned by another tile",
    "MISSING": "no value",
    "WILD": "|e| over 2",
    "UNSELECTED": "cut by the survey's recipe",
    FOREIGN: "by the catalogue's own flags",
}


def page(
    title: str, tests: Sequence[NullTest], numbers: Numbers, warnings: Sequence[str], as_json: str
) -> str:
    """Return the whole file."""
    warnings = [*_first(numbers["catalog"]["warnings"]), *_first(warnings)]
    figures, body = drawn(numbers), [tag("h1", title), *_verdicts(tests, warnings)]
    for key, (heading, parts) in _SECTIONS.items():
        body.append(tag("h2", heading, id=key))
        own = [test for test in tests if test.section == key]
        if not (found := list(parts(numbers))):
            found = [f"Not measured. {own[0].finding}"]
        for part in found:
            if isinstance(part, tuple):
                body += [picture(part[0], figures[part[0]], part[1])] if part[0] in figures else []
            else:
                body.append(part if isinstance(part, Html) else tag("p", part))
    address = data_address("application/json", as_json.encode())
    link = tag("a", "Save all these numbers as JSON.", href=address, download="report.json")
    body.append(tag("footer", f"Made by pdfsym {__version__}. ", link))
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("link", rel="icon", href="data:,"),
        tag("style", Html(files(__package__).joinpath("page.css").read_text())),
    )
    content = tag("body", tag("main", Html("\n".join(body))))
    return f"<!DOCTYPE html>\n{tag('html', head, content, lang='en')}\n"


def _first(warnings: Sequence[str]) -> list[str]:
    more = len(warnings) - _MOST_WARNINGS
    return [*warnings[:_MOST_WARNINGS], *[f"{more} more are in the report's JSON"] * (more > 0)]


def _verdicts(tests: Sequence[NullTest], warnings: Sequence[str]) -> Iterator[Html]:
    verdicts = {test.verdict for test in tests}
    overall = FAIL if FAIL in verdicts else NOT_RUN if verdicts == {NOT_RUN} else PASS
    doubts = (
        joined(" See also the ", tag("a", "warnings", href="#warnings"), ".") if warnings else ""
    )
    yield tag("p", summary(tests), doubts, class_=f"summary {overall.replace(' ', '-')}")
    header = "test", "verdict", "p-value", "adjusted", "finding"
    yield table(header, map(_test_row, tests), "tests")
    yield tag(
        "p",
        "Each test measures something that is zero in a clean catalogue. Its p-value is the chance "
        "that noise alone gives a result so far from zero. Among many tests some p-values are "
        "small by chance, so each is adjusted for their number, by Holm's method. A test fails if "
        f"its adjusted p-value is under {FALSE_ALARMS}, and so about one clean catalogue in "
        f"{1 / FALSE_ALARMS:.0f} fails a test. A pass rules out only a bias that is several times "
        "the error shown, and no null test can show a multiplicative bias.",
    )
    if SMALL in verdicts:
        yield tag(
            "p",
            f"An error of the PSF is negligible if it is sure, but under {SMALL_SHAPE_ERROR:g} in "
            f"shape or {SMALL_SIZE_ERROR:.1%} in size. Stars are not measured better than that.",
        )
    if warnings:
        yield tag("h2", "Warnings", id="warnings")
        yield tag("ul", *(tag("li", f"{text}.") for text in warnings))


def _test_row(test: NullTest) -> list[object]:
    chances = (test.p_value, test.adjusted_p_value)
    advice = joined(tag("br"), tag("small", test.advice)) if test.verdict == FAIL else ""
    return [
        tag("a", test.name, href=f"#{test.section}"),
        tag("span", test.verdict, class_=f"verdict {test.verdict.replace(' ', '-')}"),
        *("" if np.isnan(p) else "< 1e-12" if p < 1e-12 else f"{p:.2g}" for p in chances),
        joined(test.finding, advice),
    ]


def _number(value: float | None, style: str) -> str:
    return "–" if value is None else format(value, style)


def _measured(value: float | None, error: float | None) -> str:
    return "–" if value is None or error is None else with_error(value, error)


def _counts(counts: dict[str, int]) -> str:
    words = {name: _FLAGS.get(name, name.lower().replace("_", " ")) for name in counts}
    return "; ".join(f"{words[name]}: {count:,}" for name, count in counts.items()) or "none"


def _catalog(numbers: Numbers) -> Parts:
    own, footprint = numbers["catalog"], numbers["footprint"]
    copies = ", not counting their four sheared copies" * own["has_copies"]
    shapes = "e1 e2 and their response R"
    rows = [
        ("rows", f"{own['rows']:,}{copies}"),
        ("rows used", f"{own['rows_used']:,}"),
        ("flagged rows", _counts(own["flags"])),
        (
            "masks",
            _counts(own["masks"])
            if own["masked_share"] is not None or own["masks"]
            else "not recorded",
        ),
        (
            "shapes",
            shapes if own["method"] == "shapes" else f"estimators, by the method {own['method']}",
        ),
        ("errors", f"a jackknife of {own['patches']} patches"),
    ]
    if own["masked_share"] is not None:
        rows.insert(4, ("area under those masks", f"{own['masked_share']:.1%}"))
    if own["calibration"]:
        rows.append(("calibration", own["calibration"]))
    if footprint:
        how = (
            f"from where the rows lie; masks narrower than {footprint['cell']:.2g}′ are counted in"
        )
        area = (
            f"{own['area']:.3g} deg²" if own["area"] > 0.2 else f"{3600 * own['area']:.3g} arcmin²"
        )
        rows.append(("area", f"{area}, {'as given' if footprint['area_is_given'] else how}"))
        rows.append(("separations", "{theta_min:g}′ to {theta_max:g}′".format(**numbers["scales"])))
    yield table((), rows)
    yield "footprint", "The footprint. White parts have no usable rows."


def _samples(numbers: Numbers) -> Parts:
    n_eff, sigma = joined("n", tag("sub", "eff")), joined("σ", tag("sub", "e"))
    usual = joined(n_eff, " at ", sigma, f" = {USUAL_SHAPE_NOISE}")
    rows = (
        [
            own["name"],
            f"{own['galaxies']:,}",
            *(_number(own[key], ".3g") for key in ("n_eff", "sigma_e", "n_eff_usual")),
            *map(_measured, own["g"], own["g_err"]),
        ]
        for own in numbers["samples"]
    )
    yield table(("sample", "sources", n_eff, sigma, usual, "mean g1", "mean g2"), rows, "numbers")
    yield tag(
        "p",
        *("The effective number of galaxies per square arcminute is ", n_eff, " = (ΣR)²/(A ΣR²), "),
        "where R is a source's weight times its response to shear, and A is the area. The noise ",
        *("of one component is ", sigma, ". Noise in R lowers both, and only ", sigma, "²/", n_eff),
        " sets the errors. So to compare with another catalogue, take the density that would give "
        f"the same errors at {USUAL_SHAPE_NOISE}.",
    )
    if numbers["catalog"]["rows_are_peaks"]:
        yield (
            "The sources here are all the peaks of the images. Most are noise or very faint, and "
            "have next to no weight."
        )
    if amplitude := numbers["catalog"]["cosmic_amplitude"]:
        error = _number(numbers["samples"][0]["cosmic_err"][0], ".2g")
        yield (
            "Cosmic shear does not average to zero over a field, and a jackknife misses most of "
            "what is left. So the errors of the mean, the slopes and τ also allow for a ξ+ of "
            f"{amplitude:.2g} at 1′, which is the usual one updated by the measured E-modes. That "
            f"alone gives the mean an error of {error}."
        )
    else:
        yield "The errors are those of the jackknife, with no cosmic shear on larger scales."


def _trends(numbers: Numbers) -> Parts:
    if not any(own["lines"] for own in numbers["trends"].values()):
        return
    yield (
        "Lensing does not know about the PSF, the camera or how well a galaxy was measured, so "
        "each slope should be zero. The slope against the PSF's shape is the share of that shape "
        "which leaks into the shear."
    )
    yield (
        "trends",
        "The mean shear in bins of about equal weight. The lines are fitted to all rows.",
    )
    if not numbers["catalog"]["has_copies"]:
        yield (
            "The catalogue has no sheared copies, and shear changes which bin of SNR or size a "
            "galaxy falls in. So those two slopes can be real, and yet leave the whole sample "
            "unbiased. They do show what a cut would do."
        )


def _psf(numbers: Numbers) -> Parts:
    if not (own := numbers["psf"]):
        return
    seen, left_out = "" if own["are_reserved"] else " that it was fitted to", own["stars_left_out"]
    others = f" Another {left_out:,} are flagged, or were used in its fit." if left_out else ""
    yield (
        f"The PSF model is compared with {own['stars']:,} stars{seen}.{others} At each star, p is "
        "the model's ellipticity, q = δe is the star's less the model's, and w is the star's "
        "ellipticity times δT/T, the share by which its size T = 2σ² exceeds the model's. A mean "
        "δT/T makes the shear of galaxies as large as the PSF too high by about that share."
    )
    yield (
        "residuals",
        "The PSF's shape and its errors at the stars. A good model leaves no pattern.",
    )
    yield (
        "rho",
        (
            "The ρ statistics, which are ξ+ of p, q and w, as shear-psf-leakage defines them. ρ0 "
            "describes the PSF itself. The other five should be zero."
        ),
    )


def _leakage(numbers: Numbers) -> Parts:
    if not (own := numbers["psf"] and numbers["psf"]["correlations"]):
        return
    yield (
        "If the shear g errs by αp + βq + ηw, then its correlations τ with those three fields are "
        "sums of the ρ statistics, and a fit gives α, β and η. α should be zero. Where the model "
        "does err, β and η are of order 1, and where it does not they are hardly constrained."
    )
    if numbers["psf"]["stars"] < STARS_FOR_RHO:
        yield "There are so few stars that the errors of ρ, τ, α, β and η are only rough."
    cells = [_measured(own[name], own[f"{name}_err"]) for name in ("alpha", "beta", "eta")]
    yield table(("α", "β", "η"), [cells], "numbers")
    yield "tau", "The τ statistics, which should be zero. Their bins are strongly correlated."
    yield (
        "false_xi",
        (
            "The false ξ+ that α, β and η imply, with its 1σ band, beside the catalogue's own ξ+. "
            "It does no harm while it stays well under the error bars."
        ),
    )


def _modes(numbers: Numbers) -> Parts:
    if not numbers["modes"]:
        return
    yield (
        "Lensing makes a pattern of shear that has no curl, called the E-mode. Systematic errors "
        "usually make B-modes as well. COSEBIs separate the two exactly, from pairs between "
        "{theta_min:g}′ and {theta_max:g}′. The aperture mass shows the scale that a B-mode lies "
        "on.".format(**numbers["scales"])
    )
    yield (
        "modes",
        (
            "The logarithmic COSEBIs (Schneider, Eifler & Krause 2010), and the variance of the "
            "aperture mass (Schneider et al. 1998). The E-modes above are the signal, and the "
            "B-modes below should be zero. Neighbouring points are strongly correlated."
        ),
    )
    yield "tomographic_modes", "The B-modes of each pair of tomographic bins. The band is ±2σ."


def _points(numbers: Numbers) -> Parts:
    if not numbers["randoms"]:
        return
    stars = f"{numbers['stars']['points']:,} stars and " if numbers["stars"] else ""
    yield (
        f"The shear is averaged in rings about {stars}{numbers['randoms']['points']:,} random "
        "points. Neither lenses anything, so both components should be zero."
    )
    yield "points", "The tangential shear, and the cross shear at 45° to it."


_SECTIONS = {
    "catalog": ("The catalogue", _catalog),
    "samples": ("Depth and mean shear", _samples),
    "trends": ("Shear against other properties", _trends),
    "psf": ("The PSF's errors", _psf),
    "leakage": ("Leakage of the PSF into the shear", _leakage),
    "modes": ("E-modes and B-modes", _modes),
    "points": ("Shear about stars and random points", _points),
}
