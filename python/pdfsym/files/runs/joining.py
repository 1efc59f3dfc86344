"""A run's chunks joined into its output; for FITS, HDF5 and Parquet in flat memory."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pdfsym.files.access import PathLike
from pdfsym.files.formats import fits_tables, hdf5_io, parquet_io
from pdfsym.files.formats.blocks import Blocks, example_of, is_plain, joined_tables
from pdfsym.files.formats.tables import output_file, output_format, read_table, write_table


def join(chunks: Sequence[Path], output: PathLike, meta: dict[str, Any], overwrite: bool) -> None:
    """Write the rows of FITS tables as one. A column that some lack is masked there."""
    form = output_format(output)
    if form == "fits" and fits_tables.can_join(chunks):
        with output_file(output, overwrite) as draft:
            return fits_tables.join_tables(chunks, draft, meta)
    if form in ("hdf5", "parquet") and is_plain((blocks := _blocks(chunks, meta)).example):
        with output_file(output, overwrite) as draft:
            return (hdf5_io if form == "hdf5" else parquet_io).write_blocks(blocks, draft)
    table = joined_tables([read_table(chunk) for chunk in chunks])
    table.meta = meta
    write_table(table, output, overwrite)


def _blocks(chunks: Sequence[Path], meta: dict[str, Any]) -> Blocks:
    examples, rows = {}, 0
    for table in map(read_table, chunks):
        rows += len(table)
        masked = [np.ma.is_masked(column) for column in table.itercols()]
        examples[table.dtype, len(table) > 0, *masked] = example_of(table)
    example = example_of(joined_tables(list(examples.values())))
    for table in examples.values():  # later rows may fill the whole width of their text
        for name in (name for name in table.colnames if table[name].dtype.kind == "S"):
            example[name] = example[name].astype(
                np.result_type(example[name].dtype, table[name].dtype)
            )
    example.meta = meta
    return Blocks(example, rows, filter(len, map(read_table, chunks)))
