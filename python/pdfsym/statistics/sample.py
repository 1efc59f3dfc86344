"""The rows that a statistic takes of a catalogue, and whether some repeat or rule them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats, check_column_name, collected_warnings, filled, warn
from pdfsym._base.columns import (
    SURVEY_WEIGHT,
    holds_copies,
    holds_shapes,
    is_scene,
    named_column,
    raw_columns,
)
from pdfsym.catalog.catalog import Catalog, Chunks, Part
from pdfsym.catalog.conventions import undistorted
from pdfsym.catalog.copies import split_copies
from pdfsym.catalog.positions import unit_vectors
from pdfsym.catalog.rows import (
    Influence,
    Rows,
    Shapes,
    absent,
    are_row_ids,
    label_codes,
    optional_columns,
    scrambled,
)
from pdfsym.catalog.selection import (
    Losses,
    check_not_copies,
    warn_if_cut,
    warn_of_selection,
    with_overflowing,
)
from pdfsym.fitting.counts import MAX_BINS
from pdfsym.fitting.methods import Method, choose_method, suited
from pdfsym_options import AverageOptions

# Rows are looked for in cells of 8″, each cut in 32 × 32 spots. The low bits of a mark are its
# spot.
_SPOT, _SIDE, _SPOTS = 0.25 / 3600, 32, 1024
_MARKS = 4096
# In degrees. Most exposures of a galaxy put it in one square of this side, and few others do.
_PLACE = 3 / 3600
# The columns that are added to the rows.
WEIGHT, ID, ADDED, BLOCK = " weight", " id", " added", " block"
# A source lies in one block in all its copies. Their sides are in degrees or in pixels, and they
# share this many numbers.
_BLOCK_ON_SKY, _BLOCK_PIXELS, BLOCKS = 12 / 3600, 64, 4096
# Frames overlap if this share of their rows repeat. Of a scene's, only those over this SNR can.
_LEAST_REPEATED_IN_FRAMES, _REPEATING_SNR = 0.005, 5
# Other catalogues' rows are added up if this share of them repeat, in at least so many cells.
_LEAST_REPEATED, _LEAST_DISTINCT, _MOST_UNEXPLAINED = 0.02, 30, 0.05


def place_marks(ra: Floats, dec: Floats) -> Array:
    """Return a sample of positions that holds either all rows of a cell or none, in any file."""
    known = np.abs(ra) + np.abs(dec) < 500
    x, y = ((angle[known] / _SPOT + (1 << 24)).astype(np.int64) for angle in (ra, dec))
    cells = scrambled((x // _SIDE << 32) + y // _SIDE)
    return _lowest(cells & -_SPOTS | (x % _SIDE * _SIDE + y % _SIDE))


def place_ids(ra: Floats, dec: Floats, side: float = _PLACE) -> Array:
    """Return the number of the square of sky, of a side in degrees, that holds each position."""
    row = np.floor(dec / side)
    column = np.floor(ra % 360 * np.cos(np.radians((row + 0.5) * side)) / side)
    return scrambled(row.astype(np.int64), column.astype(np.int64))


def id_marks(ids: Array) -> Array:
    """Return the like sample of ids."""
    return _lowest(scrambled(ids))


def repeats_in(samples: Iterable[Array]) -> tuple[float, int]:
    """Return the share of the rows that coincide beyond chance, and the number of their cells."""
    marks = _lowest(np.concatenate([np.zeros(0, np.int64), *samples]))
    in_spots, in_cells = (np.unique(x, return_counts=True)[1] for x in (marks, marks // _SPOTS))
    chance = (in_cells * (in_cells - 1)).sum() / 2 / _SPOTS
    excess = marks.size - in_spots.size - chance
    return excess / marks.size if excess > 4 + 5 * np.sqrt(chance) else 0.0, in_cells.size


def _has_repeats(summaries: Sequence["Summary"]) -> bool:
    """Say whether rows are to be added up by their places or ids.

    That leaves the errors right even if they are different galaxies, unless only a few sums remain.
    """
    share, distinct = repeats_in(summary.marks for summary in summaries)
    if all(summary.of_frames for summary in summaries):
        return share > _LEAST_REPEATED_IN_FRAMES
    can_group = distinct >= _LEAST_DISTINCT and all(summary.marks.size for summary in summaries)
    if share > _LEAST_REPEATED and can_group:
        return True
    if share > _MOST_UNEXPLAINED:
        warn(
            f"{share:.0%} or more of the rows seem to repeat another, but their positions or ids "
            "do not tell the galaxies apart. If a galaxy has several rows, the errors are too "
            "small: name the column that identifies it with id_column (--id-column)"
        )
    return False


def _lowest(marks: Array) -> Array:
    return marks if marks.size <= _MARKS else np.partition(marks, _MARKS)[:_MARKS].copy()


@dataclass(frozen=True)
class Needs:
    """What a statistic reads beyond the shapes. A subclass adds columns of its own to the rows."""

    numbers: tuple[str, ...] = ()
    """Columns that must be finite."""
    groups: tuple[str, ...] = ()
    """Other columns that rows are binned by."""
    keeps_distortion: bool = False

    optional: ClassVar[tuple[str, ...]] = ()
    """Columns to read if they are there."""

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that a user has named."""
        return *self.numbers, *self.groups

    def checked(self, table: Table, part: Part) -> Table:
        """Return a part's table, unless it is of no use to the statistic."""
        return table

    def add_to(self, rows: Rows, table: Table) -> Rows:
        """Add the statistic's own columns to the usable rows of all copies."""
        return rows

    def describe(self, table: Table, rows: Rows) -> Any:
        """Return whatever else is to be known of a part."""


