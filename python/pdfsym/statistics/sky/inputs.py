"""What a statistic on the sky needs of a user's catalogue."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, filled
from pdfsym.catalogs.columns import Z_BIN
from pdfsym.catalogs.labels import label_codes
from pdfsym.catalogs.rows import (
    Rows,
    as_table,
    axes_of,
    column_names,
    optional_columns,
    raw_columns,
    unflagged,
)
from pdfsym.catalogs.sphere import coordinates
from pdfsym.files.conventions import with_names
from pdfsym.files.lists import in_parts, load, sources_of
from pdfsym.files.positions import find_angles, read_positions, with_usual_names
from pdfsym.files.runs.chunks import Chunks, EmptySampleError
from pdfsym.files.runs.store import Store
from pdfsym.fitting.methods import Method
from pdfsym.statistics.reading import (
    Reading,
    Summary,
    warn_of_rows,
    weighed,
    weighted_shapes,
)
from pdfsym.statistics.redshift import MOST_Z, check_redshifts, holds_redshifts

from .tomography import BIN, WHOLE, Tomography, bin_codes, bin_labels

# The columns that are added to the rows: labels for each name in `exclude`, and for the patches.
LABELS, PATCH = " labels", " patch"
_MOST_EXCLUDED, _MOST_NAMES = 6, 1 << 14
# Reading takes several times the room that the rows have in their file.
_MEMORY_OVER_PART = 12


@dataclass(frozen=True)
class Needs:
    """The columns that a statistic reads, beyond positions and shapes."""

    z: bool = False
    exclude: tuple[str, ...] = ()
    patch_column: str | None = None
    bin_column: str | None = None

    @classmethod
    def of(
        cls, exclude: str | Sequence[str], patch_column: str | None, bins: Tomography = WHOLE
    ) -> "Needs":
        """Take a user's arguments."""
        names = (exclude,) if isinstance(exclude, str) else tuple(dict.fromkeys(exclude))
        if len(names) > _MOST_EXCLUDED:
            raise ValueError(f"exclude takes up to {_MOST_EXCLUDED} columns, not {len(names)}")
        return cls(bins.edges is not None, names, patch_column, bins.column)

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that a user has named."""
        return *self.exclude, *filter(None, (self.patch_column, self.bin_column))

    def load(self, wanted: Sequence[str], source: Any) -> Any:
        """Return the table of a part of the sources. `wanted` are further names of columns."""
        return load(source, (*wanted, *self.names))

    def describe(self, catalog: Any, rows: Rows) -> Any:
        """Return whatever else is to be known of such a part."""

    def add_to(self, rows: Rows, catalog: Any, what: str) -> Rows:
        """Add positions, labels and any redshifts to a catalogue's usable rows.

        Those without a position are left out.
        """
        ra, dec = coordinates(catalog, what, rows.places, gaps=True)
        if not (placed := np.isfinite(ra + dec)).any() and len(rows) > 1:
            name = "ra" if np.isnan(ra).all() else "dec"
            raise ValueError(f"{name} of {what} must be finite, but all its values are missing")
        rows = replace(rows, columns=rows.columns | {"ra": ra, "dec": dec}).where(placed)
        more = optional_columns(catalog, rows, "z")
        if self.exclude:
            more[LABELS] = np.transpose(
                [label_codes(catalog, name, rows.used) for name in self.exclude]
            )
        if self.patch_column is not None and self.patch_column in column_names(catalog):
            more[PATCH] = label_codes(catalog, self.patch_column, rows.used)
        if self.bin_column is not None:
            more[BIN] = bin_codes(catalog, self.bin_column, rows.used)
        return replace(rows, columns=rows.columns | more)


@dataclass(frozen=True)
class SkyRows:
    """Sources or lenses, in chunks."""

    chunks: Chunks
    subsample: Rows
    method: Method | None
    """None for lenses."""
    patch_names: Array
    """The labels in the column that names patches, if the catalogue has it."""
    bins: tuple[dict[int, int | str], ...] = ()
    """Each chunk's labels in the column that names tomographic bins."""
    keeps_rows: bool = False
    """Whether rows of one id stay apart, as their labels in `exclude` differ."""
    described: tuple[Any, ...] = ()
    """What `Needs.describe` says of each chunk."""

    def subtracts_mean(self, asked: bool | None) -> bool:
        """Say whether to take the mean shear off. Unless a user says, the survey's recipe does."""
        if not isinstance(asked, bool | np.bool_ | None):
            raise ValueError(f"subtract_mean must be True, False or None, not {asked!r}")
        return self.chunks.settings.subtracts_mean if asked is None else bool(asked)

    def averaged(self) -> "SkyRows":
        """Return the sources with a form of their method whose shapes add up."""
        assert self.method is not None
        return replace(self, method=self.method.averaged(self.subsample))

    @property
    def has_z(self) -> bool:
        """Whether the column z holds redshifts."""
        return "z" in self.subsample.columns and holds_redshifts(self.subsample["z"])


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
            in_parts(catalog, store.memory / _MEMORY_OVER_PART),
            partial(_sources, how, needs),
            None if in_memory else client,
            summarize=partial(_summary, how, needs),
            kept_bytes=store.memory / 5,
            load=partial(needs.load, how.names),
        )

    reading, chunks = reading.settled(read, lambda first: [own for own, *_ in first.summaries])
    summaries, names, bins, described = zip(*chunks.summaries, strict=True)
    described += tuple(own for *_, own in chunks.of_unused)
    warn_of_rows(summaries, chunks.names, binned=True)
    sampled = chunks.subsample()
    if needs.z:
        check_redshifts(sampled["z"], "the catalogue")
    keeps_rows = bool(set(needs.exclude) - {reading.id_column})
    patch_names = np.unique(np.concatenate(names))
    return SkyRows(
        chunks, sampled, reading.suited_to(sampled), patch_names, bins, keeps_rows, described
    )


