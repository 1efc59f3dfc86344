"""What catalogues must have in common to be parts of one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from astropy.table import Table

from .columns import holds_shapes
from .copies import holds_copies
from .rows import axes_of, field_distortion, one_axes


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
    one_axes(kind.axes for kind in each)
    if len({kind.distortion for kind in each}) > 1:
        raise ValueError("some catalogues include the field distortion, and others do not")
    all_hold_shapes(kind.holds_shapes for kind in each)
    if len({kind.holds_copies for kind in each}) > 1:
        raise ValueError("a catalogue with sheared copies cannot be mixed with one without")
    return each.pop()


def all_hold_shapes(each: Iterable[bool]) -> bool:
    """Say whether catalogues hold e1 e2 R, given that of each. Refuse a mixture."""
    if len(distinct := set(each)) > 1:
        raise ValueError("a catalogue of e1 e2 R cannot be mixed with one of estimators")
    return True in distinct
