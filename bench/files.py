"""The memory that joining a run's chunks takes, in each format."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack

from parts import run_parts
from pdfsym._base.columns import STANDARD
from pdfsym.runs.folder import Folder, join
from report import header, row
from timing import run_python

CHUNK_ROWS = 50_000


def joined(name: str, chunks: int, output: str, by_astropy: bool) -> None:
    """Join the one chunk in a folder, so many times over."""
    folder = Path(name)
    saved = [Folder(folder).chunk("chunk")] * chunks
    if by_astropy:
        whole = vstack(list(map(Folder(folder).read, saved)))
        Table([c.astype(float) for c in whole.itercols()], copy=False).write(
            folder / output, overwrite=True, **({"path": "t"} if "hdf5" in output else {})
        )
    else:
        join(Folder(folder), saved, folder / output, {"format_version": 1}, True)


def joining(_: argparse.Namespace) -> None:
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
            cases = [
                (folder, rows // CHUNK_ROWS, f"out.{suffix}", by_astropy)
                for rows, by_astropy in ((10**6, False), (10**7, False), (10**7, True))
            ]
            small, large, peer = (run_python("-c", f"import files; files.joined{x}") for x in cases)
            row(
                suffix,
                *(f"{each[1]:.0f}" for each in (small, large, peer)),
                f"{large[0] / peer[0]:.2f}",
            )


if __name__ == "__main__":
    run_parts(__doc__, joining)
