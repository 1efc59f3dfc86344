"""All null tests of a catalogue, as one report. The words of its page are in page.html."""

import base64
import io
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdfsym._base.checks import choice, integer, number, positive, recorded_warnings, with_options
from pdfsym._base.plots import with_error
from pdfsym._base.results import for_json
from pdfsym._base.runtime import __version__
from pdfsym.catalog.catalog import as_catalog, files_of
from pdfsym.io.errors import PathLike
from pdfsym.io.inputs import FORMAT_VERSION, check_distinct, without_folders
from pdfsym.io.outputs import check_writable, reserved, suffix_of, whole_file
from pdfsym.statistics.modes import CosebiModes, angle
from pdfsym.statistics.pairs.engine import Budget, PairEngine
from pdfsym.statistics.pairs.estimates import MAX_PATCHES
from pdfsym_options import AverageOptions, CatalogOptions, ReportOptions

from .figures import FIGURES, drawn
from .measurements import STARS_FOR_RHO, USUAL_SHAPE_NOISE, measured
from .sample import LEAST_PATCHES, ReportSample
from .verdicts import (
    FAIL,
    FALSE_ALARMS,
    NOT_RUN,
    PASS,
    SMALL_SHAPE_ERROR,
    SMALL_SIZE_ERROR,
    NullTest,
    Numbers,
    judged,
    null_tests,
    summary,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".html", ".htm", ".json")


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The null tests of a shear catalogue, with the numbers behind them."""

    title: str
    """Of the page."""
    tests: tuple[NullTest, ...]
    """Each test's p-value and verdict. `report["mean_shear"]` picks one by its key."""
    numbers: dict[str, Any]
    """All that the page shows, by section, as lists and numbers. None stands for NaN."""
    warnings: tuple[str, ...]
    """Those that were given while the report was made."""

    @property
    def passed(self) -> bool:
        """Whether some tests were run, and none of them failed."""
        verdicts = {test.verdict for test in self.tests}
        return FAIL not in verdicts and verdicts != {NOT_RUN}

    def __getitem__(self, key: str) -> NullTest:
        return {test.key: test for test in self.tests}[key]

    def __repr__(self) -> str:
        width = max(len(test.name) for test in self.tests)
        lines = [f"{'test':{width}}  verdict     p-value  finding"]
        for test in self.tests:
            chance = "" if test.verdict == NOT_RUN else f"{test.p_value:.2g}"
            lines.append(f"{test.name:{width}}  {test.verdict:10} {chance:>8}  {test.finding}")
        return "\n".join([*lines, "", summary(self.tests)])

    def to_dict(self) -> dict[str, Any]:
        """Return everything, in a form that JSON can hold."""
        about = {"format_version": FORMAT_VERSION, "version": __version__, "title": self.title}
        tests = for_json([asdict(test) for test in self.tests])
        verdict = {"passed": self.passed, "tests": tests, "warnings": list(self.warnings)}
        return about | verdict | self.numbers

    def to_json(self) -> str:
        """Return the same as `to_dict`, as JSON text."""
        return json.dumps(self.to_dict(), allow_nan=False)

    def to_html(self) -> str:
        """Return the page, which needs no other file and no network."""
        return page(self.title, self.tests, self.numbers, self.warnings, self.to_json())

    def figures(self) -> dict[str, "Figure"]:
        """Return the page's figures by name, to be restyled or saved."""
        return drawn(self.numbers)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the page or the numbers, as the name ends in .html or .json, perhaps with .gz."""
        is_json = _suffix(path) == ".json"
        check_writable(path, overwrite)
        text = self.to_json() if is_json else self.to_html()
        with whole_file(path, overwrite) as draft:
            draft.write_text(text, "utf-8", "backslashreplace")

    def save_figures(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write each figure as a PDF, in a folder that is made if need be."""
        check_outputs((), (), folder, overwrite)
        Path(folder).mkdir(exist_ok=True)
        for name, figure in self.figures().items():
            with whole_file(Path(folder, f"{name}.pdf"), overwrite) as draft:
                figure.savefig(draft, format="pdf", dpi=300)


