"""What a statistic on the sky needs of a user's catalogue."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, filled
from pdfsym.catalogs.labels import label_codes
from pdfsym.catalogs.rows import Rows, axes_of, column_names, raw_columns, unflagged
from pdfsym.catalogs.sphere import coordinates
from pdfsym.files.chunks import Chunks
from pdfsym.files.lists import sources_of
from pdfsym.files.positions import read_positions, with_usual_names
from pdfsym.files.shelves import Store
from pdfsym.fitting.methods import Method
from pdfsym.statistics.reading import Reading, Summary, optional_columns, warn_of_rows, weighed
from pdfsym.statistics.redshift import MOST_Z, check_redshifts, holds_redshifts

from .tomography import BIN, bin_codes, bin_labels

# The columns that are added to the rows: labels for each name in `exclude`, and for the patches.
LABELS, PATCH = " labels", " patch"
_MOST_EXCLUDED, _MOST_NAMES = 6, 1 << 14


@dataclass(frozen=True)
class Needs:
    """The columns that a statistic reads, beyond positions and shapes."""

    z: bool = False
    exclude: tuple[str, ...] = ()
    patches: int | str | None = None
    bin_column: str | None = None

    @classmethod
    def of(
        cls,
        z: bool,
        exclude: str | Sequence[str],
        patches: int | str | None,
        bin_column: str | None = None,
    ) -> "Needs":
        """Take a user's arguments."""
        names = (exclude,) if isinstance(exclude, str) else tuple(dict.fromkeys(exclude))
        if len(names) > _MOST_EXCLUDED:
            raise ValueError(f"exclude takes up to {_MOST_EXCLUDED} columns, not {len(names)}")
        if patches is not None and np.ndim(patches):
            raise ValueError("patches must be a number or the name of a column, not an array")
        if not isinstance(bin_column, str | None):
            raise ValueError(
                f"bin_column must be the name of a column, not a {type(bin_column).__name__}"
            )
        return cls(z, names, patches, bin_column)

    def add_to(self, rows: Rows, catalog: Any, what: str) -> Rows:
        """Add positions, labels and any redshifts to a catalogue's usable rows."""
        ra, dec = coordinates(catalog, what, rows.places)
        more = optional_columns(catalog, rows, "z") | {"ra": ra, "dec": dec}
        if self.exclude:
            more[LABELS] = np.transpose(
                [label_codes(catalog, name, rows.used) for name in self.exclude]
            )
        if isinstance(self.patches, str) and self.patches in column_names(catalog):
            more[PATCH] = label_codes(catalog, self.patches, rows.used)
        if self.bin_column is not None:
            more[BIN] = bin_codes(catalog, self.bin_column, rows.used)
        return replace(rows, columns=rows.columns | more)


@dataclass(frozen=True)
class SkyRows:
    """Sources or lenses, in chunks."""

    chunks: Chunks
    few: Rows
    method: Method | None
    """None for lenses."""
    patch_names: Array
    """The labels in the column that names patches, if the catalogue has it."""
    bins: tuple[dict[int, int | str], ...] = ()
    """Each chunk's labels in the column that names tomographic bins."""

    @property
    def has_z(self) -> bool:
        """Whether the column z holds redshifts."""
        return "z" in self.few.columns and holds_redshifts(self.few["z"])


def read_sources(
    catalog: Any, reading: Reading, needs: Needs, store: Store, client: Any = None
) -> SkyRows:
    """Read galaxies, whose shapes must be in the axes of the sky."""
    groups = () if needs.bin_column is None else (needs.bin_column,)
    reading = replace(reading, numbers=("z",) if needs.z else (), groups=groups)
    in_memory = not any(
        isinstance(s, str | os.PathLike) or callable(s) for s in sources_of(catalog)
    )

    def read(how: Reading) -> Chunks:
        return Chunks(
            catalog,
            partial(_sources, how, needs),
            None if in_memory else client,
            summarize=partial(_summary, how),
            kept_bytes=store.memory / 5,
        )

    reading, chunks = reading.settled(read, lambda first: [own for own, *_ in first.summaries])
    summaries, names, bins = zip(*chunks.summaries, strict=True)
    warn_of_rows(summaries, chunks.names, binned=True)
    few = chunks.subsample()
    if needs.z:
        check_redshifts(few["z"], "the catalogue")
    return SkyRows(chunks, few, reading.suited_to(few), np.unique(np.concatenate(names)), bins)


def read_lenses(catalog: Any, what: str, needs: Needs, weight_column: str | None) -> SkyRows:
    """Read lenses, or random points like them."""
    sources = [
        partial(read_positions, s) if isinstance(s, str | os.PathLike) else s
        for s in sources_of(catalog)
    ]
    try:
        chunks = Chunks(
            sources, partial(_lenses, what, needs, weight_column), summarize=partial(_summary, None)
        )
    except ValueError as error:
        if str(error).startswith("the sample is empty"):
            raise ValueError(f"there are no usable {what}") from None
        raise
    few = chunks.subsample()
    if needs.z:
        check_redshifts(few["z"], f"the {what}")
    return SkyRows(
        chunks, few, None, np.unique(np.concatenate([names for _, names, _ in chunks.summaries]))
    )


def _sources(reading: Reading, needs: Needs, catalog: Any) -> Rows:
    if axes_of(catalog) != "sky":
        raise ValueError(
            f"the catalogue is in the {axes_of(catalog)} frame, and this needs the sky frame: "
            "measure with a WCS or with jacobian="
        )
    return reading(catalog, lambda rows: needs.add_to(rows, catalog, "the catalogue"))


def _lenses(what: str, needs: Needs, weight_column: str | None, catalog: Any) -> Rows:
    catalog = with_usual_names(catalog)
    if len(flags := [name for name in catalog.colnames if name.lower() == "flags"]) == 1:
        catalog.rename_column(flags[0], "flags")
    keep, columns = unflagged(catalog, ["ra", "dec"], what)
    rows = Rows({"ra": filled(columns["ra"][keep])}, keep)
    # Randoms stand for the lenses, but need not have their weights.
    if what == "lenses" or weight_column in column_names(catalog):
        rows = weighed(rows, catalog, weight_column)
    if needs.z:
        z = filled(raw_columns(catalog, ["z"], what)["z"][rows.used])
        if not ((z > 0) & (z < MOST_Z)).all():
            raise ValueError(
                f"z of the {what} must be above 0 and under {MOST_Z}, not {z.min()} to {z.max()}"
            )
    return needs.add_to(rows, catalog, what)


def _summary(
    reading: Reading | None, catalog: Any, rows: Rows
) -> tuple[Summary | None, Array, dict[int, int | str]]:
    names = np.unique(rows.columns.get(PATCH, np.zeros(0, np.int64)))[:_MOST_NAMES]
    if reading is None:
        return None, names, {}
    bins = bin_labels(catalog, reading.groups[0], rows) if reading.groups else {}
    return reading.summary(catalog, rows), names, bins
