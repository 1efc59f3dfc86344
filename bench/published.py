"""The paper's tables, reproduced, in brief. `pdfsym reproduce` prints them whole."""

import argparse
import multiprocessing

import numpy as np
from astropy.table import Table

import pdfsym
from parts import run_parts
from report import header, row

# Each table's share of the paper's size, with the longest first. Table 2 has table 1's errors.
SCALES = {8: 0.1, 7: 1, 5: 1, 6: 1, 4: 1, 3: 1, 1: 1}


def _rows(number: int, scale: float) -> Table:
    return pdfsym.paper.reproduce(number, scale=scale).to_table()


def tables(options: argparse.Namespace) -> None:
    """Print how far each table is from its input, and its errors over the paper's."""
    tasks = [(number, scale * options.scale) for number, scale in SCALES.items()]
    with multiprocessing.Pool() as pool:
        results = dict(zip(SCALES, pool.starmap(_rows, tasks, 1), strict=True))
    columns = "share of its size", "values", "largest pull", "errors over the paper's"
    header("The paper's experiments", "table", *columns)
    for number, table in sorted(results.items()):
        ratios = f"{table['error_ratio'].min():.2g}–{table['error_ratio'].max():.2g}"
        row(number, SCALES[number], len(table), f"{np.abs(table['pull']).max():.1f}", ratios)


if __name__ == "__main__":
    run_parts(__doc__, tables)