@with_options
def report(
    catalog: Any,
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    tests: ReportOptions,
    fit: AverageOptions,
    reading: CatalogOptions,
) -> Report:
    """Run the usual null tests on a shear catalogue, and say whether it passes them.

    Parameters
    ----------
    catalog
        As for `shear`. A test whose columns it lacks is not run, and says what it needs.
    output
        A file to write: the page if it ends in .html, and the numbers if in .json.
    overwrite
        Replace an output that exists.

    Returns
    -------
    Report
        Whether the catalogue `passed`; its `tests`, each with a `p_value` and a `verdict`; and the
        `numbers` and `figures()` behind them.

    Notes
    -----
    A test fails if its p-value is under 0.05 after allowing for the number of tests. So about one
    clean catalogue in twenty fails a test. No null test can show a multiplicative bias. Rows
    that are in no tomographic bin are left out of all tests.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> catalog = dict(zip(("ra", "dec", "e1", "e2"), rng.uniform(-0.3, 0.3, (4, 4000))))
    >>> catalog["e1"] += 0.02
    >>> found = pdfsym.report(catalog, "report.html")
    >>> found["mean_shear"].verdict, found["b_modes_cosebis"].verdict, found["leakage"].verdict
    ('fail', 'pass', 'not run')
    """
    catalog, outputs = as_catalog(catalog, reading), [] if output is None else [output]
    inputs = files_of(catalog, tests.residuals, tests.stars, tests.randoms)
    check_outputs(outputs, inputs, None, overwrite)
    _check(tests)
    with reserved(outputs, overwrite):
        with (
            recorded_warnings() as messages,
            PairEngine.started(catalog, Budget(), tests.seed) as engine,
        ):
            sample = ReportSample.of(engine, catalog, fit, tests)
            scales = tests.theta_min, tests.theta_max
            numbers = measured(sample, scales, tests.area, bool(tests.cosmic_shear))
        result = Report(
            title=_title(files_of(catalog)) if tests.title is None else str(tests.title),
            tests=judged(null_tests(numbers)),
            numbers=for_json(numbers),
            warnings=tuple(dict.fromkeys(without_folders(text, inputs) for text in messages)),
        )
        for path in outputs:
            result.save(path, overwrite=overwrite)
    return result


def _check(tests: ReportOptions) -> None:
    for name, given in (("theta_min", tests.theta_min), ("theta_max", tests.theta_max)):
        if given is not None:
            angle(name, given)
    if tests.theta_min is not None and tests.theta_max is not None:
        CosebiModes.of(tests.theta_min, tests.theta_max, 1)
    if tests.area is not None:
        number("area, in square degrees,", positive("area", tests.area), 0, 41253)
    if tests.patches is not None:
        integer("patches", tests.patches, LEAST_PATCHES, MAX_PATCHES)
    if tests.pixel_scale is not None:
        number("pixel_scale", tests.pixel_scale, 0.001, 10)


def check_outputs(
    paths: Sequence[PathLike], inputs: Sequence[str], figures: PathLike | None, overwrite: bool
) -> None:
    """Refuse, before any work, a report's files and its folder of figures."""
    check_distinct(paths, inputs)
    for path in paths:
        _suffix(path)
        check_writable(path, overwrite)
    if figures is not None and Path(figures).exists():
        for name in FIGURES:
            check_writable(Path(figures, f"{name}.pdf"), overwrite)
    elif figures is not None:
        check_writable(figures, overwrite)


def _suffix(path: PathLike) -> str:
    return choice("the suffix of a report's file", suffix_of(path), _SUFFIXES)


def _title(names: list[str]) -> str:
    if not names:
        return "Null tests of a shear catalogue"
    others = f" and {len(names) - 1} more file{'s' * (len(names) > 2)}" * (len(names) > 1)
    return f"Null tests of {Path(names[0]).name}{others}"


def page(
    title: str, tests: Sequence[NullTest], numbers: Numbers, warnings: Sequence[str], as_json: str
) -> str:
    """Return the whole file."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("pdfsym.reports", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "measured": _measured}
    verdicts = {test.verdict for test in tests}
    return environment.get_template("page.html").render(
        title=title,
        tests=tests,
        summary=summary(tests),
        overall=FAIL if FAIL in verdicts else NOT_RUN if verdicts == {NOT_RUN} else PASS,
        numbers=numbers,
        warnings=[numbers["catalog"]["warnings"], warnings],
        figures={name: _svg_address(name, figure) for name, figure in drawn(numbers).items()},
        json_address=_address("application/json", as_json.encode()),
        version=__version__,
        false_alarms=FALSE_ALARMS,
        small_shape_error=SMALL_SHAPE_ERROR,
        small_size_error=SMALL_SIZE_ERROR,
        usual_shape_noise=USUAL_SHAPE_NOISE,
        stars_for_rho=STARS_FOR_RHO,
    )


def _number(value: float | None, style: str) -> str:
    return "–" if value is None else format(value, style)


def _measured(value: float | None, error: float | None) -> str:
    return "–" if value is None or error is None else with_error(value, error)


def _address(kind: str, content: bytes) -> str:
    """Return an address that holds its own file."""
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _svg_address(name: str, figure: "Figure") -> str:
    from matplotlib import rc_context

    file = io.BytesIO()
    with rc_context({"svg.hashsalt": name}):  # so that a report can be made again byte for byte
        figure.savefig(file, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return _address("image/svg+xml", file.getvalue())
