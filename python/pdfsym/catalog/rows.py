"""A catalogue's usable rows, as arrays: their shapes, labels, bins and influence."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats, filled, in_unit, integer, rising_edges, warn
from pdfsym._base.columns import (
    ESTIMATORS,
    as_table,
    column_names,
    free_name,
    named_column,
    raw_columns,
)

from .flags import Flag

TRUE_WORDS, FALSE_WORDS = ("true", "t", "yes", "1", "1.0"), ("false", "f", "no", "0", "0.0")
MAX_GROUPS = 1 << 22
ROUNDING = 2 * float(np.finfo(np.float32).eps)
"""Values this near, for their size, are equal: a column may have been in single precision."""
_MOST_OF_WIDTH = 1e-3
FAILED = -999

# What pipelines write where a measurement failed, with either sign. A value past the last is one.
_CODES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 1e20])
CALIBRATION = "calibration"
"""In meta: how the shapes of another code's catalogue were brought to shear."""

AS_CALIBRATED = "e1 e2 are taken as calibrated (R = 1)"
# The number of largest terms that are kept.
TOP = 10
# They rule if they hold this share of the variance, in a sample of at least so many rows.
_MOST_SHARE, _LEAST_RULED = 0.5, 30
# They must also stand this far over a typical row, or the sample is only small.
_OUTSTANDING = 10.0
# A row this far over a typical one rules any bin or cell that it falls in.
_WILD = 300.0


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

    def __getitem__(self, name: str) -> Array:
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
        unsheared = sum(column.nbytes for column in self.columns.values())
        return unsheared + (0 if self.sheared is None else self.sheared.nbytes)


def failed(column: Array, any_size: bool = False) -> Array:
    """Return True for values that are masked, not finite, or a failure code.

    Estimators have `any_size`, so that only the usual negative codes can be told from them.
    """
    values = np.ma.getdata(column)
    missing = np.ma.getmaskarray(column)
    if not len(values) or (-_CODES[0] < values.min() and values.max() < _CODES[0]):
        return missing
    missing = missing | ~np.isfinite(values)
    if any_size:
        return missing | (values == -99) | (values == FAILED) | (values == -9999)
    large = np.flatnonzero(np.abs(values) >= _CODES[0])
    sizes = np.abs(values[large]).clip(max=_CODES[-1]).astype(np.float32)
    missing[large] |= np.isin(sizes, _CODES.astype(np.float32))
    return missing


def with_flag(catalog: Any, rows: Array, flag: Flag) -> tuple[Any, int]:
    """Flag those of some rows that have no flag yet. Return the catalogue, and their number."""
    if not rows.any():
        return catalog, 0
    flags = np.zeros(len(rows))
    if "flags" in column_names(catalog):
        flags = filled(raw_columns(catalog, ["flags"])["flags"])
    rows = rows & ((flags == 0) | np.isnan(flags))
    if not rows.any():
        return catalog, 0
    table, others = as_table(catalog), np.nan_to_num(np.ceil(np.abs(flags)), nan=Flag.MISSING)
    table["flags"] = np.where(rows, flag.value, others).astype(np.int64)
    return table, int(np.count_nonzero(rows))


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
    broken = before - np.count_nonzero(keep)
    if broken:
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
    columns = {}
    for name in set(names) & set(column_names(catalog)):
        if name in rows.columns:
            columns[name] = rows[name]
        elif np.asarray(column := catalog[name]).dtype.kind in "fiu" and np.ndim(column) == 1:
            try:
                column = in_unit(name, column, "deg") if name in ("ra", "dec") else column
            except ValueError:
                continue
            values = raw_columns({name: column}, [name])[name]
            columns[name] = filled(values[rows.places])
    return columns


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


