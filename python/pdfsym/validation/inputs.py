"""What a report reads of a catalogue, beyond what any statistic on the sky does."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Floats, filled
from pdfsym.catalogs.columns import ESTIMATORS, SHAPES, holds_shapes, is_scene, put_column
from pdfsym.catalogs.copies import copy_numbers, holds_copies
from pdfsym.catalogs.flags import Flag
from pdfsym.catalogs.labels import scrambled
from pdfsym.catalogs.rows import (
    Rows,
    as_table,
    axes_of,
    column_names,
    flag_counts,
    optional_columns,
    raw_columns,
    settings_of,
    spelled,
)
from pdfsym.catalogs.values import failed
from pdfsym.files.access import split_member
from pdfsym.files.star_tables import BESIDE
from pdfsym.statistics.sky.inputs import Needs

PROPERTIES = {
    "psf_e1": ("psf_e1", "psf_g1"),
    "psf_e2": ("psf_e2", "psf_g2"),
    "psf_T": ("psf_T", "psf_size", "psf_fwhm"),
    "snr": ("snr", "snr_f", "s2n", "gauss_s2n", "gauss_snr", "model_SNratio"),
    "size": ("size", "T", "gauss_T", "autocal_scalelength_pixels"),
    "x": ("x", "Xpos"),
    "y": ("y", "Ypos"),
}
"""What the shear is tested against, with the columns that may hold each. The rows get them under
these names, after a space.
"""
SKY, PIXELS, NOWHERE = "sky", "pixels", "nowhere"
FOREIGN = "FOREIGN"
_SET_ON_READING = (Flag.MISSING, Flag.WILD, Flag.UNSELECTED)
_PLACED, _FILE = "placed", "file"


def on_flat_sky(catalog: Any, pixel_scale: float) -> Any:
    """Lay a catalogue in the axes of its pixels on the equator, with x to the west."""
    names = set(column_names(catalog))
    if (axes_of(catalog) == "sky" and names & {"ra", "dec"}) or not names >= {"x", "y"}:
        return catalog
    x, y = map(filled, raw_columns(catalog, "xy").values())
    return _placed(catalog, PIXELS, -x * pixel_scale / 3600, y * pixel_scale / 3600)


def _placed(catalog: Any, how: str, ra: Any, dec: Any) -> Table:
    table = as_table(catalog)
    put_column(table, "ra", ra)
    put_column(table, "dec", dec)
    table.meta |= {"frame": "sky", _PLACED: how}
    return table


def placing(catalog: Any) -> str:
    """Say where a table's ra and dec are from: SKY, PIXELS, or NOWHERE for random ones."""
    return str(settings_of(catalog).get(_PLACED, SKY))


@dataclass(frozen=True)
class Contents:
    """What one or more parts of a catalogue hold."""

    rows: int
    """Not counting the sheared copies."""
    flags: Counter[str]
    masks: Counter[str]
    """The rows that stand for a masked star, galaxy or defect, by their flags."""
    masked_shares: tuple[float, ...]
    frames: frozenset[str]
    placings: frozenset[str]
    columns: dict[str, str]
    """The name of each of PROPERTIES that is there."""
    residuals: tuple[str, ...]
    """The files of the PSF's residuals that were written beside it."""
    warnings: tuple[str, ...]
    """Those of its measurement."""
    is_scene: bool

    @classmethod
    def of(cls, catalog: Any) -> "Contents":
        """Look at one part."""
        names, meta = column_names(catalog), settings_of(catalog)
        own = (
            copy_numbers(catalog) == 0 if holds_copies(names) else np.ones(len(catalog["ra"]), bool)
        )
        everything = Rows({"ra": own}, np.ones(len(own), bool))
        found = optional_columns(catalog, everything, "flags", "mask_radius")
        flags, radius = (
            np.nan_to_num(found.get(k, 0 * own))[own] for k in ("flags", "mask_radius")
        )
        label = next((name for name in ("input", "exposure") if name in names), None)
        frames = (
            np.unique(np.asarray(catalog[label])).tolist()
            if label
            else [meta.get(_FILE) or np.nansum(catalog["ra"])]
        )
        # Another code's catalogue may share the columns that a scene is otherwise known by.
        of_scene = is_scene(names) and ("mask_radius" in names or "snr_min" in meta)
        share, beside = meta.get("masked_share"), meta.get(BESIDE)
        return cls(
            int(own.sum()),
            _flag_counts(flags, of_scene or not holds_shapes(names)),
            Counter(flag_counts(flags[radius > 0])),
            (float(share),) if isinstance(share, int | float) else (),
            frozenset(f"{meta.get(_FILE)} {frame}" for frame in frames),
            frozenset([placing(catalog)]),
            _property_columns(catalog),
            (str(Path(meta[_FILE]).parent / str(beside)),) if beside and meta.get(_FILE) else (),
            tuple(map(str, said)) if isinstance(said := meta.get("warnings"), list) else (),
            of_scene,
        )

    def __add__(self, other: "Contents") -> "Contents":
        return Contents(
            self.rows + other.rows,
            self.flags + other.flags,
            self.masks + other.masks,
            self.masked_shares + other.masked_shares,
            self.frames | other.frames,
            self.placings | other.placings,
            {key: name for key, name in self.columns.items() if key in other.columns},
            tuple(dict.fromkeys(self.residuals + other.residuals)),
            tuple(dict.fromkeys(self.warnings + other.warnings)),
            self.is_scene and other.is_scene,
        )


@dataclass(frozen=True)
class ReportNeeds(Needs):
    """Any catalogue is given positions, so that it can be cut into patches."""

    pixel_scale: float = 1

    def load(self, wanted: Sequence[str], source: Any) -> Any:
        table = as_table(on_flat_sky(super().load(wanted, source), self.pixel_scale))
        if axes_of(table) != "sky" or not {"ra", "dec"} & set(table.colnames):
            name = (SHAPES if holds_shapes(table.colnames) else ESTIMATORS)[0]
            words = scrambled(filled(raw_columns(table, [name])[name]).view(np.int64))
            table = _placed(table, NOWHERE, *(words.view(np.int32).reshape(-1, 2).T / 2**32))
        file = getattr(source, "filename", source)
        is_file = isinstance(file, str | os.PathLike)
        table.meta[_FILE] = str(split_member(file)[0]) if is_file else None
        return table

    def describe(self, catalog: Any, rows: Rows) -> Contents:
        return Contents.of(catalog)

    def add_to(self, rows: Rows, catalog: Any, what: str) -> Rows:
        rows, more = super().add_to(rows, catalog, what), {}
        for key, name in _property_columns(catalog).items():
            values = optional_columns(catalog, rows, name)[name]
            more[f" {key}"] = np.where(failed(values), np.nan, values).astype(np.float32)
        return replace(rows, columns=rows.columns | more)


def _flag_counts(flags: Floats, are_ours: bool) -> Counter[str]:
    """The bits of another code's flags have their own meanings, and count as FOREIGN."""
    named = np.ones(len(flags), bool) if are_ours else np.isin(flags, _SET_ON_READING)
    return +Counter({**flag_counts(flags[named]), FOREIGN: int(np.count_nonzero(flags[~named]))})


def _property_columns(catalog: Any) -> dict[str, str]:
    names = column_names(catalog)

    def holds_numbers(name: str) -> bool:
        return name in names and catalog[name].dtype.kind in "fiu" and catalog[name].ndim == 1

    found = {
        key: next(filter(holds_numbers, (spelled(catalog, name) for name in options)), None)
        for key, options in PROPERTIES.items()
    }
    return {key: name for key, name in found.items() if name}
