"""Bands and copies on a real coadd."""

import argparse

import numpy as np
from matplotlib import pyplot
from scipy.stats import chi2, theilslopes

import pdfsym
from bands_frames import measure
from pdfsym._base.plots import with_error
from report import header, note, row
from scene_frames import DATA
from scene_real import main_part

# The stellar locus bends at this r − i, past which M dwarfs have nearly one g − r.
KNEE = 0.6


def _arm(along: np.ndarray, across: np.ndarray) -> tuple[float, float]:
    """Return the slope of a straight arm of the locus, and the stars' scatter about it."""
    slope, offset, *_ = theilslopes(across, along, method="joint")
    return slope, 1.4826 * np.median(np.abs(across - slope * along - offset)) / np.hypot(1, slope)


def coadd(options: argparse.Namespace) -> None:
    """Print the width of the stellar locus and the shears in bins of colour, and plot colours."""
    if not DATA:
        return print("No real data: set PDFSYM_DATA.")
    frames = {band: main_part(band) for band in "gri"}
    catalog = measure(frames, 0, zero_point=0)
    rows = catalog[(catalog["shear_type"] == "noshear") & (catalog["flags"] == 0)]
    rows = rows[np.all([rows[f"mag_err_{band}"].filled(1) < 0.15 for band in frames], axis=0)]
    colours = -np.diff([rows[f"mag_{band}"] for band in frames], axis=0)
    errors = np.array([rows[f"mag_err_{band}"] for band in frames])
    stars = (np.abs(rows["size"]) < 0.04) & (errors.max(axis=0) < 0.03)
    header("The stellar locus", "arm", "stars", "width", "from the noise")
    for name, order, own in (("blue", 1, colours[1] < KNEE), ("red", -1, colours[1] > KNEE)):
        slope, width = _arm(*colours[::order, stars & own])
        parts = errors[::order, stars & own].T * [slope, 1 + slope, 1] / np.hypot(1, slope)
        noise = np.median(np.linalg.norm(parts, axis=1))
        row(name, np.sum(stars & own), f"{width:.3f}", f"{noise:.3f}")

    catalog["g_i"] = catalog["mag_g"] - catalog["mag_i"]
    found = pdfsym.shear_by(catalog[(catalog["snr"] > 10) & (catalog["size"] > 0.1)], "g_i", 3)
    header("Shear by colour", "g − i", "galaxies", "g1", "g2")
    for own in found.to_table():
        shears = (with_error(own[name], own[f"{name}_err"]) for name in ("g1", "g2"))
        row(f"{own['group']:.2f}", own["n"], *shears)
    total = sum(
        np.sum((g - np.average(g, weights=error**-2)) ** 2 / error**2)
        for g, error in ((found.g1, found.g1_err), (found.g2, found.g2_err))
    )
    note(f"Their χ² is {total:.1f} for 4 degrees of freedom, and p = {chi2.sf(total, 4):.2f}.")

    figure, panel = pyplot.subplots(figsize=(5.5, 4.2), layout="constrained")
    panel.plot(*colours[:, rows["size"] > 0.1], ".", ms=3, color="0.7", label="size > 0.1")
    panel.plot(*colours[:, stars], ".", ms=5, color="C3", label="|size| < 0.04, errors under 0.03")
    low, high = np.percentile(colours, [0.3, 99.7], axis=1) + np.array([[-0.1], [0.1]])
    panel.set(xlabel="g − r", ylabel="r − i", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    panel.legend()
    figure.savefig(options.images / "bands-colours.png", dpi=100)
