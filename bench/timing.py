"""Timing side by side, and peak memory."""

import gc
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

import numpy as np


def race(
    *contenders: Callable[[], object], rounds: int = 9, warm_up: bool = True, tidy: bool = False
) -> list[float]:
    """Return each one's median seconds. They take turns, so a busy spell slows all alike.

    With `tidy`, garbage is collected between turns, so that none pays for freeing another's.
    """
    seconds = np.empty((rounds + warm_up, len(contenders)))
    for turn in np.ndindex(seconds.shape):
        if tidy:
            gc.collect()
        start = perf_counter()
        contenders[turn[1]]()
        seconds[turn] = perf_counter() - start
    return np.median(seconds[warm_up:], axis=0).tolist()


def run_python(*arguments: object) -> tuple[float, float, str]:
    """Run a fresh Python, and return its seconds, its peak resident MB and its output."""
    # A child starts with its parent's peak, so a small process stands between.
    between = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", between, sys.executable, *map(str, arguments)]
    start = perf_counter()
    lines = subprocess.check_output(command, text=True, cwd=Path(__file__).parent).splitlines()
    return perf_counter() - start, int(lines[-1]) / 1024, "\n".join(lines[:-1])


def duration(seconds: float) -> str:
    """Write a time in a fitting unit."""
    step = int(np.clip(-np.floor(np.log10(seconds) / 3), 0, 3))
    return f"{seconds * 1000**step:.3g} {('s', 'ms', 'µs', 'ns')[step]}"


def peak_beyond(work: Callable[[], object]) -> float:
    """Return the most MB that a call adds to this process. It needs Linux."""

    def status(field: str) -> float:
        return (
            int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
        )

    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = status("VmRSS")
    work()
    return status("VmHWM") - before
