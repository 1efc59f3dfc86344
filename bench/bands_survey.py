"""From the pixels of a mock survey to ξ± in two redshift bins, and the leak between bins."""

import argparse
import multiprocessing
from functools import cache, partial

import numpy as np
from astropy.table import Table
from matplotlib import pyplot

import pdfsym
from bands_frames import Independent, PhotoZ, brightest_near, dc2_photo_z, measure
from pdfsym._base.plots import with_error
from pdfsym.mocks import Bands, Sky
from report import header, row
from scene_frames import DATA, INDEPENDENT

Z_EDGE, SHEAR = 0.8, 0.04
# In arcminutes: the side of a frame, and the range of the field's wavelengths.
SIDE, WAVELENGTHS = 1024 * 0.2 / 60, (4, 60)
EDGES = np.geomspace(0.3, 10, 7)
WAVES, FRAMES_IN_PATCH = 200, 2


@cache
def _waves() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    lengths = np.exp(rng.uniform(*np.log(WAVELENGTHS), WAVES))
    return 2 * np.pi / lengths * np.exp(2j * np.pi * rng.random(WAVES)), rng.random(WAVES)


def field(west: np.ndarray, north: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return a shear of pure E-modes that grows with z. Each part has an rms of SHEAR at z = 1."""
    k, phases = _waves()
    angles = np.outer(west, k.real) + np.outer(north, k.imag) + 2 * np.pi * phases
    g = np.cos(angles.astype(np.float32)) @ (k / k.conj()) * 2 * SHEAR / np.sqrt(WAVES)
    return g * 1.4 * z / (z + 0.4)


@cache
def _photo_z() -> PhotoZ:
    """Train on the true magnitudes of another field's galaxies."""
    known = Bands(Sky(size=2048, depth=22, saturation_magnitude=None)).draw(seed=10**6)["i"].sources
    known = known[~known["is_star"] & (known["mag_i"] < 26)]
    return PhotoZ(known, known["z"])


def tile(across: int, number: int) -> list[tuple[Table, Table]]:
    """Measure one frame under the field and under its negative.

    Return the rows of each, and the same rows with the true shear of their galaxies.
    """
    place = np.array(divmod(number, across))
    north, west = (place - (across - 1) / 2) * SIDE
    mock, found = Bands(Sky(centre=(30 - west / 60, north / 60), depth=26.4)), []
    known = {}

    def shear(sign: int, part: str, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        if not known:  # every band has the same sources
            known["g"] = field(west + (x - 511.5) / 300, north + (y - 511.5) / 300, z)
        return sign * getattr(known["g"], part)

    for sign in (1, -1):
        frames = mock.draw(
            g1=partial(shear, sign, "real"), g2=partial(shear, sign, "imag"), seed=number
        )
        rows, true = measure(frames, number), frames["i"].sources
        rows = rows[(rows["snr"] > 10) & (rows["flags"] == 0)]
        rows["bin"] = np.digitize(_photo_z()(rows), [Z_EDGE])
        rows["patch"] = (place // FRAMES_IN_PATCH) @ [across, 1]
        truth = rows[rows["shear_type"] == "noshear"]
        true = true[brightest_near(truth, true["x"], true["y"], true["flux"])]
        shapes = {"e1": truth["R"] * true["g1_true"], "e2": truth["R"] * true["g2_true"]}
        found.append((rows, Table({**truth["ra", "dec", "R", "bin", "patch"].columns, **shapes})))
    return found


def correlations(options: argparse.Namespace) -> None:
    """Print the amplitude of ξ± over that of the true shears, and plot both.

    The mean over the field and its negative has no term of shear times shape noise.
    """
    across = FRAMES_IN_PATCH * max(round(7 * np.sqrt(options.scale)), 2)
    with multiprocessing.Pool() as pool:
        tiles = pool.map(partial(tile, across), range(across**2), 1)
    xi = partial(pdfsym.correlation, edges=EDGES, bin_column="bin", patches="patch")
    results = [[xi([own[sign][kind] for own in tiles]) for sign in (0, 1)] for kind in (0, 1)]
    ours, true = (
        np.mean([np.vstack([np.append(x.xip, x.xim), x.jackknife]) for x in pair], axis=0)
        for pair in results
    )
    first, patches = results[0][0], len(ours) - 1
    pairs = np.tile(first.z_bin + first.other_z_bin, 2)
    # Shape noise falls as the pairs grow in number, but the noise of the response does not.
    weights = np.tile(np.sqrt(first.npairs), 2)
    header(f"ξ± of {across**2} frames", "bins", "amplitude over that of the true shears")
    for name, rows in {
        "0, 0": pairs == 0,
        "0, 1": pairs == 1,
        "1, 1": pairs == 2,
        "all": pairs < 3,
    }.items():
        fit = (ours * true)[:, rows] @ weights[rows] / (true[:, rows] ** 2 @ weights[rows])
        row(name, with_error(fit[0], fit[1:].std() * np.sqrt(patches - 1)))

    errors = (ours - true)[1:].std(axis=0) * np.sqrt(patches - 1)
    figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained", sharey=True)
    for i, (panel, label) in enumerate(zip(panels, ("ξ+", "ξ−"), strict=True)):
        for pair, name in enumerate(("0, 0", "0, 1", "1, 1")):
            rows = np.flatnonzero(pairs == pair).reshape(2, -1)[i]
            theta = first.theta[: len(rows)]
            panel.plot(
                theta, 1e3 * true[0, rows], color=f"C{pair}", label=f"true shears, bins {name}"
            )
            panel.errorbar(
                theta, 1e3 * ours[0, rows], 1e3 * errors[rows], fmt="o", color=f"C{pair}"
            )
        panel.set(xscale="log", xlabel="θ (arcmin)", ylabel=f"10³ {label}")
        panel.set_xticks([0.5, 1, 2, 5], ["0.5", "1", "2", "5"])
        panel.minorticks_off()
    panels[1].legend()
    figure.savefig(options.images / "bands-xi.png", dpi=100)


def _leaks(seed: int) -> np.ndarray:
    """Return de/dg as (true or photometric bins, the rows' bin, the bin that was sheared)."""
    sky, found = Independent(), np.zeros((2, 2, 2))
    true = sky.sources(seed)
    cases = [(sheared, sign) for sheared in (0, 1) for sign in (1, -1)]
    shears = [lambda z, i=i, sign=sign: sign * SHEAR * ((z > Z_EDGE) == i) for i, sign in cases]
    for (sheared, sign), frames in zip(cases, next(sky.observed(seed, shears)), strict=True):
        rows = measure(frames, seed, copies=False)
        rows = rows[rows["snr"] > 10]
        own = true["z"][brightest_near(rows, true["x"], true["y"], true["flux"][:, 2])]
        for kind, z in enumerate((own, dc2_photo_z()(rows))):
            found[kind, :, sheared] += np.bincount(z > Z_EDGE, rows["e1"], 2) * sign / (2 * SHEAR)
    return found


def leak(options: argparse.Namespace) -> None:
    """Shear only the galaxies on one side of a redshift, and print how the other bin responds."""
    if not (INDEPENDENT and DATA):
        return print("No independent sky, or no data: set PDFSYM_SKY and PDFSYM_DATA.")
    with multiprocessing.Pool() as pool:
        each = np.array(pool.map(_leaks, range(max(round(60 * options.scale), 4))))
    means = (each.sum(axis=0) - each) / (len(each) - 1)
    shares = 100 * means[..., [0, 1], [1, 0]] / means.sum(axis=-1)
    title = f"Per cent of a bin's response that is to galaxies across z = {Z_EDGE}"
    header(title, "rows binned by", "the near bin", "the far bin")
    for name, own in zip(
        ("their true redshift", "photo-z"), shares.transpose(1, 2, 0), strict=True
    ):
        row(name, *(with_error(x.mean(), x.std() * np.sqrt(len(x) - 1)) for x in own))
