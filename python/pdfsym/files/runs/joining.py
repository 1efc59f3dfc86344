"""A run's chunks joined into its output; for FITS, HDF5 and Parquet in flat memory."""

from collections.abc import Sequence
from typing import Any

from pdfsym.files.access import PathLike
from pdfsym.files.formats import fits_tables, hdf5_io, parquet_io
from pdfsym.files.formats.blocks import Blocks, is_plain, joined_tables
from pdfsym.files.formats.tables import output_format, write_table
from pdfsym.files.outputs import whole_file

from .columns import joined_example
from .folder import Chunk, Folder


def join(
    folder: Folder, chunks: Sequence[Chunk], output: PathLike, meta: dict[str, Any], overwrite: bool
) -> None:
    """Write the rows of chunks as one table. A column that some lack is masked there."""
    form, chunks = output_format(output), [own for own in chunks if own.rows] or chunks[:1]
    if form == "fits" and fits_tables.can_join(files := list(map(folder.file_of, chunks))):
        with whole_file(output, overwrite) as draft:
            return fits_tables.join_tables(files, draft, meta)
    example, rows = joined_example([own.columns for own in chunks]), sum(c.rows for c in chunks)
    if form in ("hdf5", "parquet") and rows and is_plain(example):
        example.meta = meta
        blocks = Blocks(example, rows, map(folder.read, chunks))
        with whole_file(output, overwrite) as draft:
            return (hdf5_io if form == "hdf5" else parquet_io).write_blocks(blocks, draft)
    table = joined_tables(list(map(folder.read, chunks)))
    table.meta = meta
    write_table(table, output, overwrite)
