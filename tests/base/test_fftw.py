"""Our transforms beside other users of FFTW. Each case has a process of its own."""

import subprocess
import sys

import pytest

# `theirs` is the FFTW that pdfsym has duplicated, as another user of it sees it.
_START = """
import ctypes, os, signal, sys, threading, numpy as np, pyfftw, pdfsym

signal.alarm(100)
owner = pyfftw.pyfftw.__file__
file = pdfsym._core.fftw_files(owner)[0]
theirs = ctypes.CDLL(file, os.RTLD_GLOBAL)
theirs.fftw_plan_dft_1d.restype = ctypes.c_void_p

def check(shape):
    image = np.random.default_rng(0).normal(size=shape)
    expected = abs(np.fft.fft2(image)) ** 2
    np.testing.assert_allclose(pdfsym.power_spectrum(image), expected, atol=1e-9 * expected.max())

def check_in_a_fork(shape):
    if not (child := os.fork()):
        signal.alarm(30)
        check(shape)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
"""

_PLANNING_BESIDE = """
done, data = threading.Event(), np.zeros(3000, complex).ctypes

def plan():
    rng = np.random.default_rng(0)
    while not done.is_set():
        made = theirs.fftw_plan_dft_1d(int(rng.integers(16, 3000)), data, data, -1, 64)
        theirs.fftw_destroy_plan(ctypes.c_void_p(made))

threading.Thread(target=plan).start()
for i, shape in enumerate(np.random.default_rng(1).integers(16, 200, (400, 2))):
    check(shape) if i % 100 else check_in_a_fork(shape)
done.set()
"""

_THREADS_AND_CLEANUP = """
threaded = ctypes.CDLL(owner)
threaded.fftw_init_threads()
threaded.fftw_plan_with_nthreads(2)
count = len(os.listdir("/proc/self/task"))
check((128, 128))
assert len(os.listdir("/proc/self/task")) == count
check_in_a_fork((128, 128))
theirs.fftw_export_wisdom_to_string.restype = ctypes.c_char_p
assert b"codelet" not in theirs.fftw_export_wisdom_to_string()
theirs.fftw_cleanup()
check((128, 128))
"""


def passes(script, *arguments):
    return subprocess.run([sys.executable, "-c", script, *arguments]).returncode == 0


@pytest.mark.parametrize("script", [_PLANNING_BESIDE, _THREADS_AND_CLEANUP], ids=["plans", "state"])
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_another_user_of_the_same_library_changes_nothing(script):
    assert passes(_START + script)


def test_a_library_that_exports_the_same_names_is_not_called(tmp_path):
    """MKL does so. This one also has one of the names that FFTW calls within itself."""
    names = [f"fftw{f}_{name}" for f in ("", "f") for name in ("plan_guru_dft", "the_planner")]
    (tmp_path / "a.cpp").write_text(
        "".join(f'extern "C" void* {x}() {{ return 0; }}' for x in names)
    )
    subprocess.run(["c++", "-shared", "-fPIC", "a.cpp", "-o", "a.so"], cwd=tmp_path, check=True)
    script = """
import ctypes, os, sys
ctypes.CDLL(sys.argv[1], os.RTLD_GLOBAL)
import numpy as np, pdfsym
for dtype in ("f4", "f8"):
    assert np.isclose(pdfsym.power_spectrum(np.ones((32, 32), dtype)).max(), 32**4)
"""
    assert passes(script, tmp_path / "a.so")
