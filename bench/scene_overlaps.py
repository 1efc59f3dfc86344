"""The error bars of frames that overlap, by repeated draws of the whole sky."""

import argparse
import multiprocessing
from dataclasses import replace

import numpy as np
from astropy.table import vstack

import pdfsym
from pdfsym._base.plots import with_error
from pdfsym.mocks import Sky
from report import header, row

MOCK = Sky(size=640, centre=(30, -40), noise=0, stars=0)
HALVES = np.s_[:400], np.s_[240:]
EXPOSURES = 3


def measured(frame: pdfsym.Frame, at: tuple[slice, slice] = np.s_[:, :]) -> object:
    """Return the catalogue of a part of a frame."""
    return pdfsym.measure_scene(
        frame.image[at], frame.psf, wcs=frame.wcs[at], copies=False, threads=1
    )


def draw(seed: int) -> dict[str, list[float]]:
    """Return g1, g2, their errors and ΣR, for each way to take one sky."""
    sky, noisy = MOCK.draw(seed=seed), replace(MOCK, noise=1)
    frames = [
        replace(sky, image=noisy.observe(sky.image, seed=10**6 + EXPOSURES * seed + i))
        for i in range(EXPOSURES)
    ]
    exposures = [measured(frame) for frame in frames]
    tiles = [measured(frames[0], (rows, columns)) for rows in HALVES for columns in HALVES]
    ways = {
        "one whole frame": exposures[:1],
        "four tiles, after `trim_tiles`": pdfsym.trim_tiles(tiles),
        "four tiles as they are": tiles,
        "three exposures": exposures,
        "the same without `ra dec`, so taken as independent": [
            rows["e1", "e2", "R", "flags"] for rows in exposures
        ],
    }
    found = {}
    for name, parts in ways.items():
        g, rows = pdfsym.shear(parts), vstack(parts, metadata_conflicts="silent")
        found[name] = [g.g1, g.g2, g.g1_err, g.g2_err, rows["R"][rows["flags"] == 0].sum()]
    return found


def overlaps(options: argparse.Namespace) -> None:
    """Print the width of the pulls, and the scatter and ΣR beside those of one frame."""
    with multiprocessing.Pool() as pool:
        draws = pool.map(draw, range(round(300 * options.scale)))
    header("Frames that overlap", "catalogues", "pull width", "scatter of g", "ΣR")
    each = {name: np.array([one[name] for one in draws]) for name in draws[0]}
    first = next(iter(each.values()))
    for name, own in each.items():
        width = np.sqrt(np.mean((own[:, :2] / own[:, 2:4]) ** 2))
        scatter = np.sqrt(np.mean(own[:, :2] ** 2) / np.mean(first[:, :2] ** 2))
        ratios = f"{scatter:.2f}", f"{own[:, 4].sum() / first[:, 4].sum():.3f}"
        row(name, with_error(width, width / np.sqrt(4 * len(own))), *ratios)
