"""Statistics on the sky beside TreeCorr: speed, accuracy and memory."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import treecorr
from astropy.table import Table
from scipy.ndimage import map_coordinates

import pdfsym
from parts import run_parts
from pdfsym._base.plots import with_error
from report import header, note, row
from timing import duration, race, run_python

DENSITY = 10  # to the square arcminute
EDGES = np.geomspace(1, 60, 11)
BINS = {"min_sep": 1, "max_sep": 60, "nbins": 10, "sep_units": "arcmin"}
THREADS = 2


def positions(n: int, side: float, rng: np.random.Generator) -> Table:
    """Return points in a square, whose side is in arcminutes."""
    return Table(list((rng.random((2, n)) - 0.5) * side / 60), names=("ra", "dec"))


def survey(n: int, seed: int = 0) -> Table:
    """Return a square field of unlensed galaxies with a shape noise of 0.25."""
    rng = np.random.default_rng(seed)
    table = positions(n, np.sqrt(n / DENSITY), rng)
    table.add_columns(
        [*rng.normal(0, 0.25, (4, n)), np.ones(n), rng.random(n)],
        names=("G1", "G2", "U", "V", "N", "z"),
    )
    return table


def shear_field(points: Table, rms: float, rng: np.random.Generator) -> np.ndarray:
    """Return a Gaussian E-mode shear, with a power that falls as k^−1.5 down to half an
    arcminute.
    """
    side, n = 2 * 60 * np.ptp(points["ra"]), 1024
    k = 2 * np.pi * (np.fft.fftfreq(n, side / n) + 1j * np.fft.fftfreq(n, side / n)[:, None]) + 1e-9
    amplitude = (np.abs(k) + 0.005) ** -0.75 * np.exp(-(np.abs(k / 3) ** 2))
    grid = np.fft.ifft2(np.fft.fft2(rng.normal(size=(n, n))) * amplitude * k / k.conj())
    g = map_coordinates(
        grid, np.array([points["dec"], -points["ra"]]) * 60 * n / side + n / 2, order=1
    )
    return g * rms / np.sqrt(np.mean(np.abs(g) ** 2) / 2)


def theirs(table: Table, **options: object) -> treecorr.Catalog:
    """Hand a table to TreeCorr."""
    shears = {"g1": table["G1"], "g2": table["G2"]} if "G1" in table.colnames else {}
    return treecorr.Catalog(
        ra=table["ra"], dec=table["dec"], ra_units="deg", dec_units="deg", **shears, **options
    )


def their_xi(table: Table) -> treecorr.GGCorrelation:
    """Run TreeCorr at its defaults."""
    found = treecorr.GGCorrelation(**BINS)
    found.process(theirs(table), num_threads=THREADS)
    return found


def their_profile(lenses: Table, table: Table) -> None:
    """Likewise about lenses."""
    treecorr.NGCorrelation(**BINS).process(theirs(lenses), theirs(table), num_threads=THREADS)


def their_tomography(table: Table) -> None:
    """Likewise for five redshift bins, with a joint jackknife covariance."""
    centres = theirs(table[::50], npatch=100).patch_centers
    layers = [
        theirs(table[(5 * table["z"]).astype(int) == i], patch_centers=centres) for i in range(5)
    ]
    found = []
    for i, j in zip(*np.triu_indices(5), strict=True):
        found.append(treecorr.GGCorrelation(**BINS, cross_patch_weight="match"))
        found[-1].process(layers[i], layers[j] if i != j else None, num_threads=THREADS)
    treecorr.estimate_multi_cov(found, "jackknife", cross_patch_weight="match")


def speed(_: argparse.Namespace) -> None:
    """Print our time and TreeCorr's for the same work."""
    table, options = survey(10**6), {"edges": EDGES, "threads": THREADS}
    lenses = positions(10**4, np.sqrt(10**6 / DENSITY), np.random.default_rng(1))
    header(
        "10⁶ galaxies, 10 bins from 1′ to 60′, two cores",
        "work",
        "TreeCorr",
        "mean",
        "as fast",
        "pdf",
        "as fast",
    )
    tomography = partial(pdfsym.correlation, table, z_edges=np.linspace(0, 1, 6), patches=100)
    for name, peer, ours, rounds in (
        ("ξ±", partial(their_xi, table), partial(pdfsym.correlation, table), 3),
        (
            "γ_t about 10⁴ lenses",
            partial(their_profile, lenses, table),
            partial(pdfsym.tangential_shear, lenses, table),
            7,
        ),
        ("ξ± in 5 redshift bins, 100 patches", partial(their_tomography, table), tomography, 1),
    ):
        slow, *times = race(
            peer,
            *(partial(ours, method=m, **options) for m in ("mean", "pdf")),
            rounds=rounds,
            warm_up=False,
            tidy=True,
        )
        row(
            name,
            duration(slow),
            *(cell for t in times for cell in (duration(t), f"{slow / t:.1f}×")),
        )


