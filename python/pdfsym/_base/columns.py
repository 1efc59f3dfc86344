"""The columns of any table: their names, their values and gaps, and what kind they make it."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from pdfsym import _core

from .checks import Array, real_array
from .pandas_units import restore_angles

STANDARD = tuple(_core.COLUMNS)
ESTIMATORS = STANDARD[:5]
SHAPES = ("e1", "e2", "R")
SURVEY_WEIGHT, Z_BIN = "survey_weight", "z_bin"
"""What a survey's recipe adds: weights that apply unless others are named, and bins from 0."""

OF_SCENE = "mask_radius"
"""Only a scene has this column."""

SPINS = dict(_core.EXTENDED_SPINS)
"""The further quantities of extended=True, each with its spin. docs/score.md defines them."""
EXTENDED = tuple(name + end for name, spin in SPINS.items() for end in ("12" if spin else [""]))
"""Their columns. A quantity with a spin is complex, and takes the two columns NAME1 and NAME2."""
IN_ATTRS = "pdfsym"
"""The key of a catalogue's settings in a data frame's attrs."""
TYPE, STEP = "shear_type", "shear_step"
UNREAD = " unread"
"""In the meta of a table that was read in part: the names of its other columns."""

Keep = Callable[[str], bool]
"""Says by its name whether a column is needed."""


def holds_shapes(names: Iterable[str]) -> bool:
    """Say whether a catalogue with these columns has e1 e2 R in place of the estimators."""
    present = set(names)
    return present >= set(SHAPES) and not present >= set(ESTIMATORS)


def holds_copies(names: Iterable[str]) -> bool:
    """Say whether a catalogue with these columns has sheared copies."""
    present = set(names)
    return TYPE in present and holds_shapes(present)


def is_extended(names: Iterable[str]) -> bool:
    """Say whether a catalogue with these columns has all that joint symmetrisation needs."""
    return set(names) >= {*ESTIMATORS, "beta", *EXTENDED}


def is_scene(names: Iterable[str]) -> bool:
    """Say whether these are the columns of `measure_scene`, whose rows are peaks."""
    present = set(names)
    return present >= {*SHAPES, "x", "y", "snr", "psf_e1"} and SURVEY_WEIGHT not in present


@dataclass(frozen=True)
class Kind:
    """How a catalogue's rows are to be understood."""

    axes: str
    distortion: str
    holds_shapes: bool
    holds_copies: bool

    @classmethod
    def of(cls, names: Iterable[str], meta: Mapping[str, Any]) -> "Kind":
        """Return that of a catalogue with these columns and settings."""
        names, bare = list(names), Table(meta=meta, copy=False)
        return cls(axes_of(bare), field_distortion(bare), holds_shapes(names), holds_copies(names))


def one_kind(kinds: Iterable[Kind]) -> Kind:
    """Return the kind that all share, or say how they differ."""
    each = set(kinds)
    axes = sorted({kind.axes for kind in each})
    if len(axes) > 1:
        raise ValueError(f"catalogues in the {' and '.join(axes)} frames cannot be mixed")
    if len({kind.distortion for kind in each}) > 1:
        raise ValueError("some catalogues include the field distortion, and others do not")
    if len({kind.holds_shapes for kind in each}) > 1:
        raise ValueError("a catalogue of e1 e2 R cannot be mixed with one of estimators")
    if len({kind.holds_copies for kind in each}) > 1:
        raise ValueError("a catalogue with sheared copies cannot be mixed with one without")
    return each.pop()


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
    alike = [name for name in names if str(name).lower() == lower]
    return alike[0] if len(alike) == 1 else name


def named_column(catalog: Any, name: str) -> Any:
    """Return a column of any type, whose name a user gave."""
    spelling = spelled(catalog, name)
    if spelling not in column_names(catalog):
        raise ValueError(f"there is no column {name}, only {' '.join(all_names(catalog))}")
    return catalog[spelling]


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


