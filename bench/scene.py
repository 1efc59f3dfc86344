"""The bias, precision and speed of `measure_scene`. docs/scene.md has the results."""

import argparse
import multiprocessing
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import pdfsym
import scene_frames
import scene_peers
from pdfsym._base.plots import with_error
from pdfsym.mocks import Frames
from report import header, row

SHEAR, NOISES = 0.02, 2
USUAL = Frames()
# Each case's frames, and the batches that it takes. A batch is one set of galaxies, under +g and −g
# and with the PSF turned, each in NOISES draws of noise.
CASES: dict[str, tuple[Frames, int]] = {
    "90 to the square arcminute, 5% stars, PSF shape 0.05": (USUAL, 660),
    "a third of the depth": (replace(USUAL, noise=3), 300),
    "twice the depth": (replace(USUAL, noise=0.5), 60),
    "half the density": (replace(USUAL, density=45), 150),
    "noise correlated along y": (replace(USUAL, noise_kernel=((0.25,), (1,), (0.25,))), 120),
    "noise smeared along y over 3 pixels": (
        replace(USUAL, noise_kernel=((1,), (1,), (1,)), noise=0.5),
        120,
    ),
    "a sloping sky left in": (replace(USUAL, sky=(1000, 5, -3)), 90),
    "bad columns, holes and saturated stars": (
        replace(USUAL, bad_columns=5, holes=15, bright_stars=8),
        120,
    ),
    "a varying PSF under a distorted WCS": (
        replace(USUAL, psf_change=(0.03, 0.05), centre=(40, -50), rotation=30, distortion=0.02),
        90,
    ),
    "GalSim's bulges and discs": (scene_frames.BulgesAndDiscs(), 90),
    "real galaxies from AEGIS": (scene_frames.Aegis(), 90),
}
Sums = Callable[[object, np.ndarray], dict[str, np.ndarray]]


def total(catalog: object) -> np.ndarray:
    """Return Σe, ΣR and the noise term of ΣR."""
    e, R = np.sum(catalog["e1"] + 1j * catalog["e2"]), np.sum(catalog["R"])
    return np.array([e, R, R * catalog.meta["noise_share"]])


def whole(frame: object, image: np.ndarray) -> dict[str, np.ndarray]:
    """Measure a frame as a user would."""
    options = {"wcs": frame.wcs, "mask": frame.mask, "saturation": frame.saturation}
    catalog = pdfsym.measure_scene(image, frame.psf, threads=1, **options)
    return {"": total(catalog[catalog["flags"] == 0])}


def cuts(frame: object, image: np.ndarray) -> dict[str, np.ndarray]:
    """Measure a frame, and then select its rows in several ways."""
    measure = partial(pdfsym.measure_scene, image, frame.psf, threads=1)
    catalog = measure(positions=frame.sources)
    faintest = catalog["snr_external"].filled(0)
    kept = {f"rows with `snr` > {least}": catalog["snr"] > least for least in (5, 10, 20)}
    kept["rows matched to all the true sources"] = catalog["matched"]
    kept["rows matched to the true sources over SNR 10"] = faintest > 10
    found = {name: total(catalog[rows]) for name, rows in kept.items()}
    return {**found, "`snr_min=10`": total(measure(snr_min=10)), "none": total(catalog)}


def batch(mock: Frames, sums: Sums, g: float, seed: int) -> dict[str, np.ndarray]:
    """Return the sums (+g, −g, or +g turned) of one set of galaxies."""
    warnings.simplefilter("ignore", pdfsym.PdfsymWarning)
    found: dict[str, np.ndarray] = {}
    for i, (noisy, clean, sign) in enumerate(scene_frames.variants(mock)):
        frame = clean.draw(g1=sign * g, seed=seed)
        if i == 2 and frame.mask is not None:  # the mask is turned too
            unmasked = replace(clean, bad_columns=0, holes=0).draw(g1=g, seed=seed)
            frame = replace(unmasked, mask=frame.mask.T)
        for draw in range(NOISES):
            image = noisy.observe(frame.image, seed=10**7 * (draw + 1) + seed)
            if frame.saturation:  # a full well has no noise
                image[np.maximum(image, frame.image) >= frame.saturation] = frame.saturation
            for name, values in sums(frame, image).items():
                found.setdefault(name, np.zeros((3, 3), complex))[i] += values
    return found