@dataclass(frozen=True)
class Shapes:
    """Each galaxy's e = e1 + i e2, to which a shear g adds g R + g* W."""

    e1: Floats
    e2: Floats
    R: Floats
    W: tuple[Floats, Floats] | None = None
    """U and V of the estimators. It averages to zero, so only a symmetrisation needs it."""
    flux: Floats | None = None
    """If the shapes go as its square, so that a mean of a few should be normalised."""

    @classmethod
    def of_estimators(cls, columns: Mapping[str, Array]) -> Self:
        """Take G1 G2 N U V, and flux if it is among the columns."""
        G1, G2, N, U, V = (filled(columns[name]) for name in ESTIMATORS)
        return cls(G1, G2, N, (U, V), filled(columns["flux"]) if "flux" in columns else None)

    def columns(self) -> list[Floats]:
        """Return e1, e2, R, and U and V if there are any."""
        return [self.e1, self.e2, self.R, *(self.W or ())]

    def __len__(self) -> int:
        return len(self.R)

    def take(self, rows: slice | Array) -> "Shapes":
        """Return some of the galaxies."""
        W = self.W and (self.W[0][rows], self.W[1][rows])
        flux = None if self.flux is None else self.flux[rows]
        return Shapes(self.e1[rows], self.e2[rows], self.R[rows], W, flux)

    def components(self) -> list[tuple[Floats, Floats]]:
        """Return e1 with its response to g1, and e2 with its response to g2."""
        along = self.W[0] if self.W else 0
        return [(self.e1, self.R + along), (self.e2, self.R - along)]

    def influence(self) -> Floats:
        """Return how far each galaxy can move Σe / ΣR. R counts as under a shear of ¼."""
        terms = np.array([self.e1, self.e2, self.R / 4], float)
        scale = max(terms.max(initial=0), -terms.min(initial=0)) or 1  # or squares may overflow
        terms /= scale
        return scale * np.sqrt(np.einsum("ij,ij->j", terms, terms))

    def turned(self, angle: Floats) -> "Shapes":
        """Return the shapes in axes turned by an angle: e → e e^(−2iφ) and W → W e^(−4iφ)."""
        cos2, sin2 = np.cos(2 * angle), np.sin(2 * angle)
        e1, e2 = _turned(self.e1, self.e2, cos2, sin2)
        W = self.W and _turned(*self.W, cos2 * cos2 - sin2 * sin2, 2 * cos2 * sin2)
        return replace(self, e1=e1, e2=e2, W=W)

    def unlensed(self, g: complex | Array) -> "Shapes":
        """Take off one complex shear, or one for each galaxy."""
        e = self.e1 + 1j * self.e2 - g * self.R
        if self.W:
            e -= np.conj(g) * (self.W[0] + 1j * self.W[1])
        return replace(self, e1=e.real, e2=e.imag)

    def weighted(self, weights: Floats | float) -> "Shapes":
        """Return what each galaxy adds to a weighted average."""
        e1, e2, R, *W = (x * weights for x in self.columns())
        return Shapes(e1, e2, R, (W[0], W[1]) if W else None)

    def normalized(self) -> "Shapes":
        """Divide by flux², if there is a flux. A galaxy without flux becomes zero."""
        if self.flux is None:
            return self
        inverse = np.divide(1, self.flux, out=np.zeros_like(self.flux), where=abs(self.flux) > 0)
        e1, e2, R, *W = (x * inverse * inverse for x in self.columns())
        return Shapes(e1, e2, R, (W[0], W[1]) if W else None)


def _turned(real: Floats, imag: Floats, cosine: Floats, sine: Floats) -> tuple[Floats, Floats]:
    return real * cosine + imag * sine, imag * cosine - real * sine


def label_codes(catalog: Any, name: str, rows: Array) -> Array:
    """Return 64 bits for each of some rows. The labels 7, 7.0 and "7" are one."""
    column = named_column(catalog, name)
    values = np.asarray(column)[rows]
    if values.ndim != 1:
        raise ValueError(f"column {name} must hold one value for each row")
    if absent(column)[rows].any():
        raise ValueError(f"column {name} has missing values")
    if values.dtype.kind in "iub":
        return values.astype(np.int64)
    if values.dtype.kind == "f":
        whole = (values == np.round(values)) & (np.abs(values) < 2.0**62)
        bits = values.astype(np.float64).view(np.int64)
        return np.where(whole, np.where(whole, values, 0).astype(np.int64), bits)
    distinct, index = np.unique(
        values.astype(str) if values.dtype == object else values, return_inverse=True
    )
    return _text_codes(distinct)[index]


