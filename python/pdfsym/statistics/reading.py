"""What every statistic reads of a catalogue: the method's columns, weights and ids."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pdfsym._base.checks import Array, Floats, collected_warnings, filled, warn
from pdfsym.catalogs.columns import SURVEY_WEIGHT, holds_shapes, is_scene
from pdfsym.catalogs.copies import check_not_copies, holds_copies, split_copies, why_none
from pdfsym.catalogs.cuts import warn_if_cut, warn_of_selection
from pdfsym.catalogs.influence import Influence
from pdfsym.catalogs.labels import absent, are_row_ids, label_codes, scrambled
from pdfsym.catalogs.repeats import (
    id_marks,
    place_ids,
    place_marks,
    repeated_share,
    warn_of_repeats,
)
from pdfsym.catalogs.rotation import undistorted
from pdfsym.catalogs.rows import Rows, column_names, named_column, optional_columns, raw_columns
from pdfsym.catalogs.shapes import Shapes
from pdfsym.catalogs.sphere import unit_vectors
from pdfsym.catalogs.stamp_selection import Losses, with_overflowing
from pdfsym.fitting.methods import Method, choose_method, suited

# The columns that are added to the rows.
WEIGHT, ID, ADDED, BLOCK = " weight", " id", " added", " block"
# A source lies in one block in all its copies. Their sides are in degrees or in pixels, and they
# share this many numbers.
_BLOCK_ON_SKY, _BLOCK_PIXELS, BLOCKS = 12 / 3600, 64, 4096
# Frames overlap if this share of their rows repeat. Of a scene's, only those over this SNR can.
_LEAST_REPEATED, _REPEATING_SNR = 0.005, 5

Read = TypeVar("Read")


@dataclass(frozen=True)
class Reading:
    """Called on a catalogue or a chunk of one, it returns the usable rows."""

    method: Method
    weight_column: str | None = None
    id_column: str | None = None
    numbers: tuple[str, ...] = ()
    """Further columns, which must be finite."""
    keeps_distortion: bool = False
    by_place: bool = False
    """Whether rows at one place on the sky are added, as those of frames that overlap are."""
    groups: tuple[str, ...] = ()
    """The columns that rows are binned by, beyond `numbers`."""
    keeps_overflowing: bool = False
    """Whether the rows that are flagged only TRUNCATED are used."""

    def __post_init__(self) -> None:
        for name in ("weight_column", "id_column"):
            if not isinstance(given := getattr(self, name), str | None):
                raise ValueError(
                    f"{name} must be the name of a column, not a {type(given).__name__}"
                )

    @classmethod
    def of(
        cls,
        method: str | None,
        normalize: bool,
        weights: Any,
        weight_column: str | None,
        id_column: str | None,
        bins: int = 8,
    ) -> "Reading":
        """Check the arguments that the statistics share. Those that only average need no bins."""
        return cls(choose_method(method, bins, normalize, weights), weight_column, id_column)

    @property
    def must_average(self) -> bool:
        """Whether rows have to be added up, so that none can be counted in a bin."""
        return self.weight_column is not None or self.id_column is not None or self.by_place

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that a user has named."""
        return *filter(None, (self.weight_column, self.id_column)), *self.numbers, *self.groups

    def __call__(self, catalog: Any, extend: Callable[[Rows], Rows] | None = None) -> Rows:
        """`extend` adds a statistic's own columns, which the rows of all copies need."""
        method = suited(self.method, names := column_names(catalog))
        if not self.keeps_distortion:
            catalog = undistorted(catalog)
        if self.keeps_overflowing:
            catalog = with_overflowing(catalog)
        weight = self.weight_column
        if weight is None and SURVEY_WEIGHT in names and holds_shapes(names):
            weight = SURVEY_WEIGHT
        rows = weighed(method.select(catalog, self.numbers, True), catalog, weight)
        warn_of_selection(catalog, (*self.numbers, *self.groups), "a cut or bin on")
        if self.weight_column is not None:
            warn_of_selection(catalog, [self.weight_column], "a weight from")
        more: dict[str, Array] = {}
        if holds_copies(names):
            more[BLOCK] = _blocks(catalog, rows)
        elif holds_shapes(names):
            check_not_copies(catalog, rows)
        if self.id_column is not None or self.by_place:
            added = self.by_place or is_scene(column_names(catalog))
            more |= {ID: self._ids(catalog, rows, added), ADDED: np.full(len(rows), added)}
            more |= optional_columns(catalog, rows, "ra", "dec")
        warn_if_cut(catalog)
        rows = replace(rows, columns=more | rows.columns)
        rows = rows if extend is None else extend(rows)
        return split_copies(catalog, rows) if holds_copies(names) else rows

    def _ids(self, catalog: Any, rows: Rows, added: bool) -> Array:
        """A scene's peaks that matched no listed source have no id, and take their place's."""
        if not added:
            return label_codes(catalog, str(self.id_column), rows.used)
        at = optional_columns(catalog, rows, "x", "y", "ra", "dec", "z")
        ids = scrambled(*(at[name].view(np.int64) for name in "xy"))
        if {"ra", "dec"} <= at.keys():
            known = np.isfinite(at["ra"] + at["dec"])
            ids[known] = place_ids(at["ra"][known], at["dec"][known])
        if "z" in at:  # neighbours at two redshifts stay two galaxies
            ids = scrambled(ids, np.nan_to_num(at["z"]).view(np.int64))
        if self.id_column is not None and not are_row_ids(catalog, self.id_column):
            listed = rows.used & ~absent(named_column(catalog, self.id_column))
            ids[listed[rows.used]] = label_codes(catalog, self.id_column, listed)
        return ids

    def settled(
        self, read: Callable[["Reading"], Read], summaries: Callable[[Read], Sequence["Summary"]]
    ) -> tuple["Reading", Read]:
        """Read, and read again if frames overlap or many sources overflow their stamps.

        Return the last reading and its result.
        """
        found = summaries(first := read(self))
        losses = Losses.total(summary.losses for summary in found)
        losses.check(self.method.is_named)
        by_place = all(summary.of_frames for summary in found) and (
            repeated_share(summary.marks for summary in found) > _LEAST_REPEATED
        )
        if not (by_place or losses.keeps_overflowing):
            return self, first
        del first  # it may hold the rows
        again = replace(self, by_place=by_place, keeps_overflowing=losses.keeps_overflowing)
        with collected_warnings():  # the first reading has given them
            return again, read(again)

    def summary(self, catalog: Any, rows: Rows) -> "Summary":
        """Return what the warnings about a whole sample need of a chunk."""
        method = suited(self.method, rows.columns)
        terms = rows.columns.get(WEIGHT)
        if not method.is_bounded(rows):
            terms = weighted_shapes(method, rows).influence()
        influence = None if terms is None else _labelled(Influence.of(terms), catalog, rows)
        names = set(column_names(catalog))
        of_frames = names >= {"x", "y", "ra", "dec"} and ("exposure" in names or is_scene(names))
        return Summary(self._marks(catalog, rows), influence, of_frames, Losses.of(catalog))

    def _marks(self, catalog: Any, rows: Rows) -> Array:
        if ID not in rows.columns:
            if {"ra", "dec"} <= (at := optional_columns(catalog, rows, "ra", "dec")).keys():
                if is_scene(column_names(catalog)):
                    real = optional_columns(catalog, rows, "snr")["snr"] > _REPEATING_SNR
                    at = {name: angles[real] for name, angles in at.items()}
                return place_marks(at["ra"], at["dec"])
            if "id" in column_names(catalog) and np.asarray(catalog["id"]).dtype.kind in "iu":
                return id_marks(np.asarray(catalog["id"])[rows.used])
        return np.zeros(0, np.int64)

    def whole(self, catalog: Any) -> tuple[Rows, Method]:
        """Read a catalogue that is in memory. Return its rows, and the method that suits them."""

        def read(reading: Reading) -> tuple[Rows, list[Summary]]:
            if not len(rows := reading(catalog)):
                raise ValueError(f"the sample is empty: {why_none(catalog, rows)}")
            return rows, [reading.summary(catalog, rows)]

        reading, (rows, summaries) = self.settled(read, lambda result: result[1])
        warn_of_rows(summaries, [""], binned=True)
        return rows, reading.suited_to(rows)

    def suited_to(self, rows: Rows) -> Method:
        """Return the method for rows like these."""
        method = suited(self.method, rows.columns).chosen(rows, self.keeps_overflowing)
        return method.averaged(rows) if self.must_average else method


