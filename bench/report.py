"""Benchmarks' results as Markdown tables."""

from collections.abc import Sequence

import numpy as np

from pdfsym._base.plots import with_error


def header(title: str, *columns: str) -> None:
    """Start a table."""
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    """Print a row as soon as it is known."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def mean_and_error(values: Sequence[float] | np.ndarray) -> tuple[float, float]:
    """Return the mean of independent values, and its error from their scatter."""
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))


def figure(values: Sequence[float] | np.ndarray) -> str:
    """Write that mean with its error."""
    return with_error(*mean_and_error(values))
