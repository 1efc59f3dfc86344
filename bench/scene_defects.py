"""What the defects of real frames do to a shear, with and without their treatment."""

import argparse
import multiprocessing
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

import pdfsym
from pdfsym import Frame
from pdfsym._base.plots import with_error
from pdfsym.mocks import Defects, Frames, PowerLaw, Sky
from report import header, row
from scene_bias import measure
from scene_frames import INDEPENDENT, Independent, observed

DIRECTIONS = np.array([1, -1, 1j, -1j])
FIRST, UNTREATED, MOST = 24, 6, 400
# The errors of m and of c to reach.
GOALS = np.array([2.9e-3, 0.95e-3, 0.95e-3])
STARS_ONLY = ("bright", "large")
# Whatever has a direction has the same in every frame, or its c would average away.
KINDS = {
    "30 hot pixels": {"hot_pixels": 30},
    "30 cosmic rays": {"cosmic_rays": 30},
    "a trail that peaks at 1σ": {"trails": 1},
    "a star with four spikes": {"spiked_stars": 1},
    "three bleed trails": {"bleeding_stars": 3},
    "ten interpolated columns": {"interpolated_columns": 10},
    "a step in the sky and the noise": {"steps": 1},
    "40 weights near zero": {"tiny_weights": 40},
    "1% of pixels masked singly": {"masked_share": 0.01},
    "Poisson noise, on a sky of 50 electrons": {"sky_electrons": 50},
}
CASES = KINDS | {
    "30 cosmic rays that have diffused": {"blobs": 30},
    "1000 cosmic rays": {"cosmic_rays": 1000},
    "0.3% of pixels masked singly": {"masked_share": 0.003},
    "a trail that peaks at 0.2σ": {"trails": 1, "trail_height": 0.2},
    "a trail that peaks at 100σ": {"trails": 1, "trail_height": 100},
    "Poisson noise, on a sky of 1000 electrons": {"sky_electrons": 1000},
    "Poisson noise, on a sky of 5 electrons": {"sky_electrons": 5},
    "the first ten together": {key: n for kind in KINDS.values() for key, n in kind.items()},
}


class Route(NamedTuple):
    """A way to measure, and the frames that it is tried on."""

    measure: Callable[[Frame, bool], tuple[complex, float]]
    mock: object
    shear: float

    def frames(self, seed: int) -> Iterator[Frame]:
        """Yield one set of sources under each shear, with one draw of noise."""
        return observed(self.mock, seed, self.shear * DIRECTIONS)


def scene(frame: Frame, treated: bool) -> tuple[complex, float]:
    """Return Σe and ΣR. β is fixed, so that it adds no noise to a comparison."""
    if not treated:
        frame = replace(frame, gain=np.inf, weight=None)
    rows = measure(frame, auto_mask=treated or STARS_ONLY, fill=treated, beta=2.26)
    return np.sum(rows["e1"] + 1j * rows["e2"]), np.sum(rows["R"])


def stamps(frame: Frame, treated: bool) -> tuple[complex, float]:
    """Return the same of `measure_image`, with weights that keep bright sources from ruling.

    They come from the nearest true source, as a measured SNR would change with the defects.
    """
    frame = frame if treated else replace(frame, weight=None)
    rows = pdfsym.measure_image(frame, auto_mask=treated, fill=treated, threads=1)
    rows = rows[rows["flags"] == 0]
    true, found = (np.transpose([each["x"], each["y"]]) for each in (frame.sources, rows))
    weights = 1 / (frame.sources["flux"][KDTree(true).query(found)[1]] ** 2 + 300**2)
    return np.sum(weights * (rows["G1"] + 1j * rows["G2"])), np.sum(weights * rows["N"])


SCENE = Route(scene, Sky(), 0.04)
# A detection that comes or goes brings its whole shape, so stamps need clear galaxies and a larger
# shear to reach the same errors.
STAMPS = Route(stamps, Frames(density=40, snr=PowerLaw(20, 200, 1), stars=0), 0.1)


def spoilt(route: Route, seed: int, kind: dict[str, float]) -> Iterator[Frame]:
    """Yield a route's frames with one draw of defects."""
    others = Defects(**kind | {"sky_electrons": None}, angle=10)
    noiseless = route._replace(mock=replace(route.mock, noise=0))
    lights = noiseless.frames(seed) if "sky_electrons" in kind else [None] * 4
    for frame, light in zip(route.frames(seed), lights, strict=True):
        if light is not None:
            # Normal deviates with Poisson's variance and skew, so that all shears can share them.
            gain, z = kind["sky_electrons"] ** 0.5, frame.image - light.image
            scatter = np.sqrt(1 + np.maximum(light.image, 0) / gain)
            image = light.image + z * scatter + (z * z - 1) / (6 * gain)
            if frame.saturation:
                image[frame.image >= frame.saturation] = frame.saturation
            frame = replace(frame, image=image, gain=gain)
        yield others.add_to(frame, seed=seed)