class Summary(NamedTuple):
    """Of one chunk."""

    marks: Array
    """For `warn_of_repeats`."""
    influence: Influence | None
    """None if all rows count alike."""
    of_frames: bool = False
    """Whether it is from `measure_scene` or `measure_image`, with positions on the sky."""
    losses: Losses = Losses()


def warn_of_rows(summaries: Sequence[Summary], names: Sequence[str], *, binned: bool) -> None:
    """Warn of rows that repeat, or that rule the sample or a bin. `names` are the chunks'."""
    warn_of_repeats([summary.marks for summary in summaries])
    chunks = [
        replace(own, labels=tuple(f"{label} of {name}" if name else label for label in own.labels))
        for own, name in zip((summary.influence for summary in summaries), names, strict=True)
        if own is not None
    ]
    if chunks:
        Influence.join(chunks).advise(binned)


def _blocks(catalog: Any, rows: Rows) -> Array:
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


def _labelled(influence: Influence, catalog: Any, rows: Rows) -> Influence:
    """Name the largest rows by their zero-based numbers, and their places if they have any."""
    numbers = np.flatnonzero(rows.used)[list(influence.rows)]
    labels = [f"row {number}" for number in numbers]
    for names, style in ((("x", "y"), ".1f"), (("ra", "dec"), ".5f")):
        if set(names) <= set(column_names(catalog)):
            columns = [np.asarray(catalog[name])[list(numbers)] for name in names]
            if all(column.dtype.kind in "fiu" and column.ndim == 1 for column in columns):
                places = (
                    f"{names[0]} {a:{style}}, {names[1]} {b:{style}}"
                    for a, b in zip(*columns, strict=True)
                )
                labels = [f"{label} ({place})" for label, place in zip(labels, places, strict=True)]
                break
    return replace(influence, labels=tuple(labels))


def weighed(rows: Rows, catalog: Any, name: str | None) -> Rows:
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