@dataclass(frozen=True)
class Reading:
    """The Reader of galaxies."""

    method: Method
    needs: Needs
    weight_column: str | None = None
    id_column: str | None = None
    by_place: bool = False
    """Whether rows at one place on the sky are added, or if they have none, those of one `id`."""
    keeps_overflowing: bool = False
    """Whether the rows that are flagged only TRUNCATED are used."""

    def __post_init__(self) -> None:
        check_column_name("weight_column", self.weight_column)
        check_column_name("id_column", self.id_column)

    @property
    def must_average(self) -> bool:
        """Whether rows have to be added up, so that none can be counted in a bin."""
        return self.weight_column is not None or self.id_column is not None or self.by_place

    @property
    def named(self) -> tuple[str, ...]:
        """The columns that a user has named."""
        return *filter(None, (self.weight_column, self.id_column)), *self.needs.names

    def table(self, part: Part) -> Table:
        """Read the columns that are needed."""
        table = part.galaxies(self.named, (*self.method.further_columns, *self.needs.optional))
        return self.needs.checked(table, part)

    def rows(self, catalog: Table) -> Rows:
        """Return the usable rows, with their weights and ids."""
        names, needs = catalog.colnames, self.needs
        method = suited(self.method, names)
        if not needs.keeps_distortion:
            catalog = undistorted(catalog)
        if self.keeps_overflowing:
            catalog = with_overflowing(catalog)
        weight = self.weight_column
        if weight is None and SURVEY_WEIGHT in names and holds_shapes(names):
            weight = SURVEY_WEIGHT
        rows = weighed(method.select(catalog, needs.numbers, True), catalog, weight)
        warn_of_selection(catalog, (*needs.numbers, *needs.groups), "a cut or bin on")
        if self.weight_column is not None:
            warn_of_selection(catalog, [self.weight_column], "a weight from")
        more: dict[str, Array] = {}
        if holds_copies(names):
            more[BLOCK] = _blocks(catalog, rows)
        elif holds_shapes(names):
            check_not_copies(catalog, rows)
        if self.id_column is not None or self.by_place:
            added = self.by_place or is_scene(catalog.colnames)
            more |= {ID: self._ids(catalog, rows, added), ADDED: np.full(len(rows), added)}
            more |= optional_columns(catalog, rows, "ra", "dec")
        warn_if_cut(catalog)
        rows = needs.add_to(replace(rows, columns=more | rows.columns), catalog)
        return split_copies(catalog, rows) if holds_copies(names) else rows

    def _ids(self, catalog: Table, rows: Rows, added: bool) -> Array:
        """A scene's peaks that matched no listed source have no id, and take their place's."""
        if not added:
            return label_codes(catalog, str(self.id_column), rows.used)
        at = optional_columns(catalog, rows, "x", "y", "ra", "dec", "z")
        is_placed = {"ra", "dec"} <= at.keys()
        if self.by_place and not is_placed:
            return label_codes(catalog, "id", rows.used)
        own = [at["x"], at["y"]] if {"x", "y"} <= at.keys() else list(rows.columns.values())[:2]
        ids = scrambled(*(values.view(np.int64) for values in own))
        if is_placed:
            known = np.isfinite(at["ra"] + at["dec"])
            ids[known] = place_ids(at["ra"][known], at["dec"][known])
        if "z" in at:  # neighbours at two redshifts stay two galaxies
            ids = scrambled(ids, np.nan_to_num(at["z"]).view(np.int64))
        if self.id_column is not None and not are_row_ids(catalog, self.id_column):
            listed = rows.used & ~absent(named_column(catalog, self.id_column))
            ids[listed[rows.used]] = label_codes(catalog, self.id_column, listed)
        return ids

    def summary(self, catalog: Table, rows: Rows) -> "Summary":
        """Return what the warnings about a whole sample need of a chunk."""
        method = suited(self.method, rows.columns)
        terms = rows.columns.get(WEIGHT)
        if not method.is_bounded(rows):
            terms = weighted_shapes(method, rows).influence()
        influence = None if terms is None else _labelled(Influence.of(terms), catalog, rows)
        names = set(catalog.colnames)
        of_frames = names >= {"x", "y", "ra", "dec"} and ("exposure" in names or is_scene(names))
        marks, described = self._marks(catalog, rows), self.needs.describe(catalog, rows)
        return Summary(marks, influence, of_frames, Losses.of(catalog), described)

    def _marks(self, catalog: Table, rows: Rows) -> Array:
        if ID not in rows.columns:
            if {"ra", "dec"} <= (at := optional_columns(catalog, rows, "ra", "dec")).keys():
                if is_scene(catalog.colnames):
                    real = optional_columns(catalog, rows, "snr")["snr"] > _REPEATING_SNR
                    at = {name: angles[real] for name, angles in at.items()}
                return place_marks(at["ra"], at["dec"])
            if "id" in catalog.colnames and np.asarray(catalog["id"]).dtype.kind in "iu":
                return id_marks(np.asarray(catalog["id"])[rows.used])
        return np.zeros(0, np.int64)


