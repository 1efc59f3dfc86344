"""Tomographic bins, from edges in redshift or from a column that names them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.catalogs.labels import absent, label_codes
from pdfsym.catalogs.rows import Rows, named_column
from pdfsym.statistics.groups import bin_indices

BIN = " bin"
"""Added to the rows: the code of each one's label."""
MOST_BINS = 32
_NO_BIN = -1


def bin_codes(catalog: Any, name: str, rows: Array) -> Array:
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


def bin_labels(catalog: Any, name: str, rows: Rows) -> dict[int, int | str]:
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
    labels: tuple[int | str, ...] = ()
    codes: tuple[int, ...] = ()

    @classmethod
    def of_labels(cls, name: str, found: Iterable[dict[int, int | str]]) -> "Tomography":
        """Take what `bin_labels` gave for each chunk."""
        labels = {code: label for own in found for code, label in own.items()}
        if not labels:
            raise ValueError(f"no usable row has a bin in column {name}")
        _check_count(len(labels))
        codes = sorted(labels, key=lambda code: (isinstance(labels[code], str), labels[code]))
        return cls(None, tuple(labels[code] for code in codes), tuple(codes))

    def __len__(self) -> int:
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
            return bin_indices(rows["z"], self.edges)[1]
        places = np.full(len(rows), -1 if self.codes else 0)
        for place, code in enumerate(self.codes):
            places[rows[BIN] == code] = place
        return places


WHOLE = Tomography()


def _check_count(bins: int) -> None:
    if bins > MOST_BINS:
        raise ValueError(f"bin_column has {bins} or more values, and the limit is {MOST_BINS} bins")
