"""`measure_scene` and the statistics, with no option.

Only the seed of the copies' noise is given, so that this cancels between opposite shears too.
"""

import argparse
import multiprocessing
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
from astropy.table import Table
from astropy.wcs import WCS

import pdfsym
from pdfsym._base.plots import with_error
from pdfsym.fitting.methods import Method
from report import figure, header, note, row
from scene_frames import independent_module

SIDE, PIXEL = 1024, 0.2 / 3600
WEAK, STRONG, FOR_NOISE = 0.02, (0.1, 0.2, 0.3, 0.45), 0.05
FRAMES_IN_BATCH = 16
CUT = "`snr` > 10 and `size` > 0.1"
RINGS = [0.4, 1.1, 1.7]  # arcminutes from the middle of a frame

measure = partial(pdfsym.measure_scene, threads=1)


@cache
def noiseless_sky() -> Any:
    """Return the independent sky without its noise, which is 1."""
    module = independent_module()
    module.NOISE["i"] = 0
    return module.Sky()


def lights(seed: int, shears: Iterable[Any]) -> list[np.ndarray]:
    """Return one set of sources under each shear, which is one number or one for each source."""
    return [bands["i"] for bands in noiseless_sky().frames(seed, shears)]


def white_noise(seed: int) -> np.ndarray:
    """Return a frame's noise."""
    return np.random.default_rng([1, seed]).standard_normal((SIDE, SIDE), np.float32)


def cut(catalog: Table) -> Table:
    """Keep the galaxies, as the README does."""
    return catalog[(catalog["snr"] > 10) & (catalog["size"] > 0.1)]


def along(found: Any, direction: complex) -> Any:
    """Return the part of a result's shear that lies along a direction."""
    return ((found.g1 + 1j * found.g2) / direction).real


def in_batches(work: Callable[[range], dict[str, Any]], frames: float, first: int = 0) -> dict:
    """Share out the seeds among all cores, and gather each figure of each batch."""
    starts = first + FRAMES_IN_BATCH * np.arange(max(round(frames / FRAMES_IN_BATCH), 2))
    with multiprocessing.Pool() as pool:
        found = pool.map(work, [range(start, start + FRAMES_IN_BATCH) for start in starts], 1)
    return {name: np.array([batch[name] for batch in found]) for name in found[0]}


