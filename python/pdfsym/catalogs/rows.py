"""The usable rows of anything indexed by column name."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats, filled, in_unit, real_array, warn

from .columns import ESTIMATORS, SHAPES, free_name
from .flags import Flag

IN_ATTRS = "pdfsym"
"""The key of a catalogue's settings in a data frame's attrs."""


@dataclass(frozen=True)
class Rows:
    """Columns of the rows that a fit may use; float64, but for labels."""

    columns: dict[str, Array]
    used: Array
    """True for each row of the catalogue that was kept."""
    sheared: "Rows | None" = None
    """Of a catalogue of copies: the usable rows of all but the unsheared one."""
    uncounted: int = 0
    """All rows of those copies, which count neither as used nor as left out."""

    @classmethod
    def join(cls, pieces: Sequence["Rows"]) -> "Rows":
        """Put rows together, with the columns that all have."""
        names = [name for name in pieces[0].columns if all(name in p.columns for p in pieces)]
        columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in names}
        return cls(columns, np.ones(sum(map(len, pieces)), bool))

    def __getitem__(self, name: str) -> Floats:
        return self.columns[name]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def take(self, rows: slice | Array) -> "Rows":
        """Return some of the rows, as if they were a whole catalogue."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Rows(columns, np.ones(len(next(iter(columns.values()))), bool))

    def where(self, keep: Array) -> "Rows":
        """Leave more rows out, and count them."""
        if keep.all():
            return self
        used = self.used.copy()
        used[used] = keep
        return Rows(self.take(keep).columns, used)

    @property
    def excluded(self) -> int:
        """The number of rows left out."""
        return self.used.size - len(self) - self.uncounted

    @property
    def places(self) -> slice | Array:
        """What picks these rows from a column of the catalogue, with no copy if they are all."""
        return slice(None) if len(self) == self.used.size else self.used

    @property
    def nbytes(self) -> int:
        """Of the columns, with those of any sheared copies."""
        own = sum(column.nbytes for column in self.columns.values())
        return own + (0 if self.sheared is None else self.sheared.nbytes)


def column_names(catalog: Any) -> list[str]:
    """Return the names of a table's, dict's, structured array's or data frame's columns."""
    if isinstance(catalog, Table):  # whose dtype is slow to make
        return catalog.colnames
    for names in (
        getattr(catalog, "colnames", None),
        getattr(catalog, "column_names", None),
        getattr(getattr(catalog, "dtype", None), "names", None),
    ):
        if names is not None:
            return list(names)
    if hasattr(catalog, "keys"):
        return list(catalog.keys())
    raise ValueError(
        "a catalogue must be indexed by column name, as a Table, dict, structured array or "
        f"DataFrame is; found {type(catalog).__name__}"
    )


def spelled(catalog: Any, name: str) -> str:
    """Return the name of the one column that has this name in any letter case; else the name.

    Case tells bands apart, such as r from R, so of single letters only x, y and z are matched.
    Nor are the estimators G1 G2 taken for the shears g1 g2.
    """
    names, lower = column_names(catalog), str(name).lower()
    if name in names or lower in ("g1", "g2") or (len(lower) == 1 and lower not in "xyz"):
        return name
    alike = [own for own in names if str(own).lower() == lower]
    return alike[0] if len(alike) == 1 else name


def named_column(catalog: Any, name: str) -> Any:
    """Return a column of any type, whose name a user gave."""
    if (own := spelled(catalog, name)) not in (names := column_names(catalog)):
        raise ValueError(f"there is no column {name}, only {' '.join(map(str, names))}")
    return catalog[own]


def settings_of(catalog: Any) -> Mapping[str, Any]:
    """Return a catalogue's meta, or what a data frame kept of it; nothing, if it has none."""
    is_frame = hasattr(catalog, "iloc") and not isinstance(catalog, Table)
    meta = (
        getattr(catalog, "attrs", {}).get(IN_ATTRS) if is_frame else getattr(catalog, "meta", None)
    )
    return meta if isinstance(meta, Mapping) else {}


def axes_of(catalog: Any) -> str:
    """Return "pixel" or "sky", as meta["frame"] records it; "sky" if it records nothing."""
    meta = settings_of(catalog)
    return str(meta.get("frame", meta.get("FRAME", "sky")))


def field_distortion(catalog: Any) -> str:
    """Return "included" or "removed", as meta records it; "removed" if it records nothing."""
    return str(settings_of(catalog).get("field_distortion", "removed"))


def same_axes(catalogs: Iterable[Any]) -> str:
    """Return the axes that all the catalogues have."""
    return one_axes(map(axes_of, catalogs))


def one_axes(axes: Iterable[str]) -> str:
    """Return the axes that all share."""
    distinct = sorted(set(axes))
    if len(distinct) > 1:
        raise ValueError(f"catalogues in the {' and '.join(distinct)} frames cannot be mixed")
    return distinct[0]


def as_table(catalog: Any) -> Table:
    """Return a new table that shares the catalogue's columns, and has a copy of its settings."""
    if isinstance(catalog, Table):
        table = catalog.copy(copy_data=False)
        table.meta = dict(catalog.meta)
        return table
    if hasattr(catalog, "iloc"):
        table = Table.from_pandas(catalog)
        table.meta = dict(settings_of(catalog))
        return table
    columns, meta = {name: catalog[name] for name in column_names(catalog)}, settings_of(catalog)
    try:
        return Table(columns, meta=dict(meta), copy=False)
    except (TypeError, ValueError):
        if not (needed := [name for name in (*ESTIMATORS, *SHAPES) if name in columns]):
            raise
    # Beside its columns, a dict may hold other things.
    size = len(raw_columns(catalog, needed)[needed[0]])
    columns = {k: x for k, x in columns.items() if hasattr(x, "__len__") and len(x) == size}
    return Table(columns, meta=dict(meta), copy=False)


