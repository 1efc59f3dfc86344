"""Cuts on rows, and whether they rest on something that shear changes."""

import ast
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats, filled, warn
from pdfsym._base.columns import (
    STEP,
    TYPE,
    Z_BIN,
    all_names,
    as_table,
    holds_copies,
    holds_shapes,
    is_scene,
    named_column,
    raw_columns,
    spelled,
)
from pdfsym._base.sampling import quantiles, subsample

from .conventions import with_missing_flagged
from .copies import NO_CUT_ON_R, SAME_CUT, SHEAR_TYPES
from .flags import Flag
from .positions import find_angles
from .rows import Rows, snapped, unflagged, with_flag

# In a scene's meta: the columns from a list of sources, and quantiles of the uncut rows.
LISTED, FINGERPRINT = "listed", "quantiles"
# In any meta: a condition that was applied, and so has been warned of.
CONDITION = "condition"

_SHEARED = re.compile(r"snr|flux|(peak_)?size|e1|e2|R|flux_(?!err_).+|mag_.+")
_UNSHEARED = re.compile(r"x|y|ra|dec|flags|id|exposure|input|psf_(e[12]|T)|mask_.+|flux_err_.+")
_QUANTILES = (0.03, 0.25, 0.5, 0.75, 0.97)
# A column follows the SNR or the size if its values explain this share of their ranks' variance.
_LEAST_EXPLAINED, _GROUPS = 0.01, 8
_LEAST_ROWS, _ENOUGH_ROWS = 100, 20_000
_SELECTION_BIAS = "because shear changes which galaxies are selected."
_USE_COPIES = "To correct for that, measure the scene with its copies, as is the default"
_NO_COPIES = "Correcting for that needs a catalogue with sheared copies"
_OF_LIST = (
    "can bias the shear by several per cent, because that list was itself detected on the lensed "
    "sky. Measure with copies, and select on the scene's own columns"
)
MAX_LENGTH = 2000

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: lambda a, b: np.multiply(a, b, dtype=float),
    ast.Div: np.divide,
    ast.Pow: np.float_power,
    ast.USub: lambda a: np.multiply(a, -1.0),
    ast.UAdd: np.positive,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
_FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "log10": np.log10}
_NODES = (ast.BoolOp, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Name, ast.Load, *_OPERATORS)
DETECTED = "detected"
"""The column that marks the stamps of sources that `measure_image` found itself."""

# Shares of the rows. Up to the first, those that overflow are left out: they may be defects, and
# are too few for their loss to matter. Up to the second they are kept. More cannot be measured.
_FEW, _MANY = 0.02, 0.05
_MOST_BLENDED = 0.02
_LEAST_LOST = 5
_USE_SCENE = (
    "Measure the frame with measure_scene (pdfsym measure with no --detect or --positions), which "
    "has no such bias. To use the stamps anyway, name a method (--method)"
)
# Rows are a scene's copies if this share of some values of R come once, and as many in each copy.
_LEAST_REPEATED, _PROBES = 0.08, 200


def warn_of_selection(catalog: Table, names: Iterable[str], what: str = "a cut on") -> None:
    """Warn of the columns that must not choose or weigh a catalogue's rows."""
    present = catalog.colnames
    chosen = sorted({spelled(catalog, name) for name in names} & set(present))
    if not (chosen and holds_shapes([*present, "R"])):
        return
    listed = [name for name in chosen if _is_listed(catalog, name)]
    if listed:
        warn(f"{what} {' and '.join(listed)}, which came from an external list, {_OF_LIST}")
    if holds_copies([*present, "R"]):
        if TYPE in chosen:
            raise ValueError(f"{what} {TYPE} leaves no response to shear: {SAME_CUT}")
        if "R" in chosen:
            raise ValueError(f"{what} R biases the shear: {NO_CUT_ON_R}")
        return
    sheared = [name for name in chosen if name not in listed and _is_sheared(catalog, name)]
    if sheared:
        warn(
            f"{what} {' and '.join(sheared)} biases the shear by up to several per cent, "
            f"{_SELECTION_BIAS} {_USE_COPIES if is_scene(present) else _NO_COPIES}"
        )