def biases(batches: np.ndarray, g: float) -> tuple[np.ndarray, np.ndarray]:
    """Return m, c1, c2 and the noise's share of R, and their errors."""
    e, R, noise = batches[..., 0], batches[..., 1].real, batches[..., 2].real
    response, c = R[:, :2].mean(), (e[:, 0] - e[:, 2]) / 2 - g * (R[:, 0] - R[:, 2]) / 2
    m = (e[:, 0] - e[:, 1]).real / (2 * g) - R[:, :2].mean(axis=1)
    each = np.array([m, c.real, c.imag, noise.mean(axis=1)]) / response
    return each.mean(axis=1), each.std(axis=1, ddof=1) / np.sqrt(len(R))


def run(mock: Frames, count: float, sums: Sums = whole, g: float = SHEAR) -> dict[str, tuple]:
    """Measure batches on all cores."""
    with multiprocessing.Pool() as pool:
        found = pool.map(partial(batch, mock, sums, g), range(max(round(count), 4)))
    return {name: biases(np.array([each[name] for each in found]), g) for name in found[0]}


def bias(options: argparse.Namespace) -> None:
    """Print m and c in each case, and draw them."""
    header(f"Bias at g = ±{SHEAR}", "frames", "10³ m", "10⁴ c1", "10⁴ c2", "noise's share of R")
    results = {}
    for name, (mock, count) in CASES.items():
        if options.only not in name or ("AEGIS" in name and not scene_frames.DATA):
            continue
        values, errors = results[name] = run(mock, count * options.scale)[""]
        scaled = zip(values * [1e3, 1e4, 1e4, 1], errors * [1e3, 1e4, 1e4, 1], strict=True)
        row(name, *(with_error(*pair) for pair in scaled))
    plot(results, options.plot)


def plot(results: dict[str, tuple], path: Path) -> None:
    """Draw m and c of each case, over the bands that Rubin allows."""
    canvas, axes = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    values, errors = np.array(list(results.values())[::-1]).transpose(1, 2, 0)
    for i, (axis, label, scale, band) in enumerate(
        zip(axes, ("10³ m", "10⁴ c1"), (1e3, 1e4), (3, 5), strict=True)
    ):
        axis.axvspan(-band, band, color="0.9")
        axis.axvline(0, color="0.6", linewidth=0.8)
        axis.errorbar(scale * values[i], list(results)[::-1], xerr=scale * errors[i], fmt="o")
        axis.set_xlabel(label)
    canvas.savefig(path, dpi=90)


def selection(options: argparse.Namespace) -> None:
    """Print what a cut on the rows costs, and a strong shear."""
    header("Selection", "cut", "10³ m")
    for name, (values, errors) in run(USUAL, 40 * options.scale, cuts).items():
        row(name, with_error(1e3 * values[0], 1e3 * errors[0]))
    for g in (0.1, 0.2):
        values, errors = run(USUAL, 20 * options.scale, g=g)[""]
        row(f"none, at g = ±{g}", with_error(1e3 * values[0], 1e3 * errors[0]))


def pulls_of(seed: int) -> list[float]:
    """Return a frame's g1 and g2 over their errors from rows, and from 49 patches."""
    frame = USUAL.draw(seed=seed)
    catalog = pdfsym.measure_scene(frame.image, frame.psf, threads=1)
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


PARTS = {
    "bias": bias,
    "selection": selection,
    "pulls": pulls,
    "precision": scene_peers.precision,
    "speed": scene_peers.speed,
    "real": scene_peers.real,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--scale", type=float, default=1, help="of the number of frames")
    parser.add_argument("--only", default="", help="words in the names of the cases to run")
    parser.add_argument("--plot", type=Path, default="scene.png")
    os.environ["OMP_NUM_THREADS"] = "1"
    chosen = parser.parse_args()
    for part in chosen.parts:
        PARTS[part](chosen)