def raw_columns(
    catalog: Any, names: Iterable[str], what: str = "the catalogue"
) -> dict[str, Array]:
    """Return the named columns unconverted, having checked that they exist and are alike."""
    wanted, present = list(names), column_names(catalog)
    missing = [name for name in wanted if name not in present]
    if missing:
        raise ValueError(
            f"{what} lacks the columns {' '.join(missing)}; it has {' '.join(all_names(catalog))}"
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


def all_names(catalog: Any) -> list[str]:
    """Return the names of a catalogue's columns, with those that were not read."""
    return [*map(str, column_names(catalog)), *settings_of(catalog).get(UNREAD, ())]


def as_table(catalog: Any, keep: Keep | None = None) -> Table:
    """Return a new table that shares the catalogue's columns, and has a copy of its settings."""
    every = column_names(catalog)
    names = [name for name in every if keep is None or keep(str(name))]
    meta = dict(settings_of(catalog))
    if len(names) < len(every):
        meta[UNREAD] = [*(str(name) for name in every if name not in names), *meta.get(UNREAD, ())]
    if isinstance(catalog, Table):
        table = type(catalog)({name: catalog[name] for name in names}, copy=False)
    elif hasattr(catalog, "iloc"):
        table = Table.from_pandas(catalog[names])
        restore_angles(table, getattr(catalog, "attrs", {}))
    else:
        table = _of_columns({name: catalog[name] for name in names})
    table.meta = meta
    return table


def _of_columns(given: dict[str, Any]) -> Table:
    """Beside its columns, a dict may hold settings."""
    raw_columns(given, [name for name in (*ESTIMATORS, *SHAPES) if name in given])
    columns: dict[str, Any] = {
        name: values
        for name, values in given.items()
        if isinstance(values, Sized)
        and np.iterable(values)
        and not isinstance(values, str | Mapping)
    }
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the catalogue must have 1-D columns of one length, not {lengths}")
    return Table(columns, copy=False)


def free_name(name: str, taken: Container[str]) -> str:
    """Return the name for a user's column: its own, with _external added until it is free."""
    while name in taken:
        name += "_external"
    return name


def distinct_names(given: Sequence[str]) -> list[str]:
    """Return a file's names, each once. A repeated one belongs to its last column."""
    names: list[str] = []
    for name in reversed(given):
        names.insert(0, free_name(name, names))
    return names


def put_column(table: Table, name: str, values: Any) -> None:
    """Add one of pdfsym's columns. A user's column of that name is renamed, and never lost."""
    if name in table.colnames:
        table.rename_column(name, free_name(name, table.colnames))
    table[name] = values


def with_gaps(data: Array, mask: Array, **about: Any) -> Column:
    """Return a column of these values, which is a masked one only if some are missing."""
    if mask.any():
        return MaskedColumn(data, mask=mask, copy=False, **about)
    return Column(data, copy=False, **about)


def blanked(column: Any) -> Any:
    """Return a column with nothing under its mask that could be taken for a value.

    Tools that know no masks then see NaN, NaT, empty text, False, or the far end of the integers.
    """
    if not isinstance(column, np.ma.MaskedArray) or column.dtype.names or not column.mask.any():
        return column
    cleared = column.copy()
    np.asarray(np.ma.getdata(cleared))[np.asarray(column.mask)] = blank_of(column.dtype)
    return cleared


def blank_of(dtype: np.dtype) -> Any:
    """Return the value that `blanked` puts under a mask."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max
    blanks = {"f": np.nan, "c": complex(np.nan, np.nan), "M": "NaT", "m": "NaT", "O": None}
    return blanks.get(dtype.kind, np.zeros((), dtype))


def attributes_of(column: Any) -> dict[str, Any]:
    """Return the keywords that give a new column the unit and description of this one."""
    return {key: getattr(column, key) for key in ("unit", "description", "meta")}


def table_of(columns: Mapping[str, Array], meta: dict[str, Any] | None = None) -> Table:
    """Return a table that shares some arrays of one length.

    It takes a third of the time of `Table`, which first asks what kind of data each column is.
    """
    table = Table(meta=meta, copy=False)
    for name, values in columns.items():
        masked = isinstance(values, np.ma.MaskedArray)
        column = MaskedColumn(values, copy=False) if masked else values.view(Column)
        column.name = name
        column.parent_table = table
        table.columns[name] = column
    return table
