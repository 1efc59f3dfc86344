import multiprocessing
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pdfsym
from pdfsym import measure
from reference import five, gaussian

psf = gaussian((25, 25), 2.5 * np.eye(2))


def measured(side, threads=2):
    stamps = np.random.default_rng(side).normal(size=(300, side, side)).astype("f4")
    return five(measure(stamps, psf, threads=threads))


def test_results_do_not_depend_on_threads():
    for threads in (2, 7):
        np.testing.assert_array_equal(measured(48, threads), measured(48, 1))


def test_python_threads_may_plan_and_measure_at_once():
    sides = list(range(20, 44))
    with ThreadPoolExecutor(6) as pool:
        for side, found in zip(sides, list(pool.map(measured, sides)), strict=True):
            np.testing.assert_array_equal(found, measured(side))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_children_measure():
    here = measured(48)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        known, new = pool.map_async(measured, [48, 54]).get(60)
    np.testing.assert_array_equal(known, here)
    np.testing.assert_array_equal(new, measured(54))


def test_the_input_is_never_copied_whole():
    stamps = np.broadcast_to(gaussian((48, 48), 6 * np.eye(2), 1e4).astype("i2"), (40_000, 48, 48))
    tracemalloc.start()
    measure(stamps, psf, threads=1, extended=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stamps.nbytes / 5


_DENSE = "dict(zip(['ra', 'dec', 'e1', 'e2'], np.random.default_rng(0).random((4, 1 << 18)) / 9))"
# Calls that take minutes, each with the function of the core in which they spend them.
_LONG_CALLS = {
    "measure": "measure(np.broadcast_to(np.ones((1024, 1024), 'f4'), (10**6, 1024, 1024)), [[1]]",
    "sum_cell_pairs": f"correlation({_DENSE}, edges=[0.1, 60], slop=0, method='mean'",
}


@pytest.mark.parametrize(
    ("function", "threads"), [("measure", 2), *(("sum_cell_pairs", n) for n in (1, 2))]
)
def test_ctrl_c_stops_a_long_call(function, threads):
    """The tree's step must not run to its end, on any thread."""
    script = f"""
import os, signal, threading, numpy as np, pdfsym
signal.signal(signal.SIGINT, signal.default_int_handler)
core, ended = pdfsym._core.{function}, []
timer, once = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)), threading.Lock()

def watched(*arguments, **options):
    is_long = {function == "measure"} or arguments[3] == 0
    if is_long and once.acquire(blocking=False):
        timer.start()
    found = core(*arguments, **options)
    ended.append(is_long)
    return found

pdfsym._core.{function} = watched
pdfsym.statistics.pairs.tiles._SOURCES_IN_TILE = 1 << 20
try:
    pdfsym.{_LONG_CALLS[function]}, threads={threads})
except KeyboardInterrupt:
    raise SystemExit(42 if {function == "measure"} or not any(ended) else 1)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 42


def test_thread_count_follows_the_environment(monkeypatch):
    monkeypatch.setenv("PDFSYM_THREADS", "3")
    assert pdfsym.info()["threads"] == 3