def sums(route: Route, frames: Iterator[Frame], treated: bool) -> np.ndarray:
    """Return de/dg, c1 R, c2 R and R."""
    e, R = np.transpose([route.measure(frame, treated) for frame in frames])
    slope = np.mean(e / DIRECTIONS).real / route.shear
    return np.array([slope, e.mean().real, e.mean().imag, R.mean().real])


def batch(route: Route, kind: dict[str, float], treated: bool, seed: int) -> np.ndarray:
    """Return those sums for one set of sources."""
    return sums(route, spoilt(route, seed, kind), treated)


def changes(found: list[np.ndarray], clean: list[np.ndarray]) -> np.ndarray:
    """Return (value or error; the change of m, c1 or c2) between the same sets of sources."""
    terms, ratios = [], []
    for each in (np.array(found), np.array(clean[: len(found)])):
        ratios.append(each[:, :3].mean(axis=0) / each[:, 3].mean())
        terms.append((each[:, :3] - ratios[-1] * each[:, 3:]) / each[:, 3].mean())
    errors = np.std(terms[0] - terms[1], axis=0, ddof=1) / np.sqrt(len(found))
    return np.array([ratios[0] - ratios[1], errors])


def table(route: Route, title: str, options: argparse.Namespace) -> None:
    """Print each case less the clean frames, which are measured with the finders off."""
    untreated = "10³ m, untreated", "10³ c1, untreated"
    header(title, "defects", "10³ m", "10³ c1", "10³ c2", "R kept", *untreated, "sets")
    clean: list[np.ndarray] = []
    with multiprocessing.Pool() as pool:

        def extend(found: list, kind: dict[str, float], treated: bool, count: int) -> list:
            found += pool.map(partial(batch, route, kind, treated), range(len(found), count), 1)
            return found

        for name, kind in CASES.items():
            if options.only not in name:
                continue
            found, count = [], FIRST
            while len(found) < count:
                own = changes(extend(found, kind, True, count), extend(clean, {}, False, count))
                if (short := np.max(own[1] / GOALS) ** 2 * options.scale) > 1:
                    count = min(int(count * short) + 2, 2 * count, MOST)
            kept = np.sum(found, axis=0)[3] / np.sum(clean[: len(found)], axis=0)[3]
            before = changes(extend([], kind, False, UNTREATED), clean)
            treated = (with_error(*1e3 * x) for x in own.T)
            ruined = before[1, 0] > 0.2 or abs(before[0, 0]) > 1  # R is lost, or changes sign
            plain = ("ruined" if ruined else with_error(*1e3 * x) for x in before.T[:2])
            row(name, *treated, f"{kept:.1%}", *plain, len(found))


def defects(options: argparse.Namespace) -> None:
    """Print the table for `measure_scene`."""
    table(SCENE, "Defects in a scene, less the clean frames", options)


def stamp_defects(options: argparse.Namespace) -> None:
    """Print it for `measure_image`."""
    table(STAMPS, "Defects among stamps, less the clean frames", options)


def _clean_set(mock: object, seed: int) -> np.ndarray:
    frames = list(SCENE._replace(mock=mock).frames(seed))
    on, off = (sums(SCENE, frames, treated) for treated in (True, False))
    masked, seconds = [], []
    for kinds in (True, STARS_ONLY) if seed % 2 else (STARS_ONLY, True):
        start = time.process_time()
        rows = measure(frames[0], auto_mask=kinds, fill=kinds is True)
        seconds.append(time.process_time() - start)
        masked.append(rows.meta["masked_share"])
    order = 1 if seed % 2 else -1
    return np.array([on, off, [*masked[::order], *seconds[::order]]])


def finders(options: argparse.Namespace) -> None:
    """Print what the finders do to frames that have no defects."""
    header("The finders on clean frames", "frames", "10³ m", "masked", "time")
    skies = {"the mock": Sky(), "the mock at a depth of 24.5": Sky(depth=24.5)}
    for name, mock in (
        skies | ({"the independent sky": Independent()} if INDEPENDENT else {})
    ).items():
        with multiprocessing.Pool() as pool:
            found = pool.map(partial(_clean_set, mock), range(round(40 * options.scale)), 1)
        on, off, costs = np.swapaxes(found, 0, 1)
        masked, slower = np.mean(costs[:, 0] - costs[:, 1]), np.median(costs[:, 2] / costs[:, 3])
        row(name, with_error(*1e3 * changes(on, off)[:, 0]), f"{masked:.3%}", f"{slower - 1:+.0%}")
