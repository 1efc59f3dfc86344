"""The bias of `measure_scene` on mock frames, and its error bars."""

import argparse
import multiprocessing
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import pdfsym
from pdfsym import Frame
from pdfsym._base.plots import with_error
from pdfsym.mocks import Sky
from report import header, row
from scene_frames import DATA, INDEPENDENT, Aegis, BulgesAndDiscs, Independent, observed

SHEAR = 0.02
# For ten years of Rubin: the LSST DESC Science Requirements Document, arXiv:1809.01669.
MOST_M = 3e-3
DIRECTIONS = np.array([1, -1, 1j, -1j])
# The sets of sources that are first drawn, and that are also seen through the turned PSF.
FIRST = 40
USUAL = Sky()
# Each case's frames, and the error of m to reach.
CASES: dict[str, tuple[object, float]] = {
    "the independent sky": (Independent(psf_e=0.05), 1e-3),
    "the mock at its defaults": (USUAL, 2e-3),
    "a third of the depth": (replace(USUAL, noise=3), 2.9e-3),
    "twice the depth": (replace(USUAL, noise=0.5), 2.9e-3),
    "half the density": (replace(USUAL, density=0.5), 2.9e-3),
    "half the sizes": (replace(USUAL, sizes=0.5), 2.9e-3),
    "twice the sizes": (replace(USUAL, sizes=2), 2.9e-3),
    "400 stars to the square arcminute": (replace(USUAL, stars=400, star_slope=0.25), 2.9e-3),
    "noise correlated along y": (replace(USUAL, noise_kernel=((0.25,), (1,), (0.25,))), 2.9e-3),
    "noise smeared along y over 3 pixels": (
        replace(USUAL, noise_kernel=((1,), (1,), (1,)), noise=0.5),
        2.9e-3,
    ),
    "a sloping sky left in": (replace(USUAL, sky=(1000, 5, -3)), 2.9e-3),
    "bad columns, holes and three times the stars": (
        replace(USUAL, bad_columns=5, holes=15, stars=15),
        2.9e-3,
    ),
    "a varying PSF under a distorted WCS": (
        replace(USUAL, psf_change=(0.03, 0.05), centre=(40, -50), rotation=30, distortion=0.02),
        2.9e-3,
    ),
    "GalSim's bulges and discs": (BulgesAndDiscs(), 2.9e-3),
    "five real galaxies from AEGIS": (Aegis(), 2.9e-3),
}
Ways = Callable[[Frame], dict[str, object]]
measure = partial(pdfsym.measure_scene, copies=False, threads=1)


def total(catalog: object) -> np.ndarray:
    """Return Σe, ΣR, the noise term of ΣR, and the share of the frame that was masked."""
    e, R = np.sum(catalog["e1"] + 1j * catalog["e2"]), np.sum(catalog["R"])
    return np.array([e, R, R * catalog.meta["noise_share"], catalog.meta["masked_share"]])


def whole(frame: Frame) -> dict[str, object]:
    """Measure a frame as a user would."""
    return {"": measure(frame)}


def cuts(frame: Frame) -> dict[str, object]:
    """Measure a frame, and then select its rows in several ways."""
    catalog = measure(frame, positions=frame.sources)
    kept = {f"`snr` > {least}": catalog["snr"] > least for least in (5, 10, 20)}
    kept["matched to a list of all the true sources"] = catalog["matched"]
    kept["matched to the true sources over SNR 10"] = catalog["snr_external"].filled(0) > 10
    found = {name: catalog[rows] for name, rows in kept.items()}
    return {"all": catalog, **found, "all, measured with `snr_min=10`": measure(frame, snr_min=10)}


def saturation_ways(frame: Frame) -> dict[str, object]:
    """Measure a frame whose saturated pixels are marked in each of the usual ways."""
    cores, plain = frame.image >= frame.saturation, replace(frame, saturation=None)
    return {
        "given as `saturation`": measure(frame),
        "masked": measure(plain, mask=cores),
        "NaN": measure(np.where(cores, np.float32("nan"), frame.image), frame.psf),
        "not marked": measure(plain),
        "masked, with `auto_mask=False`": measure(plain, mask=cores, auto_mask=False),
    }