def direction_of(seeds: range) -> complex:
    """Give batches the two components and a direction between them in turn."""
    return np.exp(0.25j * np.pi * (seeds[0] // FRAMES_IN_BATCH % 3))


def by_hand(catalogs: list[Table]) -> complex:
    """Return Σe / ΣR over all the unflagged rows."""
    rows = [own[own["flags"] == 0] for own in catalogs]
    e = sum(np.sum(own["e1"] + 1j * own["e2"]) for own in rows)
    return e / sum(np.sum(own["R"]) for own in rows)


def weak_batch(seeds: range) -> dict[str, float]:
    """Return m by each route, and how much the correction for strong shear adds to the error."""
    g, psf, found = WEAK * direction_of(seeds), noiseless_sky().psf(), {}
    pairs = [
        [measure(light + white_noise(seed), psf, seed=seed) for light in lights(seed, [g, -g])]
        for seed in seeds
    ]
    both = [list(own) for own in zip(*pairs, strict=True)]
    for name, samples in {"uncut": both, CUT: [list(map(cut, own)) for own in both]}.items():
        plus, minus = map(pdfsym.shear, samples)
        found[name] = (along(plus, g) - along(minus, g)) / 2 - 1
    plus, minus = (by_hand(own) / g for own in both)
    found["uncut, Σe / ΣR by hand"] = (plus - minus).real / 2 - 1

    def variance() -> float:
        return sum(one.g1_err**2 + one.g2_err**2 for one in map(pdfsym.shear, map(cut, both[0])))

    with mock.patch.object(Method, "exact_from", np.inf):
        first_order = variance()
    return found | {"growth": np.sqrt(variance() / first_order) - 1}


def weak(options: argparse.Namespace) -> None:
    """Print m at a weak shear."""
    found = in_batches(weak_batch, 8000 * options.scale)
    growth = found.pop("growth")
    header(f"A shear of {WEAK}, {len(growth) * FRAMES_IN_BATCH} pairs of frames", "rows", "10³ m")
    for name, m in found.items():
        row(name, figure(1e3 * m))
    note(f"The correction for strong shear adds {figure(100 * growth)}% to one frame's error.")


def wcs_of(seed: int) -> WCS:
    """Put each frame of a batch in its own place, with x to the west."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = "RA---TAN", "DEC--TAN"
    wcs.wcs.crpix = [(SIDE + 1) / 2] * 2
    wcs.wcs.crval = 30 + 0.1 * (seed % 4), 0.1 * (seed // 4 % 4)
    wcs.wcs.cdelt = -PIXEL, PIXEL
    return wcs


def galaxies(seed: int, shears: list[Any]) -> list[Table]:
    """Return one set of sources under each shear, measured and cut."""
    psf, noise, wcs = noiseless_sky().psf(), white_noise(seed), wcs_of(seed)
    return [cut(measure(light + noise, psf, wcs=wcs, seed=seed)) for light in lights(seed, shears)]


def constant_batch(size: float, seeds: range) -> dict[str, Any]:
    """Return m of all frames and of a map's cells, and each frame's pulls."""
    g = size * direction_of(seeds)
    plus, minus = map(list, zip(*(galaxies(seed, [g, -g]) for seed in seeds), strict=True))

    def of_cells(catalogs: list[Table]) -> float:
        cells = pdfsym.shear_map(catalogs, cell=1)
        full = (cells.n >= 20) & np.isfinite(cells.g1)
        return np.average(along(cells, g)[full], weights=cells.response[full])

    singles = list(map(pdfsym.shear, plus))
    return {
        "m": (along(pdfsym.shear(plus), g) - along(pdfsym.shear(minus), g)) / 2 - 1,
        "cells": (of_cells(plus) - of_cells(minus)) / 2 - 1,
        "pulls": [
            [(one.g1 - g.real) / one.g1_err, (one.g2 - g.imag) / one.g2_err] for one in singles
        ],
    }


def lens_batch(size: float, seeds: range) -> dict[str, Any]:
    """Return m about the middles of all frames, and the pulls of each frame's rings."""
    pairs = []
    for seed in seeds:
        sources = noiseless_sky().sources(np.random.default_rng(seed))
        offset = sources["x"] + 1j * sources["y"] - (1 + 1j) * (SIDE - 1) / 2
        tangential = -size * offset / offset.conj()
        pairs.append(galaxies(seed, [tangential, -tangential]))
    centres = np.array([wcs_of(seed).wcs.crval for seed in seeds])

    def about(places: np.ndarray, catalogs: Any) -> Any:
        lenses = {"ra": places[:, 0], "dec": places[:, 1]}
        return pdfsym.tangential_shear(lenses, catalogs, edges=RINGS)

    plus, minus = (about(centres, list(own)) for own in zip(*pairs, strict=True))
    singles = [about(centres[[i]], pair[0]) for i, pair in enumerate(pairs)]
    return {
        "m": np.average(plus.gt - minus.gt, weights=plus.npairs) / (2 * size) - 1,
        "pulls": [[*((one.gt - size) / one.gt_err), *(one.gx / one.gx_err)] for one in singles],
    }


def width(pulls: np.ndarray) -> str:
    """Write the root mean square of some pulls, with its error."""
    return with_error(np.sqrt(np.mean(pulls**2)), (2 * pulls.size) ** -0.5)


def strong(options: argparse.Namespace) -> None:
    """Print m and the width of the pulls at strong shears."""
    columns = "10³ m, `shear`", "pull width", "10³ m, cells of 1′", "10³ m, about a lens"
    header(f"Strong shear, {CUT}", "g", *columns, "pull width")
    for i, size in enumerate(STRONG):
        frames, first = 512 * options.scale, 10_000 * (i + 1)
        constant = in_batches(partial(constant_batch, size), frames, first)
        lens = in_batches(partial(lens_batch, size), frames, first)
        of_constant = figure(1e3 * constant["m"]), width(constant["pulls"])
        of_lens = figure(1e3 * lens["m"]), width(lens["pulls"])
        row(size, *of_constant, figure(1e3 * constant["cells"]), *of_lens)


def chip_gaps(seed: int) -> np.ndarray:
    """Return the noise of a coadd of four exposures, each with a gap along both axes."""
    steps, count = np.arange(SIDE), np.full((SIDE, SIDE), 4, np.float32)
    for x, y in np.random.default_rng([2, seed]).integers(SIDE, size=(4, 2)):
        count -= ((steps - x) % SIDE < 50) | ((steps[:, None] - y) % SIDE < 80)
    return np.sqrt(4 / count.clip(1))


def noise_ways(light: np.ndarray, seed: int) -> dict[str, Table]:
    """Measure one sky under even noise, and in each of the other ways."""
    psf, noise, sigma = noiseless_sky().psf(), white_noise(seed), chip_gaps(seed)
    coadd, white = light + noise * sigma, pdfsym.NoisePower(np.ones((1, 1)))
    scene = partial(measure, psf=psf, seed=seed)
    found = {
        "even": scene(light + noise),
        "chip gaps, with a weight map": scene(coadd, weight=sigma**-2),
        "chip gaps, with `noise_power`": scene(coadd, noise_power=white),
        "chip gaps, with neither": scene(coadd),
    }
    for electrons in (50, 200):
        shot = np.random.default_rng([3, seed]).standard_normal(light.shape, np.float32)
        image = light + noise + shot * np.sqrt(light.clip(0) / electrons**0.5)
        found[f"a sky of {electrons} electrons, with no gain"] = scene(image)
    return found


def noise_batch(seeds: range) -> dict[str, list[float]]:
    """Return each way's m, uncut and cut."""
    g = FOR_NOISE * direction_of(seeds)
    pairs = [[noise_ways(light, seed) for light in lights(seed, [g, -g])] for seed in seeds]

    def bias(way: str, rows: Callable[[Table], Table]) -> float:
        plus, minus = (pdfsym.shear([rows(pair[i][way]) for pair in pairs]) for i in (0, 1))
        return (along(plus, g) - along(minus, g)) / 2 - 1

    return {way: [bias(way, Table), bias(way, cut)] for way in pairs[0][0]}


def uneven_noise(options: argparse.Namespace) -> None:
    """Print how much m changes if the noise is uneven, or the sources have their own."""
    found = in_batches(noise_batch, 1600 * options.scale, 100_000)
    even = found.pop("even")
    header(f"10³ m at {FOR_NOISE}, less that of even noise", "frames", "uncut", CUT)
    for way, m in found.items():
        row(way, *map(figure, 1e3 * (m - even).T))