def accuracy(_: argparse.Namespace) -> None:
    """Print the worst bin's error on a field without noise, against exact pairs; and pdf's
    noise.
    """
    table = survey(300_000)
    noisy = [pdfsym.correlation(table, edges=EDGES, method=m, seed=0) for m in ("pdf", "mean")]
    g = shear_field(table, 0.02, np.random.default_rng(2))
    table["G1"], table["G2"] = g.real, g.imag
    ours = partial(pdfsym.correlation, table, edges=EDGES, method="mean", threads=THREADS)
    exact = ours(max_pairs=None)
    header("Worst bin against exact pairs, in % of ξ+", "code", "ξ+", "ξ−")
    for name, found in (
        ("TreeCorr's defaults", their_xi(table)),
        ("defaults", ours()),
        ("`slop=0.01`", ours(slop=0.01)),
    ):
        misses = found.xip - exact.xip, found.xim - exact.xim
        row(name, *(f"{100 * np.abs(miss / exact.xip).max():.3f}" for miss in misses))
    fields = table[np.abs(table["dec"]) < 0.25]
    fields["ra"] += 50 * np.floor(2 * fields["ra"])  # squares of half a degree, far apart
    found, exact = (
        pdfsym.correlation(fields, edges=EDGES[:9], method="mean", slop=s) for s in (0.024, 0)
    )
    misses = found.xip - exact.xip, found.xim - exact.xim
    row(
        "defaults, on separate fields",
        *(f"{100 * np.abs(x / exact.xip).max():.3f}" for x in misses),
    )
    ratio = np.max(noisy[0].xip_err / noisy[1].xip_err)
    note(f'With Gaussian shape noise, the error of `"pdf"` is at most {ratio:.3f} of the mean\'s.')


def bias(_: argparse.Namespace) -> None:
    """Print how far ξ+ is off on a correlated field, with shape noise cancelled.

    The same galaxies are drawn under +g, −g and no shear: half the sum of the first two, less the
    third, holds no noise of the first order.
    """
    mock, n = pdfsym.mocks.PointGalaxies(size=32), 100_000
    ways = {
        "mean": {"method": "mean", "normalize": True},
        "pdf, pair by pair": {"method": "pdf", "max_pairs": None},
        "pdf, smooth form": {"method": "pdf", "max_pairs": 1e3},
    }
    header("ξ+ from 0.1′ to 0.5′ over its true value, less 1, in %", "rms of g1", *ways)
    for rms, fields in ((0.02, 10), (0.05, 4)):
        ratios = []
        for seed in range(fields):
            rng = np.random.default_rng(seed)
            points = positions(n, 40, rng)
            g, options = shear_field(points, rms, rng), {"edges": [0.1, 0.5], "seed": seed}
            truth = pdfsym.correlation(
                {**points, "e1": g.real, "e2": g.imag, "R": np.ones(n)}, **options
            )
            found = []
            for sign in (1, -1, 0):
                catalog = mock.catalog(
                    n, g1=sign * g.real, g2=sign * g.imag, seed=seed, jacobian=np.eye(2)
                )
                catalog.update(points)
                found.append(
                    [pdfsym.correlation(catalog, **options, **way).xip[0] for way in ways.values()]
                )
            ratios.append(100 * (np.dot([0.5, 0.5, -1], found) / truth.xip[0] - 1))
        errors = np.std(ratios, axis=0, ddof=1) / np.sqrt(fields)
        row(str(rms), *map(with_error, np.mean(ratios, axis=0), errors))


def memory(_: argparse.Namespace) -> None:
    """Print the command's time and peak memory, on files that each cover the whole field."""
    header(
        "`pdfsym correlation --max-memory 500`, two cores", "galaxies", "files", "time", "peak MB"
    )
    for n, files in ((10**6, 10), (10**7, 100)):
        with tempfile.TemporaryDirectory() as folder:
            for i in range(files):
                table = survey(n // files, i)
                for name in ("ra", "dec"):
                    table[name] *= np.sqrt(files)
                pdfsym.write_catalog(table, Path(folder, f"{i}.fits"))
            flags = f"--log-edges 1 60 10 --max-memory 500 --threads {THREADS}".split()
            seconds, peak, _ = run_python(
                "-m", "pdfsym", "correlation", Path(folder, "*.fits"), *flags
            )
        row(f"{n:.0e}", str(files), duration(seconds), f"{peak:.0f}")


if __name__ == "__main__":
    run_parts(__doc__, speed, accuracy, bias, memory)
