"""`measure_scene` on a real coadd, with nothing but its pixels and a list of its stars."""

import argparse
import multiprocessing
from dataclasses import replace
from functools import cache

import numpy as np

import pdfsym
from pdfsym._base.plots import with_error
from pdfsym.frames.prepare import prepare
from pdfsym.mocks import Sky
from pdfsym.scene.check import sky_of
from pdfsym_options import FrameOptions
from report import header, row
from scene_frames import DATA
from scene_peers import Setting, anacal_rows, anacal_sums, ten_largest, tuned

# Mocks of about each band's depth and seeing.
LIKE = {"r": Sky(depth=25.6, seeing=0.55), "i": Sky(depth=24.8, seeing=0.6)}
PATCH = 260
# The coadd is a mosaic. Its stars show other PSFs left of this x and above this y.
LEFT, TOP = 900, 2300


def _frame(band: str) -> pdfsym.Frame:
    stars = pdfsym.Stars(pdfsym.read_catalog(f"{DATA}/coadd/{band}_stars.csv"))
    return replace(pdfsym.read_frame(f"{DATA}/coadd/{band}.fits"), psf=stars)


def _anacal(band: str) -> tuple[float, Setting]:
    """Return AnaCal's least error on a band, given our sky, masks and central PSF.

    Its response is Σ w de/dg, times the share of that which mock frames at ±g show.
    """
    prepared = prepare(_frame(band), FrameOptions(threads=1))
    image, shape = sky_of(prepared), prepared.planes.shape
    psf = prepared.psf.across(shape)[0]
    noise = np.rot90(prepared.noise.draw(shape, np.random.default_rng(0))).copy()

    @cache
    def error(setting: Setting, mocks: int = 1) -> float:
        e1, e2, slope, x, y = anacal_rows(image, psf, noise, setting)
        clear = np.ones(len(x), bool)
        for mark in prepared.marks:  # what it finds at a mask's edge is no galaxy
            if mark.flag != pdfsym.Flag.SHARP:
                clear &= ~mark.holds(y, x, 2 * prepared.beta)
        _, response, part = sum(anacal_sums(LIKE[band], setting, seed) for seed in range(mocks))
        return np.sqrt(np.sum(np.square([e1, e2]) * clear) / 2) / (slope @ clear * response / part)

    best = tuned(error, Setting(sigma=0.36))
    return error(best, 10), best


def coadd(_: argparse.Namespace) -> None:
    """Print each band's shear beside AnaCal's error, and the differences between bands."""
    if not DATA:
        return print("No real frames: set PDFSYM_DATA.")
    catalogs = {band: pdfsym.measure_scene(_frame(band), copies=False) for band in LIKE}
    with multiprocessing.Pool() as pool:
        peers = pool.map(_anacal, LIKE)
    columns = "AnaCal's error", "ratio", "ten rows' share", "masked", "AnaCal's best setting"
    header("The coadd", "band", "g1", "g2", *columns)
    for (band, catalog), (theirs, setting) in zip(catalogs.items(), peers, strict=True):
        g = pdfsym.shear(catalog)
        row(
            *(band, with_error(g.g1, g.g1_err), with_error(g.g2, g.g2_err), f"{theirs:.4f}"),
            f"{np.hypot(g.g1_err, g.g2_err) / 2**0.5 / theirs:.2f}",
            f"{ten_largest(catalog['e1'], catalog['e2']):.1%}",
            *(f"{catalog.meta['masked_share']:.1%}", setting),
        )
    catalogs["g"] = pdfsym.measure_scene(_frame("g"), copies=False)
    parts = {
        "the whole frame": catalogs,
        "its main part, alone": {
            band: pdfsym.measure_scene(main_part(band), copies=False) for band in catalogs
        },
        "the left strip": {band: c[c["x"] < LEFT] for band, c in catalogs.items()},
        "the top strip": {b: c[(c["x"] > LEFT) & (c["y"] > TOP)] for b, c in catalogs.items()},
    }
    pairs = "rg", "ri", "gi"
    header("Between bands", "part", *(f"g{i}, {a} less {b}" for i in "12" for a, b in pairs))
    for name, part in parts.items():
        row(name, *np.transpose([_difference(part[a], part[b]) for a, b in pairs]).ravel())


def main_part(band: str) -> pdfsym.Frame:
    """Return the part of a band that has one PSF, with its stars."""
    frame = _frame(band)
    x, y = frame.psf.positions["x"], frame.psf.positions["y"]
    inside = (x > LEFT) & (y < TOP)
    stars = pdfsym.Stars({"x": x[inside] - LEFT, "y": y[inside]})
    return pdfsym.Frame(frame.image[:TOP, LEFT:], stars)


def _difference(*catalogs: object) -> list[str]:
    """The bands share their galaxies, so the error of a difference comes from a jackknife."""
    left_out, used = [], np.zeros(10**4, bool)
    for catalog in catalogs:
        y, x = (np.clip(catalog[name] // PATCH, 0, 99).astype(int) for name in "yx")
        sums = np.array([np.bincount(y * 100 + x, catalog[k], 10**4) for k in ("e1", "e2", "R")])
        others = sums.sum(axis=1, keepdims=True) - sums
        left_out.append(others[:2] / others[2])
        used[y * 100 + x] = True
    change = (left_out[0] - left_out[1])[:, used]
    return list(
        map(with_error, change.mean(axis=1), change.std(axis=1) * np.sqrt(change.shape[1] - 1))
    )


def check(options: argparse.Namespace) -> None:
    """Print what `check_scene` finds in each band."""
    if not DATA:
        return print("No real frames: set PDFSYM_DATA.")
    header("check_scene on the coadd", "band", "10³ m", "10⁴ c1", "10⁴ c2", "draws")
    for band in LIKE:
        found = pdfsym.check_scene(_frame(band), precision=0.004 / options.scale**0.5, threads=2)
        values = np.array(
            [[found.m, found.c1, found.c2], [found.m_err, found.c1_err, found.c2_err]]
        )
        row(band, *map(with_error, *values * [1e3, 1e4, 1e4]), len(found.m_draws))