def fingerprint(table: Any) -> dict[str, Any]:
    """Return what a scene's meta holds, so that a later cut of its rows can be seen."""
    values = _depth_free(table, np.asarray(table["flags"]) == 0, table.colnames)
    return {FINGERPRINT: {k: quantiles(x, _QUANTILES) for k, x in values.items()}}


def warn_if_cut(catalog: Table) -> None:
    """Warn of a scene that has lost its faint rows, or others that shear would change."""
    meta, names = catalog.meta, catalog.colnames
    if not is_scene(names) or CONDITION in meta:
        return
    used = unflagged(catalog, ["snr"], "the catalogue")[0]
    if np.count_nonzero(used) < _LEAST_ROWS:
        return
    if "matched" in names and meta.get("unmatched_rows") and np.all(catalog["matched"]):
        warn(f"keeping only the rows with a match in an external list {_OF_LIST}")
        return
    if holds_copies(names):
        return
    recorded = meta[FINGERPRINT] if isinstance(meta.get(FINGERPRINT), Mapping) else {}
    values = _depth_free(catalog, used, recorded)
    cut = [name for name, column in values.items() if _lacks_rows(column, recorded[name])]
    if "snr_min" in meta and np.min(np.asarray(catalog["snr"])[used]) > 1.5 * meta["snr_min"]:
        cut = ["snr"]
    if cut:
        warn(
            f"the rows seem to have been cut on {' or '.join(cut[:3])}, which biases the shear by "
            f"up to several per cent, {_SELECTION_BIAS} {_USE_COPIES}"
        )


def check_not_copies(catalog: Table, rows: Rows) -> None:
    """Refuse the rows of copies that have lost the column which tells them apart."""
    shaped = rows["e1"] != 0
    mostly_sheared = np.count_nonzero(shaped & (rows["R"] == 0)) > max(0.7 * shaped.sum(), 20)
    recorded = STEP in catalog.colnames or "keep_snr" in catalog.meta
    if recorded or (mostly_sheared and rows["R"].any()) or _come_in_fives(rows["R"]):
        raise ValueError(
            f"the catalogue seems to hold sheared copies, but lacks the column {TYPE} that tells "
            f"them apart: keep it and {STEP}, and {SAME_CUT}"
        )


def _come_in_fives(response: Floats) -> bool:
    """A source whose basin is the same in each copy has the same R in each, and others do not.

    That of the unsheared row may be rounded differently.
    """
    probes = np.unique(response[subsample(len(response), _PROBES)])
    probes = probes[probes != 0]
    if len(probes) < _PROBES / 4:
        return False
    repeated = response[np.isin(response, probes)]
    counts = np.unique(repeated, return_counts=True)[1]
    shares = np.bincount(counts, minlength=len(SHEAR_TYPES) + 1) / len(counts)
    once, in_each = shares[1], shares[-2:].sum()
    return len(shares) == len(SHEAR_TYPES) + 1 and min(once, in_each) > _LEAST_REPEATED


def _is_listed(catalog: Table, name: str) -> bool:
    """Without the meta, a list's columns are known by their gaps."""
    if name == "matched" or name in catalog.meta.get(LISTED, ()):
        return True
    if "matched" not in catalog.colnames or LISTED in catalog.meta:
        return False
    values, unmatched = catalog[name], np.asarray(catalog["matched"]) == 0
    gaps = np.ma.getmaskarray(values) | (np.asarray(values) != np.asarray(values))
    return bool(unmatched.any() and gaps.ndim == 1 and gaps[unmatched].all())


