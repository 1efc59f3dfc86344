"""Catalogues as the search for pairs takes them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..catalog import Rows, frame_of, named_column
from ..checks import Array, Floats, warn
from ..columns import ESTIMATORS
from ..methods import Method
from ..pilots import pilot_rows
from ..rotation import rotated
from ..sphere import coordinates, directions, local_axes, turn_to, unit_vectors
from ..symmetrization import Pilot


@dataclass(frozen=True, eq=False)
class Field:
    """Points on the sky. The last axis of each array runs over them."""

    xyz: Floats
    values: Array
    """Float32: the local axes (west x, y; north x, y, z), then the estimators scaled to about 1."""
    keys: Array
    """Two random words each: for the pseudo-shears, and for subsampling."""
    patch: Array
    labels: Array
    """Points that share one of these make no pair."""
    geometry: Floats | None = None
    """For physical radii, as the core's Geometry."""

    @classmethod
    def at(cls, ra: Floats, dec: Floats, rng: np.random.Generator, rows: Any = None) -> "Field":
        """Place points in one patch, with the estimators of `rows` if they have any."""
        values = np.zeros((10, ra.size), np.float32)
        west, north = local_axes(ra, dec)
        values[:2], values[2:5] = west[:2], north
        if rows is not None:
            scale = np.abs(rows["N"]).mean() or 1.0
            for row, name in zip(values[5:], ESTIMATORS, strict=True):
                row[:] = rows[name] / scale
        keys = rng.integers(1 << 32, size=(2, ra.size), dtype=np.uint32)
        none = np.zeros((0, ra.size), np.int32)
        return cls(unit_vectors(ra, dec), values, keys, np.zeros(ra.size, np.int32), none)

    def __len__(self) -> int:
        return self.patch.size

    @property
    def estimators(self) -> Array:
        """G1 G2 N U V."""
        return self.values[5:]

    def take(self, rows: Array) -> "Field":
        """Return some of the points."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: x[..., rows] for name, x in arrays.items() if x is not None})

    def pilot(self, bins: int) -> Pilot:
        """Examine a subsample. Any component has the PDF of the first, as sources are isotropic."""
        G1, _, N, U, _ = self.estimators[:, pilot_rows(len(self), 1 << 16)].astype(float)
        return Pilot.of(G1, N + U, bins)

    def scatter(self) -> float:
        """Return the rms of one component of G."""
        return float(np.sqrt(np.mean(np.square(self.estimators[:2], dtype=float))))

    def in_cells(self, size: float, rng: np.random.Generator) -> "Field":
        """Average the estimators within cubes of this side in radians, and within patches."""
        corner = np.floor(self.xyz / size).astype(np.int64)
        order = np.lexsort((*corner, self.patch))
        fresh = np.append(True, np.diff(np.vstack([corner, self.patch])[:, order]).any(axis=0))
        cell = np.empty(len(self), int)
        cell[order] = np.cumsum(fresh) - 1
        ra, dec = directions(np.array([np.bincount(cell, axis) for axis in self.xyz]))
        own = dict(zip(ESTIMATORS, self.estimators.astype(float), strict=True))
        turned = rotated(own, turn_to(*directions(self.xyz), ra[cell], dec[cell]))
        means = {name: np.bincount(cell, x) / np.bincount(cell) for name, x in turned.items()}
        return replace(Field.at(ra, dec, rng, means), patch=self.patch[order[fresh]])


def sky_rows(
    catalog: Any, method: Method, extra: tuple[str, ...] = ()
) -> tuple[Rows, Floats, Floats]:
    """Return the usable rows of a catalogue in the sky frame, and their ra and dec."""
    if frame_of(catalog) != "sky":
        raise ValueError(
            f"the catalogue is in the {frame_of(catalog)} frame, and this needs the sky frame: "
            "measure with a WCS or with jacobian="
        )
    rows = method.estimators(catalog, extra)
    return rows, *coordinates(catalog, "the catalogue", rows.used)


def source_field(
    catalog: Any, method: Method, rng: np.random.Generator, extra: tuple[str, ...] = ()
) -> tuple[Field, Rows]:
    """Return a catalogue's usable rows as a field."""
    rows, ra, dec = sky_rows(catalog, method, extra)
    if getattr(catalog, "meta", {}).get("field_distortion") == "included":
        warn("the estimators include the field distortion: call remove_field_distortion first")
    field = Field.at(ra, dec, rng, rows)
    if method.name == "pdf":
        null, values = field.pilot(2).binning, field.estimators
        stars = (np.abs(values[:2]) <= null.null_g).all(axis=0) & (np.abs(values[2]) <= null.null_b)
        values[:, stars] = 0
    return field, Rows({name: rows[name] for name in extra} or {"N": rows["N"]}, rows.used)


def shared_codes(
    name: str, catalogs: Sequence[Any], used: Sequence[Array]
) -> tuple[list[Array], int]:
    """Number the distinct values of a column across catalogues, and count them."""
    columns = []
    for catalog, rows in zip(catalogs, used, strict=True):
        values = np.asarray(named_column(catalog, name))[rows]
        if np.ma.getmaskarray(catalog[name])[rows].any() or (values != values).any():
            raise ValueError(f"column {name} has missing values")
        columns.append(np.char.decode(values) if values.dtype.kind == "S" else values)
    distinct, codes = np.unique(np.concatenate(columns), return_inverse=True)
    return np.split(codes.astype(np.int32), np.cumsum([len(c) for c in columns])[:-1]), len(
        distinct
    )


def with_labels(
    fields: Sequence[Field],
    exclude: str | Sequence[str],
    catalogs: Sequence[Any],
    used: Sequence[Array],
) -> list[Field]:
    """Give each field the codes of the columns whose shared values leave a pair out."""
    names = [exclude] if isinstance(exclude, str) else list(exclude)
    if not names:
        return list(fields)
    codes = zip(*(shared_codes(name, catalogs, used)[0] for name in names), strict=True)
    return [replace(field, labels=np.array(own)) for field, own in zip(fields, codes, strict=True)]
