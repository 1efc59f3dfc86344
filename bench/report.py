"""Benchmarks' results as Markdown tables, on the terminal and on the manual's page of results."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import pdfsym
from pdfsym._base.plots import with_error

PAGE = Path(__file__).parents[1] / "docs/results.md"
_lines: list[str] = []


def header(title: str, *columns: str) -> None:
    """Start a table."""
    _say(f"\n{title}:\n")
    row(*columns)
    _say(f"|{'---|' * len(columns)}")


def row(*cells: object) -> None:
    """Print a row as soon as it is known."""
    _say(f"| {' | '.join(map(str, cells))} |")


def note(sentence: str) -> None:
    """Print a result that belongs in no table."""
    _say(f"\n{sentence}")


def _say(line: str) -> None:
    print(line, flush=True)
    _lines.append(line)


@contextmanager
def recorded(command: str, page: Path = PAGE) -> Iterator[None]:
    """Put what is printed in place of the command's block on the page, once all of it is known.

    A block runs from the line `<!-- COMMAND -->` to the next `<!-- end -->`.
    """
    block = re.compile(rf"(?<=<!-- {re.escape(command)} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    if not block.search(page.read_text()):
        raise ValueError(f"{page} has no block for {command}")
    _lines.clear()
    yield
    if _lines:
        note(f"*`{command}`, with {pdfsym.info()['instruction set']}.*\n")
        text = "\n".join(_lines) + "\n"
        page.write_text(block.sub(lambda _: text, page.read_text(), count=1))


def mean_and_error(values: Sequence[float] | np.ndarray) -> tuple[float, float]:
    """Return the mean of independent values, and its error from their scatter."""
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))


def figure(values: Sequence[float] | np.ndarray) -> str:
    """Write that mean with its error."""
    return with_error(*mean_and_error(values))
