"""What a statistic on the sky needs of a user's catalogue, read once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pdfsym._base.checks import Array, Floats, filled, warn
from pdfsym.catalogs.rows import axes_of, column_names, labels, raw_columns, unflagged
from pdfsym.catalogs.shapes import Shapes
from pdfsym.catalogs.sphere import coordinates
from pdfsym.fitting.methods import Method

MOST_Z = 20


@dataclass(frozen=True)
class Needs:
    """The columns that a statistic reads, beyond positions and shapes."""

    z: bool = False
    exclude: tuple[str, ...] = ()
    patches: int | str | None = None

    @classmethod
    def of(cls, z: bool, exclude: str | Sequence[str], patches: int | str | None) -> "Needs":
        """Take a user's arguments."""
        return cls(z, (exclude,) if isinstance(exclude, str) else tuple(exclude), patches)


@dataclass(frozen=True)
class SkyRows:
    """The usable rows of sources or lenses."""

    ra: Floats
    dec: Floats
    shapes: Shapes | None
    z: Floats | None
    labels: list[Array]
    """A column for each name in `exclude`."""
    patch: Array | None
    """The column that names patches, if the catalogue has it."""
    excluded: int


def read_sources(catalog: Any, method: Method, needs: Needs) -> SkyRows:
    """Read galaxies, whose shapes must be in the axes of the sky."""
    if axes_of(catalog) != "sky":
        raise ValueError(
            f"the catalogue is in the {axes_of(catalog)} frame, and this needs the sky frame: "
            "measure with a WCS or with jacobian="
        )
    if getattr(catalog, "meta", {}).get("field_distortion") == "included":
        warn("the estimators include the field distortion: call remove_field_distortion first")
    rows = method.select(catalog, ("z",) if needs.z else ())
    z = rows["z"] if needs.z else None
    return _read(catalog, "the catalogue", rows.used, needs, method.shapes(rows), z)


def read_lenses(catalog: Any, what: str, needs: Needs) -> SkyRows:
    """Read lenses, or random points like them."""
    keep, _ = unflagged(catalog, ["ra", "dec"], what)
    if not keep.any():
        raise ValueError(f"there are no usable {what}")
    z = filled(raw_columns(catalog, ["z"], what)["z"][keep]) if needs.z else None
    if z is not None and not ((z > 0) & (z < MOST_Z)).all():
        raise ValueError(
            f"z of the {what} must be above 0 and under {MOST_Z}, not {z.min()} to {z.max()}"
        )
    return _read(catalog, what, keep, needs, None, z)


def _read(
    catalog: Any, what: str, used: Array, needs: Needs, shapes: Shapes | None, z: Floats | None
) -> SkyRows:
    ra, dec = coordinates(catalog, what, used)
    shared = [labels(catalog, name, used) for name in needs.exclude]
    named = isinstance(needs.patches, str) and needs.patches in column_names(catalog)
    patch = labels(catalog, str(needs.patches), used) if named else None
    return SkyRows(ra, dec, shapes, z, shared, patch, used.size - ra.size)
