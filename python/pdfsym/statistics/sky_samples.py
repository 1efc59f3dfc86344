"""What a statistic on the sky reads of its sources and lenses, and their tomographic bins."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import (
    Array,
    Floats,
    check_column_name,
    collected_warnings,
    filled,
    rising_edges,
)
from pdfsym._base.columns import Z_BIN, all_names, as_table, axes_of, named_column, raw_columns
from pdfsym.catalog.catalog import Catalog, Chunks, EmptySampleError, Part, as_catalog, parts_of
from pdfsym.catalog.conventions import with_names
from pdfsym.catalog.positions import coordinates, find_angles
from pdfsym.catalog.rows import Rows, absent, bin_indices, label_codes, optional_columns, unflagged
from pdfsym.catalog.surveys.registry import groups_for_mean
from pdfsym.fitting.counts import MAX_BINS
from pdfsym.fitting.methods import Method
from pdfsym_options import AverageOptions, CatalogOptions

from .redshift import MOST_BINS, MOST_Z, check_redshifts, holds_redshifts
from .sample import Needs, Sample, weighed

BIN = " bin"
"""Added to the rows: the code of each one's label."""
SURVEY_GROUP = " survey group"
"""Added to those of a survey that subtracts its mean shape: their field and bin, as one number."""
_NO_BIN = -1
# The columns that are added to the rows: labels for each name in `exclude`, and for the patches.
LABELS, PATCH = " labels", " patch"
_MOST_EXCLUDED, _MOST_NAMES = 6, 1 << 14


def bin_codes(catalog: Table, name: str, rows: Array) -> Array:
    """Return a code for the bin of each of some rows. A missing or negative value is no bin."""
    column = named_column(catalog, name)
    known = rows & ~absent(column) if np.ndim(column) == 1 else rows
    values, codes = np.asarray(column)[known], np.full(len(rows), _NO_BIN)
    codes[known] = label_codes(catalog, name, known)
    if values.dtype.kind in "fi":
        if (values != np.round(values)).any():
            raise ValueError(
                f"column {name} must hold whole numbers or names of bins: for redshifts, give "
                "z_edges (--z-edges)"
            )
        codes[known] = np.where(values < 0, _NO_BIN, codes[known])
    return codes[rows]


def bin_labels(catalog: Table, name: str, rows: Rows) -> dict[int, int | str]:
    """Return the label of each code that some rows have."""
    codes, first = np.unique(rows[BIN], return_index=True)
    _check_count(int(np.sum(codes != _NO_BIN)))
    values = np.asarray(catalog[name])[np.flatnonzero(rows.used)[first]].tolist()
    names = [
        (x.decode(errors="replace") if isinstance(x, bytes) else str(x)).strip() for x in values
    ]
    labels = {
        code: code if isinstance(value, int | float) or text == str(code) else text
        for code, value, text in zip(codes.tolist(), values, names, strict=True)
    }
    return {code: label for code, label in labels.items() if code != _NO_BIN and label != ""}


@dataclass(frozen=True)
class Tomography:
    """With neither edges nor labels, there is one bin of all rows."""

    edges: Floats | None = None
    column: str | None = None
    labels: tuple[int | str, ...] = ()
    codes: tuple[int, ...] = ()
    upper: bool = False
    """Whether a redshift on an edge is in the bin below."""
    needs_z: bool = False
    """Whether a row whose redshift is a code for "unknown", such as −1 or 99, is in no bin."""
    joined: bool = False
    """Whether the rows of all bins make one sample."""

    @classmethod
    def of(cls, z_edges: Any, bin_column: Any) -> "Tomography":
        """Take a user's arguments."""
        check_column_name("bin_column", bin_column)
        if z_edges is not None and bin_column is not None:
            raise ValueError("give either z_edges or bin_column, not both")
        if z_edges is None:
            return cls(column=bin_column)
        return cls(rising_edges("z_edges", z_edges, most_bins=MOST_BINS))

    def found_in(self, *catalogs: "SkyRows") -> "Tomography":
        """Return the bins that catalogues have, with their survey's rule for edges."""
        if self.column is None:
            return replace(
                self, upper=all(catalog.chunks.settings.upper_edges for catalog in catalogs)
            )
        labels = {
            code: x
            for catalog in catalogs
            for chunk in catalog.labels
            for code, x in chunk.bins.items()
        }
        if not labels:
            raise ValueError(f"no usable row has a bin in column {self.column}")
        _check_count(len(labels))
        codes = sorted(labels, key=lambda code: (isinstance(labels[code], str), labels[code]))
        return replace(self, labels=tuple(labels[code] for code in codes), codes=tuple(codes))

    @property
    def is_binned(self) -> bool:
        """Whether there are edges or a column."""
        return self.edges is not None or self.column is not None

    @property
    def fields(self) -> dict[str, Any]:
        """What a result records."""
        edges = () if self.edges is None else tuple(self.edges.tolist())
        return {"z_edges": edges, "bin_labels": self.labels}

    def __len__(self) -> int:
        if self.joined:
            return 1
        return max(len(self.labels), 1) if self.edges is None else len(self.edges) - 1

    @property
    def numbers(self) -> Array:
        """What a result calls each bin: its label if all are whole numbers, and else its place."""
        if self.labels and not any(isinstance(label, str) for label in self.labels):
            return np.array(self.labels)
        return np.arange(len(self))

    def __call__(self, rows: Rows) -> Array:
        """Return each row's place among the bins, or −1."""
        if self.edges is not None:
            places = bin_indices(rows["z"], self.edges, self.upper)[1]
        else:
            places = np.full(len(rows), -1 if self.codes else 0)
        for place, code in enumerate(self.codes):
            places[rows[BIN] == code] = place
        if self.needs_z:
            places[~((rows["z"] > 0) & (rows["z"] < MOST_Z))] = -1
        return places.clip(max=0) if self.joined else places