def raw_columns(
    catalog: Any, names: Iterable[str], what: str = "the catalogue"
) -> dict[str, Array]:
    """Return the named columns unconverted, having checked that they exist and are alike."""
    wanted, present = list(names), column_names(catalog)
    if missing := [name for name in wanted if name not in present]:
        raise ValueError(
            f"{what} lacks the columns {' '.join(missing)}; it has {' '.join(map(str, present))}"
        )
    columns = {name: _numbers(name, catalog[name]) for name in wanted}
    shapes = {name: column.shape for name, column in columns.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise ValueError(f"{what} must have 1-D columns of one length, not shapes {shapes}")
    return columns


def _numbers(name: str, column: Any) -> Array:
    """Name the first cell that keeps a column from being numbers."""
    try:
        return real_array(f"column {name}", column)
    except ValueError as error:
        is_text = getattr(getattr(column, "dtype", None), "kind", "O") in "SUOT"
        for row, cell in enumerate(column if is_text and np.iterable(column) else ()):
            try:
                cell is np.ma.masked or float(cell)
            except (TypeError, ValueError):
                text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
                raise ValueError(f"{error}: row {row + 1} is {text[:40]!r}") from None
        raise


def unflagged(catalog: Any, names: list[str], what: str) -> tuple[Array, dict[str, Array]]:
    """Return True for rows without flags, and the named columns as `raw_columns` does."""
    flagged = ["flags"] if "flags" in column_names(catalog) else []
    columns = raw_columns(catalog, names + flagged, what)
    if flagged:
        return np.ma.filled(columns["flags"] == 0, False), columns
    return np.ones(len(columns[names[0]]), bool), columns


def usable(catalog: Any, names: Iterable[str], what: str = "the catalogue") -> Array:
    """Return True for rows without flags whose named columns are all finite."""
    names = list(names)
    keep, columns = unflagged(catalog, names, what)
    before = np.count_nonzero(keep)
    for name in names:
        keep &= np.ma.filled(np.isfinite(columns[name]), False)
    if broken := before - np.count_nonzero(keep):
        warn(f"{broken} rows of {what} hold NaN, infinite or masked values and were left out")
    return keep


def select_rows(catalog: Any, names: Iterable[str], allow_empty: bool = False) -> Rows:
    """Take the named columns of the usable rows."""
    names = list(dict.fromkeys(names))
    keep = usable(catalog, names)
    if not (allow_empty or keep.any()):
        raise ValueError(f"the sample is empty: {why_empty(catalog)}")
    rows = slice(None) if keep.all() else keep
    columns = {name: filled(column[rows]) for name, column in raw_columns(catalog, names).items()}
    return Rows(columns, keep)


def optional_columns(catalog: Any, rows: Rows, *names: str) -> dict[str, Floats]:
    """Return those of some columns that exist and hold numbers. They may hold NaN."""
    found = {}
    for name in set(names) & set(column_names(catalog)):
        if name in rows.columns:
            found[name] = rows[name]
        elif np.asarray(column := catalog[name]).dtype.kind in "fiu" and np.ndim(column) == 1:
            try:
                column = in_unit(name, column, "deg") if name in ("ra", "dec") else column
            except ValueError:
                continue
            values = raw_columns({name: column}, [name])[name]
            found[name] = filled(values[rows.places])
    return found


def with_optional(rows: Rows, catalog: Any, *names: str) -> Rows:
    """Add those columns to the rows."""
    return replace(rows, columns=rows.columns | optional_columns(catalog, rows, *names))


def flag_counts(flags: Any) -> dict[str, int]:
    """Count the rows that carry each flag."""
    bits = np.ma.filled(flags, 0).astype(np.int64)
    counts = {str(flag.name): int(np.count_nonzero(bits & flag.value)) for flag in Flag}
    return {name: count for name, count in counts.items() if count}


def why_empty(catalog: Any) -> str:
    """Say why no row of a catalogue is usable."""
    size = len(catalog[column_names(catalog)[0]])
    if size == 0:
        return "the catalogue has no rows"
    counts = (
        flag_counts(np.nan_to_num(catalog["flags"])) if "flags" in column_names(catalog) else {}
    )
    reasons = ", ".join(f"{count} {name}" for name, count in counts.items())
    advice = ": cut larger stamps" * (counts.get("TRUNCATED", 0) > size / 2)
    return f"all {size} rows are flagged or not finite" + f" ({reasons}){advice}" * bool(reasons)


def with_columns(table: Table, given: Table) -> Table:
    """Add a user's columns to pdfsym's table, but for coordinates that it has already."""
    ours = set(table.colnames)
    for name in given.colnames:
        if name not in ours:
            table[name] = given[name]
        elif name not in ("x", "y", "ra", "dec") or not np.allclose(
            table[name].data, np.asarray(given[name])
        ):
            table[free_name(name, {*table.colnames, *given.colnames})] = given[name]
    return table