def _is_sheared(catalog: Table, name: str) -> bool:
    """A user's own column is judged by whether it follows the rows' SNR or size."""
    names = catalog.colnames
    if not is_scene(names):
        is_metacal = f"{name}_1p" in all_names(catalog) and name not in (
            "bhat",
            Z_BIN,
            "w",
            "weight",
        )
        return is_metacal or name in ("snr", "flux", "e1", "e2", "R")
    if _SHEARED.fullmatch(name) or _UNSHEARED.fullmatch(name):
        return bool(_SHEARED.fullmatch(name))
    values = np.asarray(catalog[name])
    values = values.astype(str) if values.dtype == object else values
    rows = np.flatnonzero(unflagged(catalog, ["snr"], "the catalogue")[0])
    rows = rows[subsample(len(rows), _ENOUGH_ROWS)]
    if values.ndim != 1 or len(rows) < _LEAST_ROWS:
        return False
    _, group = np.unique(values[rows], return_inverse=True)
    if group.max() >= _GROUPS:
        group = np.searchsorted(np.sort(group), group) * _GROUPS // len(group)
    counts = np.bincount(group, minlength=_GROUPS)
    for other in {"snr", "size"} & set(names):
        ranks = np.asarray(catalog[other])[rows].argsort().argsort() / len(rows) - 0.5
        explained = 12 * np.sum(np.bincount(group, ranks, _GROUPS) ** 2 / np.maximum(counts, 1))
        if explained > _LEAST_EXPLAINED * len(rows) + 5 * _GROUPS:
            return True
    return False


def _depth_free(catalog: Table, rows: Array, names: Iterable[str]) -> dict[str, Array]:
    """Return the known values of those columns that are an SNR, a size or a band's flux.

    A flux is taken over its error, or it would also show a cut to a deeper part of a frame.
    """
    present, ratios = catalog.colnames, dict[str, Array]()

    def column(name: str) -> Array:
        return filled(np.asanyarray(catalog[name]))[rows]

    for name in (name for name in names if name in present):
        if name in ("snr", "size"):
            ratios[name] = column(name)
        elif name.startswith("flux_") and (of_error := f"flux_err_{name[5:]}") in present:
            error = column(of_error)
            ratios[name] = column(name) / np.where(error > 0, error, np.nan)
    return {name: x[np.isfinite(x)] for name, x in ratios.items() if np.isfinite(x).any()}


def _lacks_rows(values: Array, quantiles: Any) -> bool:
    """Say whether some range of values has under a third of the rows that it had."""
    if np.shape(quantiles) != (len(_QUANTILES),):  # as in catalogues that were stacked
        return False
    counts = np.bincount(np.searchsorted(quantiles, values), minlength=len(_QUANTILES) + 1)
    expected = np.diff([0, *_QUANTILES, 1]) * len(values)
    distinct = np.diff([-np.inf, *quantiles, np.inf]) > 0
    return bool(distinct.all() and (counts < expected / 3 - 2 * np.sqrt(expected)).any())


