"""Tomographic bins, from edges in redshift or from a column that names them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pdfsym._base.checks import Array, Floats, rising_edges
from pdfsym.catalogs.edges import bin_indices
from pdfsym.catalogs.labels import absent, label_codes
from pdfsym.catalogs.rows import Rows, named_column
from pdfsym.statistics.redshift import MOST_Z

if TYPE_CHECKING:
    from .inputs import SkyRows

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
        if not isinstance(bin_column, str | None):
            raise ValueError(
                f"bin_column must be the name of a column, not a {type(bin_column).__name__}"
            )
        if z_edges is not None and bin_column is not None:
            raise ValueError("give either z_edges or bin_column, not both")
        return cls(None if z_edges is None else rising_edges("z_edges", z_edges), bin_column)

    def found_in(self, *catalogs: "SkyRows") -> "Tomography":
        """Return the bins that catalogues have, with their survey's rule for edges."""
        if self.column is None:
            return replace(self, upper=all(own.chunks.settings.upper_edges for own in catalogs))
        labels = {code: x for own in catalogs for chunk in own.bins for code, x in chunk.items()}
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
