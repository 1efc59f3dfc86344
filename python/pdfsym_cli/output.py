"""What the commands print."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table


def print_json(value: Any) -> None:
    """Print strict JSON, with null for NaN and infinity."""
    print(json.dumps(_plain(value), indent=2, allow_nan=False))


def print_rows(rows: Sequence[Sequence[str]]) -> None:
    """Print a header and rows as an aligned Markdown table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in (rows[0], ["-" * width for width in widths], *rows[1:]):
        print("|", " | ".join(map(str.ljust, row, widths)), "|")


def save_figure(figure: Any, path: str | Path) -> None:
    """Write a figure and free it."""
    from matplotlib import pyplot

    figure.savefig(path, dpi=110)
    pyplot.close(figure)


def _plain(value: Any) -> Any:
    if isinstance(value, Table):
        return [{name: _plain(row[name]) for name in value.colnames} for row in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if value is np.ma.masked:
        return None
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return None if isinstance(value, float) and not math.isfinite(value) else value