WHOLE = Tomography()


def _check_count(bins: int) -> None:
    if bins > MOST_BINS:
        raise ValueError(f"bin_column has {bins} or more values, and the limit is {MOST_BINS} bins")


@dataclass(frozen=True)
class SkyNeeds(Needs):
    """What a statistic on the sky reads: positions, and perhaps redshifts, bins and labels."""

    exclude: tuple[str, ...] = ()
    patch_column: str | None = None
    what: str = "the catalogue"

    @classmethod
    def of(cls, exclude: str | Sequence[str], patch_column: str | None, bins: Tomography) -> Self:
        """Take a user's arguments."""
        names = (exclude,) if isinstance(exclude, str) else tuple(dict.fromkeys(exclude))
        if len(names) > _MOST_EXCLUDED:
            raise ValueError(f"exclude takes up to {_MOST_EXCLUDED} columns, not {len(names)}")
        return cls(
            numbers=() if bins.edges is None else ("z",),
            groups=() if bins.column is None else (bins.column,),
            exclude=names,
            patch_column=patch_column,
        )

    @property
    def names(self) -> tuple[str, ...]:
        return *super().names, *self.exclude, *filter(None, [self.patch_column])

    def checked(self, table: Table, part: Part) -> Table:
        where, present = f"{part.file}: " if part.file else "", " ".join(all_names(table))
        if axes_of(table) != "sky":
            raise ValueError(
                f"{where}the catalogue is in the {axes_of(table)} frame, and this needs the sky "
                "frame: measure with a WCS or with jacobian="
            )
        if not {"ra", "dec"} <= set(table.colnames):
            with part.blamed():
                find_angles(as_table(table))  # which names the cell that kept them from being found
        if "z" in self.numbers and "z" not in table.colnames:
            raise ValueError(
                f"{where}the catalogue lacks the columns z; it has {present}. In place of "
                "redshifts, bins may come from bin_column (--bin-column), and ΔΣ from source_z "
                "(--source-z)"
            )
        if Z_BIN in self.groups and Z_BIN not in table.colnames:
            raise ValueError(
                f"{where}there is no column {Z_BIN}, only {present}. A survey's recipe makes it, "
                "and it tells several n(z) apart unless bin_column (--bin-column) does"
            )
        return table

    def add_to(self, rows: Rows, table: Table) -> Rows:
        """Rows without a position are left out."""
        ra, dec = coordinates(table, self.what, rows.places, gaps=True)
        placed = np.isfinite(ra + dec)
        if not placed.any() and len(rows) > 1:
            name = "ra" if np.isnan(ra).all() else "dec"
            raise ValueError(
                f"{name} of {self.what} must be finite, but all its values are missing"
            )
        rows = replace(rows, columns=rows.columns | {"ra": ra, "dec": dec}).where(placed)
        more = optional_columns(table, rows, "z")
        if self.exclude:
            more[LABELS] = np.transpose(
                [label_codes(table, name, rows.used) for name in self.exclude]
            )
        if self.patch_column is not None and self.patch_column in table.colnames:
            more[PATCH] = label_codes(table, self.patch_column, rows.used)
        if self.groups:
            more[BIN] = bin_codes(table, self.groups[0], rows.used)
        of_survey = groups_for_mean(table, rows)
        if of_survey is not None:
            more[SURVEY_GROUP] = of_survey
        return replace(rows, columns=rows.columns | more)

    def describe(self, table: Table, rows: Rows) -> "SkyLabels":
        patches = np.unique(rows.columns.get(PATCH, np.zeros(0, np.int64)))[:_MOST_NAMES]
        return SkyLabels(patches, bin_labels(table, self.groups[0], rows) if self.groups else {})


