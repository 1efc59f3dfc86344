"""Long loops, cut into blocks between which Ctrl-C acts and a progress bar moves."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_state = threading.local()


@contextmanager
def progress(total: float, label: str, unit: str) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances a bar. Only the outermost shows, on a terminal."""
    on_terminal = getattr(sys.stderr, "isatty", bool)()
    if not on_terminal or getattr(_state, "showing", False):
        yield lambda _: None
        return
    from tqdm import tqdm

    _state.showing = True
    try:
        with tqdm(
            total=total,
            desc=getattr(_state, "stage", label),
            unit=f" {unit}",
            unit_scale=total > 999,
            delay=0.5,
            leave=False,
        ) as bar:
            yield bar.update
    finally:
        _state.showing = False


def hide_bars() -> None:
    """Show none from this thread, as another process has the terminal."""
    _state.showing = True


@contextmanager
def stage(label: str) -> Iterator[None]:
    """Give the bars of one stage of a long task its name, in place of their own."""
    _state.stage = label
    try:
        yield
    finally:
        del _state.stage


def blocks(total: int, size: int, label: str, unit: str) -> Iterator[slice]:
    """Cut range(total) into slices, showing progress if there are several."""
    if 0 < total <= size:
        yield slice(0, total)
        return
    with progress(total, label, unit) as advance:
        for start in range(0, total, size):
            stop = min(start + size, total)
            yield slice(start, stop)
            advance(stop - start)