def read_lenses(catalog: Any, what: str, needs: Needs, weight_column: str | None) -> SkyRows:
    """Read lenses, or random points like them."""
    wanted = ("flags", *needs.names, *filter(None, [weight_column]))
    try:
        chunks = Chunks(
            catalog,
            partial(_lenses, what, needs, weight_column),
            summarize=partial(_summary, None, needs),
            load=partial(load_positions, wanted),
        )
    except EmptySampleError:
        raise ValueError(f"there are no usable {what}") from None
    sampled = chunks.subsample()
    if needs.z:
        check_redshifts(sampled["z"], f"the {what}")
    return SkyRows(
        chunks,
        sampled,
        None,
        np.unique(np.concatenate([names for _, names, *_ in chunks.summaries])),
    )


def mean_shears(rows: SkyRows, method: Method | None, bins: Tomography = WHOLE) -> Array:
    """Return the complex Σe / ΣR of each tomographic bin, by the rows' own R."""
    e1, e2, R = np.sum(list(rows.chunks.map(_bin_sums, method, bins)), axis=0)
    return (e1 + 1j * e2) / np.where(R > 0, R, np.inf)


def _bin_sums(rows: Rows, method: Method, bins: Tomography) -> Floats:
    shapes, places = weighted_shapes(method, rows), bins(rows) + 1
    return np.array([np.bincount(places, x, len(bins) + 1)[1:] for x in shapes.columns()[:3]])


def _sources(reading: Reading, needs: Needs, catalog: Any) -> Rows:
    if axes_of(catalog) != "sky":
        raise ValueError(
            f"the catalogue is in the {axes_of(catalog)} frame, and this needs the sky frame: "
            "measure with a WCS or with jacobian="
        )
    if not {"ra", "dec"} <= set(names := column_names(catalog)):
        find_angles(as_table(catalog))  # which names the cell that kept them from being found
    if needs.z and "z" not in names:
        raise ValueError(
            f"the catalogue lacks the columns z; it has {' '.join(map(str, names))}. In place of "
            "redshifts, bins may come from bin_column (--bin-column), and ΔΣ from source_z "
            "(--source-z)"
        )
    if needs.bin_column == Z_BIN and Z_BIN not in names:
        raise ValueError(
            f"there is no column {Z_BIN}, only {' '.join(map(str, names))}. A survey's recipe "
            "makes it, and it tells several n(z) apart unless bin_column (--bin-column) does"
        )
    return reading(catalog, lambda rows: needs.add_to(rows, catalog, "the catalogue"))


def load_positions(wanted: Sequence[str], source: Any) -> Any:
    """Return a part of a list of points, with the usual names for its columns."""
    if isinstance(source, str | os.PathLike):
        return with_names(read_positions(source), wanted)
    return with_names(with_usual_names(source() if callable(source) else source), wanted)


def _lenses(what: str, needs: Needs, weight_column: str | None, catalog: Any) -> Rows:
    keep, columns = unflagged(catalog, ["ra", "dec"], what)
    rows = Rows({"ra": filled(columns["ra"][keep])}, keep)
    # Randoms stand for the lenses, but need not have their weights.
    if weight_column is not None and (what == "lenses" or weight_column in column_names(catalog)):
        rows = weighed(rows, catalog, weight_column)
    if needs.z:
        z = filled(raw_columns(catalog, ["z"], what)["z"][rows.used])
        if (bad := ~((z > 0) & (z < MOST_Z))).any():
            raise ValueError(
                f"z of the {what} must be above 0 and under {MOST_Z}, not {z[bad][0]} as in row "
                f"{np.flatnonzero(rows.used)[bad][0] + 1}"
            )
    return needs.add_to(rows, catalog, what)


def patch_labels(rows: Rows) -> Array:
    """Return the distinct labels that a chunk has in the column that names patches."""
    return np.unique(rows.columns.get(PATCH, np.zeros(0, np.int64)))[:_MOST_NAMES]


def _summary(
    reading: Reading | None, needs: Needs, catalog: Any, rows: Rows
) -> tuple[Summary | None, Array, dict[int, int | str], Any]:
    names = patch_labels(rows)
    if reading is None:
        return None, names, {}, None
    bins = bin_labels(catalog, reading.groups[0], rows) if reading.groups else {}
    return reading.summary(catalog, rows), names, bins, needs.describe(catalog, rows)