class Condition:
    """A parsed condition. It is never run as code.

    It may hold column names, numbers, quoted text, + − * / **, comparisons, and, or, not,
    brackets, abs, sqrt and log10. A row with a masked value in a named column does not pass.
    Numbers that agree to their column's precision are equal.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        if not isinstance(text, str):
            raise ValueError(f"where must be text such as 'snr > 10', not a {type(text).__name__}")
        if len(text) > MAX_LENGTH:
            raise ValueError(f"a condition may have {MAX_LENGTH} characters, not {len(text)}")
        try:
            self._tree = ast.parse(text.strip(), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(
                f"cannot parse {text!r}; write it like 'snr_f > 4 and z < 1'"
            ) from None
        if not all(map(_is_allowed, ast.walk(self._tree))):
            raise ValueError(
                f"the condition {text!r} may hold only columns, numbers, quoted text, arithmetic, "
                "comparisons, and, or, not, abs, sqrt and log10"
            )

    @property
    def names(self) -> list[str]:
        """The columns that it names."""
        return [node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name)]

    def applied(self, table: Table, keeps_rows: bool = False) -> Table:
        """Return the rows that pass, or all with the others flagged. Angles count in degrees."""
        with suppress(ValueError):  # whatever needs positions will refuse them
            find_angles(table)
        warn_if_cut(table)
        table = with_missing_flagged(table)[0] if "flags" in self.names else table
        passed = self(table)
        table = with_flag(table, ~passed, Flag.UNSELECTED)[0] if keeps_rows else table[passed]
        table.meta[CONDITION] = self.text
        return table

    def __call__(self, catalog: Table) -> Array:
        """Return True for each row that passes."""
        masks: list[Array] = []
        warn_of_selection(catalog, self.names)
        try:
            with np.errstate(all="ignore"):
                passed = np.asarray(self._value(self._tree, catalog, masks))
        except (TypeError, OverflowError, RecursionError):
            raise ValueError(f"the condition {self.text!r} mixes text and numbers") from None
        if passed.dtype != bool or passed.ndim != 1:
            raise ValueError(f"the condition {self.text!r} must compare a column with something")
        return passed & ~np.any(masks, axis=0)

    def _value(self, node: Any, catalog: Table, masks: list[Array]) -> Any:
        def value(child: ast.AST) -> Any:
            return self._value(child, catalog, masks)

        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                given = named_column(catalog, node.id)
                masks.append(np.ma.getmaskarray(given))
                column = np.asarray(given)
                return np.char.decode(column) if column.dtype.kind == "S" else column
            case ast.Call():
                return _FUNCTIONS[ast.unparse(node.func)](value(node.args[0]))
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](value(node.operand))
            case ast.BinOp():
                return _OPERATORS[type(node.op)](value(node.left), value(node.right))
            case ast.BoolOp():
                return reduce(_OPERATORS[type(node.op)], map(value, node.values))
        sides = [np.asarray(value(side)) for side in (node.left, *node.comparators)]
        if len({side.dtype.kind in "UO" for side in sides}) > 1:
            raise TypeError
        return reduce(np.logical_and, map(_compared, node.ops, sides, sides[1:]))


def _compared(how: ast.cmpop, left: Array, right: Array) -> Array:
    return _OPERATORS[type(how)](snapped(left, right), right)


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in _FUNCTIONS and len(node.args) == 1
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float | str)
    return isinstance(node, _NODES)


def refuse_detected(catalog: Table) -> None:
    """Refuse the stamps of detected sources."""
    if DETECTED in catalog.colnames and np.any(np.asarray(catalog[DETECTED]) == 1):
        raise ValueError(
            "these are stamps of detected sources. Shear changes which sources are detected, so "
            f"their shear is too small by several per cent. {_USE_SCENE}"
        )


class Losses(NamedTuple):
    """The rows of a catalogue of estimators that have no flag, or only one that follows shape."""

    unflagged: int = 0
    overflowing: int = 0
    blended: int = 0

    @classmethod
    def of(cls, catalog: Table) -> "Losses":
        """Count those of one chunk."""
        names = catalog.colnames
        if "flags" not in names or holds_shapes(names):
            return cls()
        flags = filled(raw_columns(catalog, ["flags"])["flags"])
        kinds = 0, Flag.TRUNCATED.value, Flag.BLENDED.value
        return cls(*(int(np.count_nonzero(flags == kind)) for kind in kinds))

    @classmethod
    def total(cls, chunks: Iterable["Losses"]) -> "Losses":
        """Add up chunks."""
        return cls(*map(sum, zip(*chunks, strict=True)))

    def _exceeds(self, count: int, share: float) -> bool:
        return count >= _LEAST_LOST and count > share * (count + self.unflagged)

    @property
    def keeps_overflowing(self) -> bool:
        """Whether leaving those rows out would bias the shear more than keeping them does."""
        return self._exceeds(self.overflowing, _FEW)

    def overflow_problem(self) -> str:
        """Say what is wrong if too many sources overflow; nothing, if they do not."""
        if not self._exceeds(self.overflowing, _MANY):
            return ""
        return (
            f"{self.overflowing} of {self.overflowing + self.unflagged} sources overflow their "
            "stamps, which biases the shear whether or not they are kept. Cut larger stamps"
        )

    def check(self, is_named: bool) -> None:
        """Refuse rows that no method can measure. With a method that is named, only warn."""
        problem = self.overflow_problem()
        if problem:
            if not is_named:
                raise ValueError(f"{problem}, or name a method (--method) to use them anyway")
            warn(problem)
        if self._exceeds(self.blended, _MOST_BLENDED) and not is_named:
            raise ValueError(
                f"{self.blended} of {self.blended + self.unflagged} sources touch a neighbour. "
                f"Shear changes which do, so the shear of the others is biased. {_USE_SCENE}"
            )


def with_overflowing(catalog: Table) -> Table:
    """Return a catalogue in which the rows that only overflow their stamps are usable."""
    if not Losses.of(catalog).overflowing:
        return catalog
    table = as_table(catalog)
    flags = table["flags"].copy()
    flags[flags == Flag.TRUNCATED.value] = 0
    table["flags"] = flags
    return table
