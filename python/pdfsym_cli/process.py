"""How the command speaks on standard error, and how signals end it."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def complain(kind: str, message: object) -> None:
    """Write one line to standard error, with no control characters."""
    words = " ".join(str(message).split())
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in words)
    print(f"pdfsym: {kind}: {line}", file=sys.stderr)


def warn_once(seen: set[str], message: object, *_: object, **__: object) -> None:
    """Show a warning, unless it has been seen."""
    if str(message) not in seen:
        seen.add(str(message))
        complain("warning", message)


@contextmanager
def only_results() -> Iterator[None]:
    """Keep astropy's notes, which it prints on standard output, out of the result."""
    from astropy import log

    before = log.level
    log.setLevel("WARNING")
    try:
        yield
    finally:
        log.setLevel(before)


class Ended(KeyboardInterrupt):
    """A signal has asked the command to end."""

    def __init__(self, number: int) -> None:
        self.signal = signal.Signals(number)


@contextmanager
def ended_as_by_ctrl_c() -> Iterator[None]:
    """Have them raise Ended, unless they are handled or ignored already, as under nohup."""
    is_main = threading.current_thread() is threading.main_thread()
    endings = (signal.SIGTERM, signal.SIGHUP) if is_main else ()
    unhandled = [number for number in endings if signal.getsignal(number) is signal.SIG_DFL]

    def end(number: int, _frame: object) -> None:
        for ending in unhandled:  # a second one would cut the cleaning up short
            signal.signal(ending, signal.SIG_IGN)
        raise Ended(number)

    for number in unhandled:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)