class Summary(NamedTuple):
    """Of one chunk."""

    marks: Array
    """For `repeats_in`."""
    influence: Influence | None
    """None if all rows count alike."""
    of_frames: bool
    """Whether it is from `measure_scene` or `measure_image`, with positions on the sky."""
    losses: Losses
    described: Any
    """What `Needs.describe` says of it."""


@dataclass(frozen=True)
class Sample:
    """The galaxies that a statistic measures."""

    chunks: Chunks
    subsample: Rows
    """Rows that stand for all, and that the method was chosen by."""
    method: Method

    @classmethod
    def of(
        cls,
        catalog: Catalog,
        fit: AverageOptions,
        needs: Needs,
        *,
        is_binned: bool = True,
        is_whole: bool = False,
        most_bins: int = MAX_BINS,
        skip_unreadable: bool = False,
    ) -> "Sample":
        """Read a catalogue, and read it again if galaxies repeat or many sources overflow stamps.

        If it `is_whole`, the subsample holds all the rows.
        """
        reading = Reading(choose_method(fit, most_bins), needs, fit.weight_column, fit.id_column)
        chunks = Chunks(catalog, reading, skip_unreadable)
        losses = Losses.total(summary.losses for summary in chunks.summaries)
        losses.check(reading.method.is_named)
        by_place = _has_repeats(chunks.summaries)
        if by_place or losses.keeps_overflowing:
            del chunks  # it may hold the rows
            reading = replace(
                reading, by_place=by_place, keeps_overflowing=losses.keeps_overflowing
            )
            with collected_warnings():  # the first reading has given them
                chunks = Chunks(catalog, reading, skip_unreadable)
        warn_of_rows(chunks.summaries, chunks.names, binned=is_binned)
        rows = chunks.whole() if is_whole else chunks.subsample()
        method = suited(reading.method, rows.columns).chosen(rows, reading.keeps_overflowing)
        return cls(chunks, rows, method.averaged(rows) if reading.must_average else method)


