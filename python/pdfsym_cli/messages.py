"""Errors and warnings, a line each."""

import sys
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