def masked_or_not(frame: Frame) -> dict[str, object]:
    """Measure a frame with and without the automatic masks."""
    return {"not masked": measure(frame, auto_mask=False), "masked": measure(frame)}


def spectra(frame: Frame) -> dict[str, object]:
    """Measure a frame with its own spectrum, and with one that does not hold its shear.

    The faint galaxies in a spectrum have the frame's mean shear, and not the shear at each place.
    """
    own = pdfsym.noise_power(frame, threads=1)
    isotropic = pdfsym.NoisePower((own.covariance + np.rot90(own.covariance)) / 2)
    return {
        "the frame's own": measure(frame, noise_power=own),
        "the same, made isotropic": measure(frame, noise_power=isotropic),
    }


def batch(mock: object, ways: Ways, g: float, seed: int) -> dict[str, np.ndarray]:
    """Return one set of sources' de/dg − R, c1 R, c2 R, R's noise term, masked share and R."""
    frames = list(observed(mock, seed, g * DIRECTIONS))
    if seed < FIRST:
        frames += observed(mock, seed, [g], turned=True)
    catalogs, found = [ways(frame) for frame in frames], {}
    for name in catalogs[0]:
        e, R, noise, masked = np.transpose([total(each[name]) for each in catalogs])
        c = (e[0] - e[4] - g * (R[0] - R[4])) / 2 if len(e) > 4 else complex(np.nan, np.nan)
        means = [x[:4].real.mean() for x in (e[:4] / (g * DIRECTIONS), noise, masked, R)]
        found[name] = np.array([means[0] - means[3], c.real, c.imag, *means[1:]])
    return found


def in_ratio(batches: list[np.ndarray]) -> np.ndarray:
    """Return (batch; m, c1, c2, the noise's share of R, or the masked share)."""
    sums = np.array(batches)
    return sums[:, :5] / [*[sums[:, 5].mean()] * 4, 1]


def means_and_errors(each: np.ndarray) -> np.ndarray:
    """Return (value or error, quantity), over the batches that measured each."""
    count = np.isfinite(each).sum(axis=0)
    return np.array([np.nanmean(each, axis=0), np.nanstd(each, axis=0, ddof=1) / np.sqrt(count)])


def run(
    mock: object, ways: Ways = whole, g: float = SHEAR, count: float = FIRST, goal: float = np.inf
) -> dict[str, np.ndarray]:
    """Measure batches on all cores, until the error of m is under the goal."""
    found, count = [], max(round(count), 4)
    with multiprocessing.Pool() as pool:
        while len(found) < count:
            found += pool.map(partial(batch, mock, ways, g), range(len(found), count), 1)
            each = {name: in_ratio([one[name] for one in found]) for name in found[0]}
            error = means_and_errors(next(iter(each.values())))[1, 0]
            if error > goal:
                count = min(int(count * (error / goal) ** 2) + 2, 2 * count)
    return each


def bias(options: argparse.Namespace) -> None:
    """Print m and c in each case, and draw them."""
    columns = "10³ m", "10⁴ c1", "10⁴ c2", "noise's share of R", "masked"
    header(f"Bias at |g| = {SHEAR}", "frames", *columns)
    results = {}
    for name, (mock, goal) in CASES.items():
        absent = (isinstance(mock, Aegis) and not DATA) or (
            "independent" in name and not INDEPENDENT
        )
        if options.only in name and not absent:
            each = run(mock, count=FIRST * min(options.scale, 1), goal=goal / options.scale**0.5)[
                ""
            ]
            found = results[name] = means_and_errors(each)
            scaled = map(with_error, *found[:, :3] * [1e3, 1e4, 1e4])
            row(name, *scaled, f"{found[0, 3]:.3f}", f"{found[0, 4]:.1%}")
    plot(results, options.images / "scene.png")


