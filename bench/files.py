"""The memory that joining a run's chunks takes, in each format.

docs/performance.md has the results.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack

from pdfsym.catalogs.columns import STANDARD
from pdfsym.files.runs.folder import Folder
from pdfsym.files.runs.joining import join
from report import header, row
from timing import run_python

CHUNK_ROWS = 50_000


def joined(folder: Path, chunks: int, output: str, by_astropy: str) -> None:
    """Join one chunk, so many times over."""
    saved = [Folder(folder).chunk("chunk")] * chunks
    if by_astropy:
        whole = vstack(list(map(Folder(folder).read, saved)))
        Table([c.astype(float) for c in whole.itercols()], copy=False).write(
            folder / output, overwrite=True, **({"path": "t"} if "hdf5" in output else {})
        )
    else:
        join(Folder(folder), saved, folder / output, {"format_version": 1}, True)


def main() -> None:
    """Print the peak memory at 10⁶ and 10⁷ rows, beside astropy's."""
    header(
        "Writing a run's catalogue",
        "format",
        "MB, 10⁶ rows",
        "MB, 10⁷ rows",
        "astropy's MB, 10⁷",
        "time over astropy's",
    )
    with tempfile.TemporaryDirectory() as folder:
        table = Table(
            np.random.default_rng(0).normal(size=(CHUNK_ROWS, len(STANDARD))), names=STANDARD
        )
        table["flags"] = np.zeros(CHUNK_ROWS, np.int32)
        Folder(Path(folder)).save_chunk("chunk", table)
        for suffix in ("fits", "hdf5", "parquet"):
            small, large, peer = (
                run_python(__file__, folder, rows // CHUNK_ROWS, f"out.{suffix}", by)
                for rows, by in ((10**6, ""), (10**7, ""), (10**7, "astropy"))
            )
            row(
                suffix,
                *(f"{each[1]:.0f}" for each in (small, large, peer)),
                f"{large[0] / peer[0]:.2f}",
            )


if __name__ == "__main__":
    if sys.argv[1:]:
        joined(Path(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:])
    else:
        main()