def absent(column: Any) -> Array:
    """Return True for the values that are masked, None or NaN."""
    values = np.asarray(column)
    if values.dtype == object:
        missing = np.array(
            [value is None or str(value) in ("nan", "<NA>") for value in values], bool
        )
    else:
        missing = values != values
    return np.ma.getmaskarray(column) | missing


def truth_values(catalog: Any, name: str) -> Array:
    """Read a column of true and false, as numbers or as words. A missing value is false."""
    column = named_column(catalog, name)
    words = np.char.lower(np.char.strip(np.asarray(column).astype(str)))
    true, false = (
        np.isin(words, spellings) & ~absent(column) for spellings in (TRUE_WORDS, FALSE_WORDS)
    )
    neither = ~(true | false | absent(column))
    if neither.any():
        raise ValueError(
            f"column {name} must hold true and false, or 1 and 0, but row {neither.argmax() + 1} "
            f"is {str(words[neither.argmax()])[:40]!r}"
        )
    return true


def scrambled(*codes: Array) -> Array:
    """Mix columns of integers into one whose bits look random (SplitMix64's finaliser)."""
    state = np.zeros(len(codes[0]), np.uint64)
    for code in codes:
        state += code.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
    return state.view(np.int64)


def row_ids(count: int, name: str | None, *columns: Array) -> Array:
    """Return 63 random bits for each row of a table, which its name and some columns decide."""
    digest = hashlib.blake2b(ascii(name).encode(), digest_size=8)
    for column in columns:
        digest.update(np.ascontiguousarray(column).data)
    key = np.frombuffer(digest.digest(), np.int64)
    return scrambled(key.repeat(count), np.arange(count)) & np.iinfo(np.int64).max


def are_row_ids(catalog: Any, name: str) -> bool:
    """Say whether a column is a scene's own `id`, which differs between a galaxy's exposures."""
    values = np.asarray(named_column(catalog, name))
    if name not in ("id", "peak_id") or values.dtype.kind not in "iuf" or not len(values):
        return False
    return bool(np.ptp(values) > 2.0**62)


