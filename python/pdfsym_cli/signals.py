"""SIGTERM, which a batch system sends, and SIGHUP, taken as Ctrl-C is."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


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
        for own in unhandled:  # a second one would cut the cleaning up short
            signal.signal(own, signal.SIG_IGN)
        raise Ended(number)

    for number in unhandled:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)
