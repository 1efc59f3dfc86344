"""pdfsym beside its peers, on one core unless stated."""

import argparse
import json
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import pyplot
from threadpoolctl import threadpool_limits

import pdfsym
import peers
from parts import run_parts
from pdfsym import _core, mocks
from pdfsym.frames.noise import WHITE
from report import header, note, row
from timing import duration, race, run_python

BEYOND_CACHES = 1 << 27  # bytes
KERNELS = Path(__file__).parents[1] / "build/bench/kernels"

# The peers give only the five estimators, and take the noise as white.
measure = partial(pdfsym.measure, extended=False, noise_power=WHITE, threads=1)


class Result(NamedTuple):
    """Seconds for one item, ours and the other's."""

    work: str
    other: str
    ours: float
    theirs: float
    plotted: bool = True


def sample(side: int, dtype: type = np.float32) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return stamps, their PSF and noise stamps, too many for the caches."""
    n = BEYOND_CACHES // (side**2 * np.dtype(dtype).itemsize) // peers.BLOCK * peers.BLOCK
    mock = mocks.PointGalaxies(size=side, noise=1.0, noise_stamps=True)
    block = mock.draw(n, seed=0)
    assert block.noise is not None
    return block.stamps.astype(dtype), mock.psf_image().astype(dtype), block.noise.astype(dtype)


def against_pyfftw() -> Iterator[Result]:
    """Time `measure` at each size, having checked that the peer gets the same numbers."""
    cases = [(side, np.float32, True) for side in (48, 32, 64, 96, 128, 47)]
    for side, dtype, with_noise in [*cases, (48, np.float64, True), (48, np.float32, False)]:
        stamps, psf, blanks = sample(side, dtype)
        noise = blanks if with_noise else None
        ours = partial(measure, stamps, psf, noise)
        theirs = partial(peers.pyfftw_measurer(psf, ours()["beta"][0]), stamps, noise)
        np.testing.assert_allclose(theirs()[:, 2], ours()["N"], atol=1e-3 * ours()["N"].mean())
        work = f"measure, {side}×{side} {np.dtype(dtype)}" + ", no noise stamps" * (not with_noise)
        yield Result(work, "pyFFTW + NumPy", *np.divide(race(ours, theirs), len(stamps)))


def variations() -> Iterator[Result]:
    """Time `measure` against AnaCal, and its options against its plain self."""
    stamps, psf, noise = sample(48)
    n, psfs = len(stamps), np.repeat(psf[None], len(stamps), axis=0)
    plain, bare = partial(measure, stamps, psf, noise), partial(measure, stamps, psf)
    ours, anacal = race(plain, lambda: peers.anacal_moments(stamps[:2000], psf, noise[:2000], 2.6))
    yield Result("measure, 48×48 float32", "AnaCal", ours / n, anacal / 2000)
    for work, other, changed, usual in (
        ("a PSF for each", "one PSF", partial(measure, stamps, psfs, noise), plain),
        ("a PSF for each, no noise stamps", "one PSF", partial(measure, stamps, psfs), bare),
        ("extended", "`extended=False`", partial(plain, extended=True), plain),
        ("extended, no noise stamps", "`extended=False`", partial(bare, extended=True), bare),
        ("no option", "five estimators", partial(pdfsym.measure, stamps, psf, threads=1), bare),
        ("two threads", "one thread", partial(plain, threads=2), plain),
    ):
        yield Result(f"measure, {work}", other, *np.divide(race(changed, usual), n), False)


def fits() -> Iterator[Result]:
    """Time the fit of 10⁷ points, and the counts behind it."""
    rng, n = np.random.default_rng(0), 10**7
    B = rng.normal(1, 0.3, n)
    G, inner = rng.standard_normal(n) + 0.01 * B, np.array([0.32, 0.67, 1.15])
    edges = np.concatenate([[-np.inf], -inner[::-1], [0], inner, [np.inf]])
    fit = partial(pdfsym.symmetrize, G, B, threads=1)
    seconds = race(fit, lambda: np.histogram(G - 0.01 * B, edges))
    yield Result("symmetrize, 10⁷ points", "one np.histogram", *seconds)
    count = partial(pdfsym.count_bins, G, B, inner, threads=1)
    for reach in (0.05, 1):
        grids = (partial(count, np.linspace(-reach, reach, size)) for size in (10_000, 10))
        work = f"count_bins, 10⁴ trials over ±{reach}σ"
        yield Result(work, "10 trials", *race(*grids, rounds=5), False)


def pair_counts() -> Iterator[Result]:
    """Time the counts of pairs at all trials, having checked that the peer's agree."""
    n, edges = 1 << 18, np.array([0.32, 0.67, 1.15])
    G, B, z = np.random.default_rng(0).standard_normal((3, 2, n), np.float32)
    xi = np.linspace(-0.008, 0.008, _core.PAIR_TRIALS)
    grid = _core.PairGrid(edges, edges, 0.01, xi)
    ours = partial(_core.count_pairs, grid, G[0], B[0], G[1], B[1], z)
    theirs = partial(peers.histogram2d_counts, G, B, z, edges, 0.01, xi)
    like = theirs()[:, 4:, 4:] + theirs()[:, 3::-1, 3::-1]
    np.testing.assert_allclose(ours()[:, 0].reshape(like.shape), like, atol=3)
    seconds = np.divide(race(ours, theirs, rounds=5), n)
    yield Result(f"pair counts, {xi.size} trials", "np.histogram2d loop", *seconds)