def plot(results: dict[str, np.ndarray], path: Path) -> None:
    """Draw m and c of each case, and the limit on m."""
    canvas, axes = pyplot.subplots(1, 2, figsize=(10, 4.6), sharey=True, layout="constrained")
    values, errors = np.array(list(results.values())[::-1]).transpose(1, 2, 0)
    axes[0].axvspan(-1e3 * MOST_M, 1e3 * MOST_M, color="0.9")
    for i, (axis, label, scale) in enumerate(
        zip(axes, ("multiplicative bias, 10³ m", "additive bias, 10⁴ c1"), (1e3, 1e4), strict=True)
    ):
        axis.axvline(0, color="0.6", linewidth=0.8)
        axis.errorbar(scale * values[i], list(results)[::-1], xerr=scale * errors[i], fmt="o")
        axis.set_xlabel(label)
    canvas.savefig(path, dpi=90)


def compare(title: str, column: str, each: dict[str, np.ndarray]) -> None:
    """Print each way's m, and its difference from the first's on the same frames."""
    header(title, column, "10³ m", "less the first row's", "masked")
    first = next(iter(each.values()))
    for name, own in each.items():
        found, change = means_and_errors(own), means_and_errors(own - first)
        less = with_error(*1e3 * change[:, 0]) if own is not first else ""
        row(name, with_error(*1e3 * found[:, 0]), less, f"{found[0, 4]:.1%}")


def masks(options: argparse.Namespace) -> None:
    """Print what the automatic masks mend, and what they cost."""
    each = run(replace(USUAL, stars=15, depth=27), saturation_ways, count=16 * options.scale)
    compare("Saturated stars, 15 stars to the square arcminute at a depth of 27", "cores", each)
    mock = replace(USUAL, stars=0, sizes=1.5, depth=27)
    each = run(mock, masked_or_not, count=40 * options.scale)
    compare("Masks that follow lensed galaxies, of 1.5 times the sizes", "large galaxies", each)


def spectrum(options: argparse.Namespace) -> None:
    """Print the bias that faint galaxies in the noise's spectrum give to a shear that varies."""
    for depth in (26, 27.3):
        each = run(replace(USUAL, depth=depth, psf_g=0), spectra, count=10 * options.scale)
        compare(f"The noise's spectrum at a depth of {depth}", "spectrum", each)


def selection(options: argparse.Namespace) -> None:
    """Print what a cut on the rows costs, and a strong shear."""
    compare("Selection", "rows that are kept", run(USUAL, cuts, count=40 * options.scale))
    header("Strong shear", "g", "10³ m")
    for g in (0.1, 0.2):
        found = means_and_errors(run(USUAL, g=g, count=20 * options.scale)[""])
        row(g, with_error(*1e3 * found[:, 0]))


def pulls_of(seed: int) -> list[float]:
    """Return a frame's g1 and g2 over their errors from rows, and from 49 patches."""
    catalog = measure(USUAL.draw(seed=seed))
    found = pdfsym.shear(catalog)
    patch = (
        catalog["x"].clip(0, 1023) * 7 // 1024 * 7 + catalog["y"].clip(0, 1023) * 7 // 1024
    ).astype(int)
    e1, e2, R = (np.bincount(patch, catalog[name]) for name in ("e1", "e2", "R"))
    errors = [np.std((e.sum() - e) / (R.sum() - R)) * np.sqrt(len(R) - 1) for e in (e1, e2)]
    return [
        found.g1 / found.g1_err,
        found.g2 / found.g2_err,
        found.g1 / errors[0],
        found.g2 / errors[1],
    ]


def pulls(options: argparse.Namespace) -> None:
    """Print the width of the pulls over repeated frames."""
    with multiprocessing.Pool() as pool:
        found = np.array(pool.map(pulls_of, range(round(300 * options.scale))))
    header("Error bars", "from", "pull width")
    for name, own in (("rows", found[:, :2]), ("a jackknife of 49 patches", found[:, 2:])):
        row(name, with_error(np.sqrt(np.mean(own**2)), (2 * own.size) ** -0.5))
