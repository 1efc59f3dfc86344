"""`measure_scene` beside AnaCal."""

import argparse
import multiprocessing
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

import pdfsym
from pdfsym._base.plots import with_error
from pdfsym.catalog.rows import Influence
from pdfsym.psf.images import moments, shifted
from report import header, row
from scene_frames import INDEPENDENT, Independent, observed

# Both codes are judged inside this border, where neither sees the frame's edge, and by the scatter
# of blocks, as blended rows are not independent.
BORDER, BLOCK = 16, 62
SIDE_IN_ARCMINUTES = (1024 - 2 * BORDER) * 0.2 / 60
SKIES = {
    "depth 26.4, seeing 0.7″": Independent(),
    "depth 24.5": Independent(depth=24.5),
    "depth 27.3": Independent(depth=27.3),
    "seeing 0.55″": Independent(seeing=0.55),
    "seeing 1″": Independent(seeing=1.0),
}
# AnaCal's analytic ΣR scatters by 30% from frame to frame, so it is taken from frames at ± this.
SHEAR = 0.05


class Setting(NamedTuple):
    """AnaCal's kernel in arcseconds, its C, the softness of its cut on flux, and its least SNR."""

    sigma: float = 0.35
    c: float = 120
    omega: float = 0.9
    snr: float = 5

    def __str__(self) -> str:
        return f"σ = {self.sigma:.2f}″, C = {self.c:.0f}, ω = {self.omega:.2g}, SNR {self.snr:.2g}"


STEPS = Setting(1.12, 2, 3, 1.35)


def tuned(error: Callable[[Setting], float], best: Setting) -> Setting:
    """Move each of AnaCal's settings in turn, for as long as its error falls."""
    error = cache(error)
    for name, step in STEPS._asdict().items():
        for factor in (step, 1 / step):
            start = best
            for _ in range(3):
                trial = best._replace(**{name: getattr(best, name) * factor})
                if not 0 < error(trial) < 0.998 * error(best):
                    break
                best = trial
            if best != start:
                break
    return best


def anacal_rows(
    image: np.ndarray, psf: np.ndarray, noise: np.ndarray, setting: Setting
) -> np.ndarray:
    """Detect and measure with AnaCal in a frame of unit noise.

    Return each row's weighted e1 and e2, its weighted de/dg, and its x and y.
    """
    import anacal

    fixed = {"omega_v": 0.003, "num_epochs": 0, "force_size": True, "force_center": True}
    task = anacal.task.Task(
        0.2, setting.sigma, setting.snr, setting.omega, fpfs_c0=setting.c, stamp_size=48, **fixed
    )
    cells = anacal.geometry.get_cell_list(
        img_nx=len(image), img_ny=len(image), cell_nx=256, cell_ny=256, cell_overlap=64, scale=0.2
    )
    centre = moments(psf[None])
    stamp = shifted(psf[None], 24 - centre.y, 24 - centre.x)[0, :48, :48]
    found = task.process_image(image, stamp / stamp.sum(), 1.0, cells, noise_array=noise)
    slope = (found["fpfs_de1_dg1"] + found["fpfs_de2_dg2"]) / 2
    weighted = found["wsel"] * np.array([found["fpfs_e1"], found["fpfs_e2"], slope])
    return np.vstack([weighted, found["x1"] / 0.2, found["x2"] / 0.2])


@cache
def _frames(sky: object, seed: int) -> tuple[list[pdfsym.Frame], np.ndarray]:
    noise = np.random.default_rng(10**8 + seed).standard_normal((1024, 1024), np.float32)
    return list(observed(sky, seed, [SHEAR, -SHEAR, 0])), noise


def inner_sums(rows: np.ndarray) -> np.ndarray:
    """Return the variance of Σe1 or Σe2, then Σe1 and ΣR, from rows of e1, e2, R, x and y."""
    edges = [np.arange(BORDER, 1024, BLOCK)] * 2
    e1, e2, R = (np.histogram2d(*rows[3:], edges, weights=each)[0] for each in rows[:3])
    return np.array([np.sum(e1**2 + e2**2) / 2, e1.sum(), R.sum()])


def anacal_sums(sky: object, setting: Setting, seed: int) -> np.ndarray:
    """Return AnaCal's Σ|e|²/2, its response from frames at ±g, and its Σ w de/dg."""
    frames, noise = _frames(sky, seed)
    rows = [anacal_rows(frame.image, frame.psf, noise, setting) for frame in frames[:2]]
    up, down = map(inner_sums, rows)
    response = (up[1] - down[1]) / (2 * SHEAR)
    return np.array([np.sum(np.hstack(rows)[:2] ** 2) / 4, response, (up[2] + down[2]) / 2])


def ten_largest(e1: np.ndarray, e2: np.ndarray) -> float:
    """Return the share of the variance that the ten largest rows hold."""
    return Influence.of(np.hypot(e1, e2)).share()


def compared(count: int, sky: Independent) -> list[str]:
    """Tune AnaCal on some frames, and compare the errors on others, without shear."""

    def error(sums: np.ndarray) -> np.ndarray:
        return np.sqrt(sums.mean(axis=0)[..., 0]) / sums.mean(axis=0)[..., 1] * SIDE_IN_ARCMINUTES

    best = tuned(
        lambda setting: error(np.array([anacal_sums(sky, setting, seed) for seed in (1000, 1001)])),
        Setting(sigma=0.37 * (sky.seeing / 0.7) ** 0.8),
    )
    sums, catalogs = [], []
    for seed in range(count):
        (*_, frame), noise = _frames(sky, seed)
        ours = pdfsym.measure_scene(frame, copies=False, threads=1)
        theirs = anacal_rows(frame.image, frame.psf, noise, best)
        catalogs.append([ours["e1"], ours["e2"]])
        own = inner_sums(np.array([ours[name] for name in ("e1", "e2", "R", "x", "y")]))
        sums.append([own[::2], [inner_sums(theirs)[0], anacal_sums(sky, best, seed)[1]]])
    left_out = np.array([error(np.delete(sums, i, 0)) for i in range(count)])
    left_out = np.column_stack([left_out, left_out[:, 0] / left_out[:, 1]])
    errors = map(with_error, left_out.mean(axis=0), left_out.std(axis=0) * np.sqrt(count - 1))
    return [*errors, f"{ten_largest(*np.hstack(catalogs[:12])):.1%}", str(best)]


def precision(options: argparse.Namespace) -> None:
    """Print the error beside AnaCal's on each independent sky."""
    if not INDEPENDENT:
        return print("No independent sky: set PDFSYM_SKY.")
    columns = "scene", "AnaCal", "ratio", "ten rows' share of 12 frames", "AnaCal's best setting"
    header("Error × √area, in arcminutes", "sky", *columns)
    with multiprocessing.Pool() as pool:
        results = pool.imap(partial(compared, max(round(16 * options.scale), 2)), SKIES.values())
        for name, found in zip(SKIES, results, strict=True):
            row(name, *found)
