"""The speed of ξ± beside TreeCorr, and what the pair budget costs."""

import sys
from functools import partial

import numpy as np
import treecorr

import pdfsym
from report import header, row
from timing import duration, race, run_python

DENSITY = 10  # to the square arcminute
EDGES = np.geomspace(1, 60, 11)


def survey(n: int) -> dict[str, np.ndarray]:
    """Return a square field of unlensed galaxies with a shape noise of 0.25."""
    rng = np.random.default_rng(0)
    ra, dec = (rng.random((2, n)) - 0.5) * np.sqrt(n / DENSITY) / 60
    G1, G2, U, V = rng.normal(0, 0.25, (4, n))
    return {"ra": ra, "dec": dec, "G1": G1, "G2": G2, "N": np.ones(n), "U": U, "V": V}


def pair_rate() -> None:
    """Print pairs a second on one core. Ours count once, though a fit may visit them again."""
    catalog, bins = survey(100_000), {"min_sep": 2, "max_sep": 6, "sep_units": "arcmin"}

    def exact() -> float:
        found = treecorr.GGCorrelation(**bins, nbins=1, bin_slop=0, angle_slop=0)
        positions = {
            "ra": catalog["ra"],
            "dec": catalog["dec"],
            "ra_units": "deg",
            "dec_units": "deg",
        }
        shears = treecorr.Catalog(**positions, g1=catalog["G1"], g2=catalog["G2"])
        found.process(shears, num_threads=1)
        return found.npairs[0]

    ours = partial(pdfsym.correlation, catalog, edges=[2, 6], seed=0, threads=1)
    header("All pairs from 2′ to 6′, one core", "code", "pairs", "time", "pairs a second")
    names = ("correlation, 8×8 bins, both components", "TreeCorr, exact")
    for name, pairs, seconds in zip(
        names, (ours().npairs[0], exact()), race(ours, exact, rounds=3), strict=True
    ):
        row(name, f"{pairs:.0f}", duration(seconds), f"{pairs / seconds:.2g}")


def one_survey(method: str, large: str) -> None:
    """Print each bin's error over that of an average of all pairs."""
    catalog = survey(10**6)
    found = pdfsym.correlation(catalog, edges=EDGES, method=method, large=large, seed=0, threads=2)
    side, theta = np.sqrt(10**6 / DENSITY), found.theta
    inside = 1 - 4 * theta / (np.pi * side) + theta**2 / (np.pi * side**2)
    pairs = 10**6 / 2 * DENSITY * np.pi * np.diff(EDGES**2) * inside
    print(" ".join(f"{ratio:.1f}" for ratio in found.xip_err / (0.25**2 * np.sqrt(2 / pairs))))


def surveys() -> None:
    """Print each way to measure 10⁶ galaxies."""
    title = "10⁶ galaxies, 10 bins from 1′ to 60′, two cores"
    header(title, "method", "past the budget", "time", "peak MB", "error over that of all pairs")
    for method, large in (("pdf", "subsample"), ("pdf", "cells"), ("mean", "subsample")):
        seconds, peak, errors = run_python(__file__, method, large)
        row(method, large if method == "pdf" else "tree", duration(seconds), f"{peak:.0f}", errors)


if __name__ == "__main__":
    if sys.argv[1:]:
        one_survey(*sys.argv[1:])
    else:
        pair_rate()
        surveys()
