"""The null tests against known errors, and their speed."""

import argparse
import multiprocessing
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import treecorr
from astropy.table import Table
from scipy.stats import kstest

import pdfsym
from parts import run_parts
from report import figure, header, row
from timing import duration, race, run_python

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # for the mocks that the tests use
import surveys
import wrong_psfs

Z_EDGES = [0, 0.3, 0.6, 1]
CLEAN: dict[str, dict[str, Any]] = {
    "4 deg², 60 000 galaxies": {"side": 2, "galaxies": 60_000},
    "0.06 deg², 5000 galaxies, 300 stars": {"side": 0.25, "galaxies": 5000, "stars": 300},
    "0.02 deg², 1000 galaxies, 20 stars": {"side": 0.14, "galaxies": 1000, "stars": 20},
    "100 deg², 100 000 galaxies": {"side": 10, "galaxies": 100_000, "stars": 5000},
    "1 deg², 20 000 galaxies, no lensing": {"lensing": 0},
}


def _clean(options: dict[str, Any], seed: int) -> tuple[bool, dict[str, float]]:
    galaxies, stars = surveys.survey(seed, **options)
    is_lensed = bool(options.get("lensing", 1))
    found = pdfsym.report(
        galaxies, residuals=stars, z_edges=Z_EDGES, cosmic_shear=is_lensed, threads=1
    )
    return found.passed, {test.key: test.p_value for test in found.tests}


def false_alarms(chosen: argparse.Namespace) -> None:
    """Print how the p-values of clean catalogues are spread."""
    draws = round(200 * chosen.scale)
    columns = "false alarms", "p < 0.05", "p < 0.005", "mean p", "range of the tests' mean p"
    header(f"{draws} clean catalogues", "survey", *columns, "tests that fail KS at 1%")
    for name in (name for name in CLEAN if chosen.only in name):
        with multiprocessing.Pool() as pool:
            passed, found = zip(*pool.map(partial(_clean, CLEAN[name]), range(draws)), strict=True)
        each = {key: np.array([own[key] for own in found]) for key in found[0]}
        each = {key: p[np.isfinite(p)] for key, p in each.items() if np.isfinite(p).any()}
        uneven = [
            f"{k} ({p.mean():.2f})" for k, p in each.items() if kstest(p, "uniform").pvalue < 0.01
        ]
        means, known = [p.mean() for p in each.values()], np.concatenate(list(each.values()))
        row(
            *(name, f"{1 - np.mean(passed):.1%}", f"{np.mean(known < 0.05):.1%}"),
            *(f"{np.mean(known < 0.005):.2%}", f"{known.mean():.3f}"),
            *(f"{min(means):.2f}–{max(means):.2f}", ", ".join(uneven) or "none"),
        )


def _mosaic(seed: int, errors: tuple[float, float]) -> tuple[list[str], list[float]]:
    """Return the tests that fail; α, β and η; and the false ξ+ under 2′, predicted and true."""
    with multiprocessing.Pool() as pool:
        each = pool.starmap(wrong_psfs.frame_of, [(seed, i, 16, *errors) for i in range(16**2)])
    wrong, right, residuals = wrong_psfs.mosaic(each)
    found = pdfsym.report(wrong, residuals=residuals, cosmic_shear=False)
    own = found.numbers["psf"]["correlations"]
    failed = [test.key for test in found.tests if test.verdict == "fail"]
    return failed, [
        own["alpha"],
        own["beta"],
        own["eta"],
        *wrong_psfs.false_xi(wrong, right, found.numbers, 2),
    ]


def frames(chosen: argparse.Namespace) -> None:
    """Print what the report makes of frames that were measured with a wrong PSF."""
    mosaics = max(round(8 * chosen.scale), 2)
    columns = "tests that fail, and how often", "α", "β", "η", "ξ+ added", "predicted over that"
    header(f"{mosaics} mosaics of 256 frames", "the model's error", *columns)
    for name, errors in (("none", (0, 0)), ("0.02 in shape", (0.02, 0)), ("10% in size", (0, 0.1))):
        failed, numbers = zip(*(_mosaic(seed, errors) for seed in range(mosaics)), strict=True)
        *leakage, predicted, true = np.transpose(numbers)
        counts = Counter(key for keys in failed for key in keys)
        row(
            *(name, ", ".join(f"{key} {count}" for key, count in counts.items()) or "none"),
            *(*map(figure, leakage), f"{true.mean():.2g}"),
            figure(1 + (predicted - true) / true.mean()) if any(errors) else "",
        )


def _large(galaxies: int) -> tuple[Table, Table]:
    """Return 10 galaxies and half a star to the square arcminute."""
    found, stars = surveys.survey(0, galaxies, galaxies // 20, (galaxies / 10) ** 0.5 / 60, holes=0)
    del found["false"]
    return found, stars


def speed(_: argparse.Namespace) -> None:
    """Print the time of a whole report, over TreeCorr's for one ξ± of the same separations."""
    galaxies, stars = _large(10**6)
    scales = {"theta_min": 1, "theta_max": 60, "threads": 2}

    def theirs() -> None:
        shears = {"g1": galaxies["e1"], "g2": galaxies["e2"], "ra_units": "deg", "dec_units": "deg"}
        xi = treecorr.GGCorrelation(min_sep=1, max_sep=60, nbins=10, sep_units="arcmin")
        xi.process(
            treecorr.Catalog(ra=galaxies["ra"], dec=galaxies["dec"], **shears), num_threads=2
        )

    def ours(**options: Any) -> None:
        pdfsym.report(galaxies, residuals=stars, **scales, **options).to_html()

    work = {
        "the report and its page": ours,
        "the same in five redshift bins": partial(ours, z_edges=np.linspace(0, 1, 6)),
        "`cosebis` alone": partial(pdfsym.cosebis, galaxies, 1, 60, threads=2),
    }
    slow, *times = race(theirs, *work.values(), rounds=2, warm_up=False, tidy=True)
    header(
        f"10⁶ galaxies and 50 000 stars, two cores; TreeCorr takes {duration(slow)}",
        "work",
        "time",
        "over TreeCorr's ξ±",
    )
    for name, seconds in zip(work, times, strict=True):
        row(name, duration(seconds), f"{seconds / slow:.2f}")


def memory(chosen: argparse.Namespace) -> None:
    """Print the command's peak memory on one large file."""
    header("`pdfsym report --max-memory 400`", "galaxies", "file's MB", "time", "peak MB")
    for n in (10**6, round(10**7 * chosen.scale)):
        with tempfile.TemporaryDirectory() as folder:
            files = Path(folder, "catalog.fits"), Path(folder, "stars.fits")
            for table, file in zip(_large(n), files, strict=True):
                pdfsym.write_catalog(table, file)
            flags = "--residuals", files[1], "-o", Path(folder, "r.html"), "--max-memory", 400
            seconds, peak, _ = run_python(
                "-m", "pdfsym", "report", files[0], *flags, "--threads", 2
            )
            row(
                f"{n:.0e}", f"{files[0].stat().st_size / 1e6:.0f}", duration(seconds), f"{peak:.0f}"
            )


if __name__ == "__main__":
    run_parts(__doc__, false_alarms, frames, speed, memory)
