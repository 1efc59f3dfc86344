import multiprocessing
import signal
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
    measure(stamps, psf, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stamps.nbytes / 5


def test_ctrl_c_stops_a_call_that_would_take_hours():
    script = """
import numpy as np, pdfsym
stamps = np.broadcast_to(np.ones((1024, 1024), "f4"), (10**6, 1024, 1024))
try:
    print(flush=True)
    pdfsym.measure(stamps, np.ones((3, 3)))
except KeyboardInterrupt:
    raise SystemExit(42)
"""
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as child:
        try:
            child.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(0.5)
            child.send_signal(signal.SIGINT)
            assert child.wait(30) == 42
        finally:
            child.kill()


def test_thread_count_follows_the_environment(monkeypatch):
    monkeypatch.setenv("PDFSYM_THREADS", "3")
    assert pdfsym.info()["threads"] == 3


_PLANNERS = """
import ctypes, os, sys, threading, numpy as np, pyfftw, pdfsym

owner = pdfsym._core.__file__
if sys.argv[1] == "borrowed" or not pdfsym._core.fftw_linked():
    pdfsym._core.borrow_fftw(owner := pyfftw.pyfftw.__file__)
library = ctypes.CDLL(owner)
library.fftw_plan_dft_1d.restype = ctypes.c_void_p
done, data = threading.Event(), np.zeros(3000, complex).ctypes

def plan():
    rng = np.random.default_rng(0)
    while not done.is_set():
        made = library.fftw_plan_dft_1d(int(rng.integers(16, 3000)), data, data, -1, 64)
        library.fftw_destroy_plan(ctypes.c_void_p(made))

other = threading.Thread(target=plan)
other.start()
for i, shape in enumerate(np.random.default_rng(1).integers(16, 200, (600, 2))):
    pdfsym.power_spectrum(np.ones(shape))
    if i % 100 == 0:
        if not (child := os.fork()):
            pdfsym.power_spectrum(np.ones(shape + 1))
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0
done.set()
"""


@pytest.mark.parametrize("build", ["as built", "borrowed"])
def test_planning_and_forking_beside_another_user_of_fftw(build):
    ended = subprocess.run([sys.executable, "-c", _PLANNERS, build], timeout=120, check=False)
    assert ended.returncode == 0