def drawing() -> Iterator[Result]:
    """Time stamps of 100 points, having checked that the peer's agree."""
    walks = mocks.points.random_walks(np.random.default_rng(0), 2000, 100, 4.0)
    x, y = walks.real.copy(), walks.imag.copy()
    ours = partial(mocks.Moffat().draw, x, y, threads=1)
    theirs = partial(peers.numpy_drawing, x[:200], y[:200])
    np.testing.assert_allclose(ours()[:200], theirs(), atol=1e-3)
    yield Result("drawing, 100 points", "NumPy", *np.divide(race(ours, theirs), [2000, 200]))


def latency() -> None:
    """Print the time of a call on one stamp."""
    stamps, psf, noise = sample(48)
    one, block = (
        partial(pdfsym.measure, stamps[0], psf, noise[0]),
        partial(measure, stamps, psf, noise),
    )
    calls, whole = race(lambda: [one() for _ in range(300)], block)
    warm, each = calls / 300, whole / len(stamps)
    cold = (
        "import time, pdfsym; psf = pdfsym.mocks.Moffat().image(); start = time.perf_counter(); "
        "pdfsym.measure(psf, psf, psf); print(time.perf_counter() - start)"
    )
    first = float(np.median([float(run_python("-c", cold)[2]) for _ in range(3)]))
    note(
        f"A call on one stamp takes {duration(warm)}, as do {warm / each:.0f} stamps in a large "
        f"call. The first call takes {duration(first)}."
    )


def plot(results: list[Result], path: Path) -> None:
    """Draw the speed-up over each peer."""
    shown = [result for result in results[::-1] if result.plotted]
    canvas, axis = pyplot.subplots(figsize=(8, 4.2), layout="constrained")
    labels = [f"{result.work} against {result.other}" for result in shown]
    bars = axis.barh(labels, [result.theirs / result.ours - 1 for result in shown], left=1)
    axis.bar_label(bars, [f"{r.theirs / r.ours:.1f}×" for r in shown], padding=3)
    axis.set(xscale="log", xlabel="times as fast, on one core", xlim=(1, 400))
    canvas.savefig(path, dpi=90)


def stamps_and_fits(options: argparse.Namespace) -> None:
    """Print the table and draw it."""
    results = []
    header("One stamp, pair or call", "work", "time", "against", "speed ratio")
    for part in (against_pyfftw, variations, fits, pair_counts, drawing):
        for result in part():
            ratio = result.theirs / result.ours
            row(result.work, duration(result.ours), result.other, f"{ratio:.3g}")
            results.append(result)
    latency()
    plot(results, options.images / "speed.png")


def kernels(_: argparse.Namespace) -> None:
    """Print what kernels.cpp measures, with the widest instructions. `make bench` builds it."""
    chosen = f"--benchmark_filter=/{_core.isa()}"
    output = subprocess.check_output([KERNELS, chosen, "--benchmark_format=json"])
    header("The inner loops, for one item", "kernel", "time", "limit", "time over the limit")
    for kernel in json.loads(output)["benchmarks"]:
        name = kernel["name"].split("/")[0].replace("_", " ")
        times = (duration(1e-9 * kernel[key]) for key in ("ns_each", "ns_limit"))
        row(name, *times, f"{kernel['over_limit']:.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        run_parts(__doc__, stamps_and_fits, kernels)
