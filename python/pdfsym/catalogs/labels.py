"""Columns whose values name groups of rows, as integers that agree from file to file."""

import hashlib
from typing import Any

import numpy as np

from pdfsym._base.checks import Array

from .rows import named_column

TRUE_WORDS, FALSE_WORDS = ("true", "t", "yes", "1", "1.0"), ("false", "f", "no", "0", "0.0")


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
    true, false = (np.isin(words, own) & ~absent(column) for own in (TRUE_WORDS, FALSE_WORDS))
    if (neither := ~(true | false | absent(column))).any():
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
