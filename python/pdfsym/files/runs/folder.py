"""The folder OUTPUT.parts, in which a run keeps the work that it has finished."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import warn
from pdfsym._base.runtime import __version__
from pdfsym.catalogs.rows import flag_counts
from pdfsym.files.access import PathLike
from pdfsym.files.formats.tables import plain_settings, read_table, write_table
from pdfsym.files.outputs import whole_file

from .columns import ColumnType, column_types, with_masks

_SETTINGS = "settings"
_OUR_FILES = re.compile(r"settings\.json|[0-9a-f]{24}(-\d+)?\.(json|fits)|\.[0-9a-f]+\.draft")


@dataclass(frozen=True)
class Chunk:
    """A table in the folder, and all that is needed of it before its rows."""

    name: str
    bytes: int
    rows: int
    usable: int
    flags: dict[str, int]
    meta: dict[str, Any]
    columns: Sequence[ColumnType]
    warnings: Sequence[str]


@dataclass(frozen=True)
class Folder:
    """Whole files alone appear in it, so it can be read after a kill, and shared by workers."""

    path: Path

    @classmethod
    def opened(cls, output: PathLike, settings: dict[str, Any]) -> "Folder":
        """Make or take up the folder of a reserved output. Warn if the settings have changed."""
        folder = cls(Path(f"{Path(output).absolute()}.parts"))
        folder.path.mkdir(exist_ok=True)
        folder.remove_drafts()
        now = {**settings, "version": __version__}
        before = folder.note(_SETTINGS) or now
        if changed := [key for key in sorted({*now, *before}) if now.get(key) != before.get(key)]:
            said = ", ".join(f"{key} from {before.get(key)} to {now.get(key)}" for key in changed)
            warn(
                f"settings changed since the unfinished run ({said}), so it is not resumed and "
                "every input is measured again"
            )
        folder.save_note(_SETTINGS, now)
        return folder

    def note(self, name: str) -> dict[str, Any] | None:
        """Return what `save_note` saved, if it did."""
        try:
            return json.loads((self.path / f"{name}.json").read_text())
        except (FileNotFoundError, ValueError):
            return None

    def save_note(self, name: str, value: dict[str, Any]) -> None:
        """Save something small, as JSON."""
        with whole_file(self.path / f"{name}.json", overwrite=True) as draft:
            draft.write_text(json.dumps(value))

    def chunk(self, name: str) -> Chunk | None:
        """Return a chunk, if it is all there."""
        with suppress(FileNotFoundError, KeyError, TypeError):
            note = self.note(name) or {}
            note["columns"] = [ColumnType(**own) for own in note["columns"]]
            chunk = Chunk(**note)
            return chunk if self.file_of(chunk).stat().st_size == chunk.bytes else None
        return None

    def save_chunk(self, name: str, table: Table, warnings: Sequence[str] = ()) -> Chunk:
        """Save a table, with the warnings that its measurement gave."""
        write_table(table, file := self.path / f"{name}.fits", overwrite=True)
        chunk = Chunk(
            name,
            file.stat().st_size,
            len(table),
            int(np.count_nonzero(table["flags"] == 0)),
            flag_counts(table["flags"].data),
            plain_settings(table.meta),
            column_types(table),
            list(warnings),
        )
        self.save_note(name, asdict(chunk))
        return chunk

    def file_of(self, chunk: Chunk) -> Path:
        """Return the FITS file of a chunk's rows."""
        return self.path / f"{chunk.name}.fits"

    def read(self, chunk: Chunk) -> Table:
        """Return a chunk's table as it was saved."""
        return with_masks(read_table(self.file_of(chunk)), chunk.columns)

    def remove_drafts(self) -> None:
        """Remove the files that were being written when their process was killed."""
        for draft in self.path.glob(".*.draft"):
            draft.unlink(missing_ok=True)

    def clear(self, only_if_unused: bool = False) -> None:
        """Remove the run's files, and the folder unless it holds others."""
        ours = [path for path in self.path.iterdir() if _OUR_FILES.fullmatch(path.name)]
        if only_if_unused and len(ours) > 1:
            return
        for path in ours:
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()