def warn_of_rows(summaries: Sequence[Summary], names: Sequence[str], *, binned: bool) -> None:
    """Warn of rows that rule the sample or a bin. `names` are the chunks'."""
    chunks = [
        replace(
            influence,
            labels=tuple(f"{label} of {name}" if name else label for label in influence.labels),
        )
        for influence, name in zip((summary.influence for summary in summaries), names, strict=True)
        if influence is not None
    ]
    if chunks:
        Influence.join(chunks).advise(binned)


def _blocks(catalog: Table, rows: Rows) -> Array:
    at = {
        k: np.nan_to_num(x)
        for k, x in optional_columns(catalog, rows, "x", "y", "ra", "dec").items()
    }
    if {"ra", "dec"} <= at.keys():
        places = place_ids(at["ra"], at["dec"], _BLOCK_ON_SKY)
    elif {"x", "y"} <= at.keys():
        places = scrambled(*((at[name] // _BLOCK_PIXELS).astype(np.int64) for name in "xy"))
    else:
        warn(
            "without positions in ra dec or x y, the copies cannot be paired, so the error of "
            "their response is overestimated. Keep those columns in the catalogue"
        )
        places = scrambled(rows["e1"].view(np.int64))
    return (places % BLOCKS).astype(np.int16)


def _labelled(influence: Influence, catalog: Table, rows: Rows) -> Influence:
    """Name the largest rows by their zero-based numbers, and their places if they have any."""
    numbers = np.flatnonzero(rows.used)[list(influence.rows)]
    labels = [f"row {number}" for number in numbers]
    for names, style in ((("x", "y"), ".1f"), (("ra", "dec"), ".5f")):
        if set(names) <= set(catalog.colnames):
            columns = [np.asarray(catalog[name])[list(numbers)] for name in names]
            if all(column.dtype.kind in "fiu" and column.ndim == 1 for column in columns):
                places = (
                    f"{names[0]} {a:{style}}, {names[1]} {b:{style}}"
                    for a, b in zip(*columns, strict=True)
                )
                labels = [f"{label} ({place})" for label, place in zip(labels, places, strict=True)]
                break
    return replace(influence, labels=tuple(labels))


def weighed(rows: Rows, catalog: Table, name: str | None) -> Rows:
    """Add the rows' weights, and leave out those of weight 0."""
    if name is None:
        return rows
    named_column(catalog, name)
    weights = filled(raw_columns(catalog, [name])[name][rows.used])
    for bad, what in ((~np.isfinite(weights), "missing or not finite"), (weights < 0, "negative")):
        if bad.any():
            raise ValueError(
                f"{bad.sum()} weights in column {name} are {what}, as in row "
                f"{np.flatnonzero(rows.used)[bad][0] + 1}: set them to 0, or flag their rows"
            )
    return replace(rows, columns=rows.columns | {WEIGHT: weights}).where(weights > 0)


def weighted_shapes(method: Method, rows: Rows) -> Shapes:
    """Return the rows' shapes, times their weights if they have any."""
    shapes = method.shapes(rows)
    return shapes.weighted(rows[WEIGHT]) if WEIGHT in rows.columns else shapes


def directions_of(rows: Rows) -> Floats:
    """Return the rows' (n, 3) directions; zeros if they have none."""
    if {"ra", "dec"} <= rows.columns.keys():
        return unit_vectors(
            *(np.where(np.isfinite(rows[k]), rows[k], np.nan) for k in ("ra", "dec"))
        ).T
    return np.zeros((len(rows), 3))
