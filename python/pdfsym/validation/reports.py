"""All null tests of a catalogue, as one report."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from pdfsym._base.checks import choice, integer, number, positive, recorded_warnings
from pdfsym._base.results import for_json
from pdfsym._base.runtime import __version__
from pdfsym._base.seeds import Seed
from pdfsym.files.access import (
    FORMAT_VERSION,
    PathLike,
    check_distinct,
)
from pdfsym.files.lists import of_survey, sources_of
from pdfsym.files.outputs import check_writable, reserved, suffix_of, whole_file
from pdfsym.files.runs.store import MAX_MEMORY
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.statistics.reading import Reading
from pdfsym.statistics.sky.engine import Budget, PairEngine
from pdfsym.statistics.sky.modes.measures import CosebiModes, angle
from pdfsym.statistics.sky.patches import MAX_PATCHES
from pdfsym.statistics.sky.tomography import Tomography

from .checks import null_tests
from .figures import FIGURES, drawn
from .measurements import measured
from .page import page
from .sample import LEAST_PATCHES, Request, Sample
from .verdicts import FAIL, NOT_RUN, NullTest, judged, summary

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


def report(
    catalog: Any,
    output: PathLike | None = None,
    *,
    residuals: Any = None,
    stars: Any = None,
    randoms: Any = None,
    z_edges: ArrayLike | None = None,
    bin_column: str | None = None,
    theta_min: float | None = None,
    theta_max: float | None = None,
    patches: int | None = None,
    area: float | None = None,
    pixel_scale: float | None = None,
    cosmic_shear: bool = True,
    title: str | None = None,
    overwrite: bool = False,
    seed: Seed = 0,
    method: str | None = None,
    max_memory: float = MAX_MEMORY,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    weight_column: str | None = None,
    id_column: str | None = None,
    survey: str | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Report:
    """Run the usual null tests on a shear catalogue, and say whether it passes them.

    Parameters
    ----------
    catalog
        As for `shear`. A test whose columns it lacks is not run, and says what it needs.
    output
        A file to write: the page if it ends in .html, and the numbers if in .json.
    residuals
        The PSF's residuals, as for `psf_statistics`. By default they are those that `measure_files`
        wrote beside the catalogue's file.
    stars
        Positions to test the shear about, such as bright stars. By default, those of `residuals`.
    randoms
        Random points within the survey. By default they are drawn where there are galaxies.
    z_edges, bin_column
        Tomographic bins, as for `correlation`. Rows that are in none are left out of all tests.
    theta_min, theta_max
        The separations to test, in arcminutes. By default they reach a quarter of the field's side.
    patches
        The number for the jackknife, from 20. By default there are up to 100.
    area
        In square degrees, for n_eff. By default it is found from where the galaxies lie.
    pixel_scale
        In arcseconds, for a catalogue of one frame that has no WCS.
    cosmic_shear
        Allow for cosmic shear on scales larger than a patch, which moves the mean shear of any real
        field. Give False for a simulation that has none, which makes the tests sharper.
    title
        Of the page. By default it names the catalogue's file.
    overwrite
        Replace an output that exists.
    seed
        Of the random points.
    method, max_memory
        As for `cosebis`.
    normalize, weights, weight_column, id_column, survey, threads, client
        As for `shear`.

    Returns
    -------
    Report
        Whether the catalogue `passed`; its `tests`, each with a `p_value` and a `verdict`; and the
        `numbers` and `figures()` behind them.

    Notes
    -----
    A test fails if its p-value is under 0.05 after allowing for the number of tests. So about one
    clean catalogue in twenty fails a test. No null test can show a multiplicative bias.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> catalog = dict(zip(("ra", "dec", "e1", "e2"), rng.uniform(-0.3, 0.3, (4, 4000))))
    >>> catalog["e1"] += 0.02
    >>> found = pdfsym.report(catalog, "report.html")
    >>> found["mean_shear"].verdict, found["b_modes_cosebis"].verdict, found["leakage"].verdict
    ('fail', 'pass', 'not run')
    """
    outputs = [] if output is None else [output]
    check_outputs(outputs, (catalog, residuals, stars, randoms), None, overwrite)
    for name, given in (("theta_min", theta_min), ("theta_max", theta_max)):
        if given is not None:
            angle(name, given)
    if theta_min is not None and theta_max is not None:
        CosebiModes.of(theta_min, theta_max, 1)
    area = (
        None
        if area is None
        else number("area, in square degrees,", positive("area", area), 0, 41253)
    )
    request = Request(
        of_survey(catalog, survey),
        Reading.of(method, normalize, weights, weight_column, id_column),
        Tomography.of(z_edges, bin_column),
        *(residuals, stars, randoms),
        None if patches is None else integer("patches", patches, LEAST_PATCHES, MAX_PATCHES),
        None if pixel_scale is None else number("pixel_scale", pixel_scale, 0.001, 10),
    )
    with reserved(outputs, overwrite):
        with (
            recorded_warnings() as messages,
            PairEngine.started(Budget(), seed, max_memory, threads, client) as engine,
        ):
            sample = Sample.of(engine, request)
            numbers = measured(sample, (theta_min, theta_max), area, bool(cosmic_shear))
        title = _title(catalog) if title is None else str(title)
        tests = judged(null_tests(numbers))
        found = Report(title, tests, for_json(numbers), tuple(dict.fromkeys(messages)))
        for path in outputs:
            found.save(path, overwrite=overwrite)
    return found


def check_outputs(
    paths: Sequence[PathLike], inputs: Sequence[Any], figures: PathLike | None, overwrite: bool
) -> None:
    """Refuse, before any work, a report's files and its folder of figures."""
    check_distinct(paths, _file_names(*inputs))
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


def _file_names(*catalogs: Any) -> list[Any]:
    parts = (part for own in catalogs if own is not None for part in sources_of(own))
    names = (getattr(part, "filename", part) for part in parts)
    return [name for name in names if isinstance(name, str | os.PathLike)]


def _title(catalog: Any) -> str:
    if not (names := _file_names(catalog)):
        return "Null tests of a shear catalogue"
    others = f" and {len(names) - 1} more file{'s' * (len(names) > 2)}" * (len(names) > 1)
    return f"Null tests of {Path(names[0]).name}{others}"