class SkyLabels(NamedTuple):
    """What one chunk has."""

    patches: Array
    """Its distinct labels in the column that names patches."""
    bins: dict[int, int | str]
    """Its labels in the column that names tomographic bins, by their codes."""
    more: Any = None
    """Whatever a subclass of SkyNeeds says of it."""


@dataclass(frozen=True)
class SkyRows:
    """Sources or lenses, in chunks."""

    chunks: Chunks
    subsample: Rows
    method: Method | None
    """None for lenses."""
    labels: Sequence[SkyLabels]
    """Of each chunk."""
    keeps_rows: bool = False
    """Whether rows of one id stay apart, as their labels in `exclude` differ."""
    uncut: Callable[[], "SkyRows"] | None = None
    """Reads them again without the catalogue's condition, if it has one."""

    def averaged(self) -> "SkyRows":
        """Return the sources with a form of their method whose shapes add up."""
        assert self.method is not None
        return replace(self, method=self.method.averaged(self.subsample))

    @property
    def has_z(self) -> bool:
        """Whether the column z holds redshifts."""
        return "z" in self.subsample.columns and holds_redshifts(self.subsample["z"])


def read_sources(
    catalog: Catalog, fit: AverageOptions, needs: SkyNeeds, most_bins: int = MAX_BINS
) -> SkyRows:
    """Read galaxies, whose shapes must be in the axes of the sky."""
    if catalog.client is not None and not any(
        part.file or callable(part.source) for part in parts_of(catalog)
    ):
        catalog = replace(catalog, client=None)  # the rows are here already
    sample = Sample.of(catalog, fit, needs, most_bins=most_bins)
    if "z" in needs.numbers:
        check_redshifts(sample.subsample["z"], "the catalogue")
    chunks = sample.chunks
    labels = [summary.described for summary in (*chunks.summaries, *chunks.of_unused)]
    keeps_rows = bool(set(needs.exclude) - {fit.id_column})

    def uncut() -> SkyRows:
        with collected_warnings():  # they are of rows that the statistic does not use
            return read_sources(replace(catalog, where=None), fit, needs, most_bins)

    sources = SkyRows(chunks, sample.subsample, sample.method, labels, keeps_rows)
    return sources if catalog.where is None else replace(sources, uncut=uncut)


def read_lenses(points: Any, needs: SkyNeeds, weight_column: str | None = None) -> SkyRows:
    """Read lenses, or random points like them."""
    try:
        chunks = Chunks(as_catalog(points, CatalogOptions()), _LensReading(needs, weight_column))
    except EmptySampleError:
        raise ValueError(f"there are no usable {needs.what}") from None
    sampled = chunks.subsample()
    if "z" in needs.numbers:
        check_redshifts(sampled["z"], f"the {needs.what}")
    return SkyRows(chunks, sampled, None, chunks.summaries)


@dataclass(frozen=True)
class _LensReading:
    needs: SkyNeeds
    weight_column: str | None

    @property
    def named(self) -> tuple[str, ...]:
        return *self.needs.names, *filter(None, [self.weight_column])

    def table(self, part: Part) -> Table:
        return with_names(part.positions(), ("flags", *self.named))

    def rows(self, table: Table) -> Rows:
        what = self.needs.what
        keep, columns = unflagged(table, ["ra", "dec"], what)
        rows = Rows({"ra": filled(columns["ra"][keep])}, keep)
        # Randoms stand for the lenses, but need not have their weights.
        if what == "lenses" or self.weight_column in table.colnames:
            rows = weighed(rows, table, self.weight_column)
        if "z" in self.needs.numbers:
            z = filled(raw_columns(table, ["z"], what)["z"][rows.used])
            bad = ~((z > 0) & (z < MOST_Z))
            if bad.any():
                raise ValueError(
                    f"z of the {what} must be above 0 and under {MOST_Z}, not {z[bad][0]} as in "
                    f"row {np.flatnonzero(rows.used)[bad][0] + 1}"
                )
        return self.needs.add_to(rows, table)

    def summary(self, table: Table, rows: Rows) -> SkyLabels:
        return self.needs.describe(table, rows)
