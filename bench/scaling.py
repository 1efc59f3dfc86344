"""Time and memory as the input grows tenfold. It needs Linux, 16 GB of memory and 11 GB of disk."""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import pdfsym
from parts import run_parts
from pdfsym import mocks
from report import header, row
from timing import duration, peak_beyond, race, run_python

Work = Callable[[], object]


def measure(n: int) -> Work:
    """Return a call on n stamps, without noise stamps."""
    mock = mocks.PointGalaxies(noise=1.0)
    stamps = np.tile(mock.draw(1000, seed=0).stamps, (n // 1000, 1, 1))
    return partial(pdfsym.measure, stamps, mock.psf_image(), threads=1)


def symmetrize(n: int) -> Work:
    """Return a fit of n points."""
    G = np.random.default_rng(0).standard_normal(n)
    return partial(pdfsym.symmetrize, G, np.ones(n), threads=1)


def count_bins(n: int) -> Work:
    """Return a count of n points at 10⁴ trials."""
    G, trials = np.random.default_rng(0).standard_normal(n), np.linspace(-0.05, 0.05, 10_000)
    return partial(pdfsym.count_bins, G, np.ones(n), [0.32, 0.67, 1.15], trials, threads=1)


def pair_correlation(n: int) -> Work:
    """Return a fit of n pairs."""
    rng = np.random.default_rng(0)
    first, second = (
        {
            name: rng.standard_normal(n, np.float32) / 4 + (name == "N")
            for name in ("G1", "G2", "N", "U", "V")
        }
        for _ in range(2)
    )
    return partial(pdfsym.pair_correlation, first, second, 0.3, seed=0, threads=1)


LARGEST = {measure: 200_000, symmetrize: 10**8, count_bins: 10**8, pair_correlation: 40_000_000}


def one_case(name: str, n: int) -> None:
    """Print the seconds of a call, and its peak MB beyond its input."""
    work = next(case for case in LARGEST if case.__name__ == name)(n)
    megabytes = peak_beyond(work)
    print(race(work, rounds=1 if name == "pair_correlation" else 5)[0], megabytes)


def in_memory(_: argparse.Namespace) -> None:
    """Print each call at two sizes, each in a process of its own."""
    header("Tenfold input, one core", "work", "items", "time", "time ratio", "MB beyond the input")
    for case, n in LARGEST.items():
        calls = (f"one_case({case.__name__!r}, {size})" for size in (n // 10, n))
        runs = [run_python("-c", f"import scaling; scaling.{call}")[2].split() for call in calls]
        (short, small), (long, large) = np.array(runs, float)
        times = f"{duration(short)}, {duration(long)}", f"{long / short:.1f}"
        row(case.__name__, f"{n // 10:.0e}, {n:.0e}", *times, f"{small:.0f}, {large:.0f}")


def from_files(_: argparse.Namespace) -> None:
    """Print the command on cached FITS cubes, start-up and output included."""
    header("pdfsym measure, one core", "stamps", "time", "share of the in-memory rate", "peak MB")
    reference = measure(50_000)
    for n in (10**5, 10**6):
        with tempfile.TemporaryDirectory() as folder:
            cube, output = Path(folder, "cube.fits"), Path(folder, "catalog.fits")
            run_python("-m", "pdfsym", "simulate", "-n", n, "--snr", 20, 200, "-o", cube)
            command = ("-m", "pdfsym", "measure", cube, "-o", output, "--overwrite", "--threads", 1)
            runs = [(*run_python(*command)[:2], race(reference, rounds=1)[0]) for _ in range(3)]
        seconds, peak, pure = np.median(runs, axis=0)
        row(f"{n:.0e}", duration(seconds), f"{pure * n / 50_000 / seconds:.2f}", f"{peak:.0f}")


if __name__ == "__main__":
    run_parts(__doc__, in_memory, from_files)