def _text_codes(values: Array) -> Array:
    codes = np.zeros(len(values), np.int64)
    if not len(values):
        return codes
    text = np.char.strip(values if values.dtype.kind == "S" else np.char.encode(values.astype(str)))
    width = -(-text.itemsize // 8) * 8
    for word in text.astype(f"S{width}").view("<i8").reshape(len(text), -1).T:
        codes = np.where(word != 0, scrambled(codes, word), codes)
    length = np.char.str_len(text)
    numbers = (
        np.char.isdigit(text) & (length < 19) & ((length == 1) | ~np.char.startswith(text, b"0"))
    )
    codes[numbers] = text[numbers].astype(np.int64)
    return codes


def bin_indices(values: Floats, edges: Any, upper: bool = False) -> tuple[Floats, Array]:
    """Return the edges and each value's bin, or −1 outside them.

    A value on an edge is in the bin above it, and the last bin holds both its edges. With `upper`,
    it is in the bin below. A number of bins gives them equal counts.
    """
    is_count = np.ndim(edges) == 0
    if is_count:
        shares = np.linspace(0, 1, integer("edges", edges, 1, MAX_GROUPS) + 1)
        edges = np.unique(np.quantile(values, shares))
    limits = rising_edges("edges", edges, most_bins=MAX_GROUPS)
    widths = np.diff(limits)
    nearest = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    slack = np.minimum(ROUNDING * np.maximum(np.abs(limits), nearest), _MOST_OF_WIDTH * nearest)
    slack *= not is_count
    moved = limits + slack if upper else limits - slack
    moved[-1] = np.nextafter(limits[-1] + slack[-1], np.inf)
    index = np.searchsorted(moved, values, "right") - 1
    return limits, np.where(index < limits.size - 1, index, -1)


def snapped(values: Array, to: Array) -> Array:
    """Return values with those that equal others, to the precision of either, made the same."""
    kinds = [np.finfo(x.dtype).eps for x in (values, to) if x.dtype.kind == "f" and x.ndim]
    if not kinds:
        return values
    return np.where(np.abs(values - to) <= 2 * float(max(kinds)) * np.abs(values), to, values)


@dataclass(frozen=True)
class Influence:
    """The rows that add most to a sample's variance, and sums over the rest."""

    rows: tuple[int, ...]
    """Their numbers, from the largest term down."""
    terms: Floats
    """The square roots of what they add."""
    rest: float
    """The square root of what the other rows add."""
    typical: float
    """The other rows' rms term, weighted by what each adds, so that empty rows do not count."""
    size: int
    labels: tuple[str, ...] = ()
    """How to tell a user of those rows."""

    @classmethod
    def of(cls, terms: Floats) -> "Influence":
        """Take each row's term, whose square adds to the variance."""
        scale = float(np.abs(terms).max(initial=0)) or 1.0
        squares = np.square(terms / scale)
        top = np.argpartition(-squares, TOP)[:TOP] if len(terms) > TOP else np.arange(len(terms))
        top = top[np.argsort(-squares[top], kind="stable")]
        squares[top] = 0
        rest = float(squares.sum())
        typical = float(squares @ squares) / (rest or 1)
        sums = scale * rest**0.5, scale * typical**0.5
        return cls(tuple(top.tolist()), np.abs(terms[top]), *sums, len(terms))

    @classmethod
    def join(cls, chunks: Sequence["Influence"]) -> "Influence":
        """Put together chunks whose rows have labels."""
        top = cls.of(np.concatenate([chunk.terms for chunk in chunks]))
        rests, typicals = np.array([(each.rest, each.typical) for each in (top, *chunks)]).T
        rest = float(np.hypot.reduce(rests))
        typical = float(np.hypot.reduce(typicals * (rests / (rest or 1))))
        rows = [row for chunk in chunks for row in chunk.rows]
        names = [label for chunk in chunks for label in chunk.labels]
        numbers, labels = tuple(rows[i] for i in top.rows), tuple(names[i] for i in top.rows)
        return cls(numbers, top.terms, rest, typical, sum(c.size for c in chunks), labels)

    def share(self, count: int = TOP) -> float:
        """Return the share of the variance that so many of the largest rows hold."""
        total = np.hypot.reduce([*self.terms, self.rest])
        return float(np.sum(np.square(self.terms[:count] / (total or 1))))

    def ruling(self, binned: bool = False) -> "Influence | None":
        """Return the rows that rule the whole sample or, if it is `binned`, any part of it."""
        if self.size < _LEAST_RULED:
            return None
        outstanding, wild = (
            int(np.count_nonzero(self.terms > factor**0.5 * self.typical))
            for factor in (_OUTSTANDING, _WILD)
        )
        count = outstanding if self.share(outstanding) > _MOST_SHARE else wild * binned
        if not count:
            return None
        rest = float(np.hypot.reduce([*self.terms[count:], self.rest]))
        kept = {name: getattr(self, name)[:count] for name in ("rows", "terms", "labels")}
        return replace(self, rest=rest, **kept)

    def advise(self, binned: bool = False) -> None:
        """Warn of any rows that rule, by their labels."""
        largest = self.ruling(binned)
        if largest is None:
            return
        whole = largest.share() > _MOST_SHARE
        warn(
            f"{'the result' if whole else 'any bin that they fall in'} rests on about "
            f"{len(largest.rows)} of the {self.size} rows, which hold {largest.share():.0%} of the "
            f"whole sample's variance: {', '.join(largest.labels)}. Look at their pixels, and flag "
            "any that are defects. If they are the estimators of bright galaxies, give "
            "normalize=True or method='pdf'"
        )
