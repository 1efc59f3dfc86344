"""How long Ctrl-C has to wait, in each long call."""

import argparse
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import FrameType

import numpy as np
from astropy.table import Table

import pdfsym
from parts import run_parts
from report import header, row

SIDE, ROWS, MOST_SECONDS = 4096, 4_000_000, 20


def longest_wait(call: Callable[[], object]) -> tuple[float, str]:
    """Return the most CPU time between two turns of a signal's handler, and where that ended.

    A call that lasts longer than MOST_SECONDS is interrupted, and its last wait is for its return.
    """
    start = last = time.thread_time()
    worst = 0.0, ""

    def note(where: str) -> None:
        nonlocal last, worst
        worst, last = max(worst, (time.thread_time() - last, where)), time.thread_time()

    def handler(_: int, frame: FrameType | None) -> None:
        while frame and frame.f_back and "pdfsym" not in frame.f_code.co_filename:
            frame = frame.f_back
        note(f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}" if frame else "")
        if last - start > MOST_SECONDS:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    with suppress(KeyboardInterrupt):
        call()
    signal.setitimer(signal.ITIMER_REAL, 0)
    note("its return")
    return worst


def calls(folder: Path) -> Iterator[tuple[str, Callable[[], object]]]:
    """Yield each call, on one thread."""
    frame = pdfsym.mocks.Sky(size=SIDE // 4).draw(seed=0)
    image, psf = np.tile(frame.image, (4, 4)), frame.psf
    yield "mocks.Sky", lambda: pdfsym.mocks.Sky(size=SIDE).draw(seed=0)
    yield "measure_scene", lambda: pdfsym.measure_scene(image, psf, threads=1)
    yield "measure_image", lambda: pdfsym.measure_image(image, psf, threads=1)
    yield "check_scene", lambda: pdfsym.check_scene(image, psf, threads=1)
    yield "noise_power", lambda: pdfsym.noise_power(image)
    mock, rng = pdfsym.mocks.PointGalaxies(size=32).at_snr(20, 200), np.random.default_rng(0)
    yield "a mock's catalog", lambda: mock.catalog(ROWS, seed=0, threads=1)
    sampled = mock.catalog(20_000, seed=0, extended=True, jacobian=np.eye(2))
    table = sampled[rng.integers(len(sampled), size=ROWS)]
    table["ra"], table["dec"], table["z"] = rng.uniform(0, [[10], [10], [2]], (3, ROWS))
    table["exposure"] = rng.integers(100, size=ROWS)
    lenses = Table({name: table[name][:20_000] for name in ("ra", "dec", "z")})
    for method in ("pdf", "score"):
        yield f"shear, {method}", lambda m=method: pdfsym.shear(table, method=m)
    yield "shear_by", lambda: pdfsym.shear_by(table, "exposure")
    yield "shear_map", lambda: pdfsym.shear_map(table, nside=512)
    sky = {"edges": [1, 3, 10, 30, 100], "threads": 1}
    yield "correlation", lambda: pdfsym.correlation(table, **sky)
    yield "with slop=0", lambda: pdfsym.correlation(table, **sky, slop=0, method="mean")
    yield "pair by pair", lambda: pdfsym.correlation(table, **sky, method="pdf", max_pairs=None)
    yield "tangential_shear", lambda: pdfsym.tangential_shear(lenses, table, **sky)
    yield "cosebis", lambda: pdfsym.cosebis(table, 2, 100, threads=1)
    yield "report", lambda: pdfsym.report(table, threads=1)
    narrow = table["G1", "G2", "N", "U", "V", "flux", "ra", "dec", "z", "exposure"]
    for suffix in ("fits", "h5", "parquet", "csv"):
        rows, path = narrow[: ROWS // 20 if suffix == "csv" else None], folder / f"c.{suffix}"
        yield f"write {suffix}", lambda rows=rows, path=path: pdfsym.write_catalog(rows, path)
        yield f"read {suffix}", lambda path=path: pdfsym.read_catalog(path)


def waits(options: argparse.Namespace) -> None:
    """Print the longest wait in each call."""
    header(f"Ctrl-C, for {SIDE}² pixels or {ROWS} rows", "call", "longest wait, s")
    with tempfile.TemporaryDirectory() as folder:
        for name, call in calls(Path(folder)):
            if options.only in name:
                wait, where = longest_wait(call)
                row(name, f"{wait:.2f}")
                print(f"It ended at {where}.", file=sys.stderr)


if __name__ == "__main__":
    run_parts(__doc__, waits)
