"""What a report reads of its catalogues, cut into the patches that all its tests share."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Floats, filled, warn
from pdfsym._base.columns import (
    ESTIMATORS,
    OF_SCENE,
    SHAPES,
    as_table,
    axes_of,
    holds_copies,
    holds_shapes,
    is_scene,
    put_column,
    raw_columns,
    spelled,
)
from pdfsym._base.tasks import stage
from pdfsym.catalog.catalog import Catalog, EmptySampleError, Part, parts_of
from pdfsym.catalog.copies import copy_numbers
from pdfsym.catalog.files import BESIDE
from pdfsym.catalog.flags import Flag
from pdfsym.catalog.rows import Rows, failed, flag_counts, optional_columns, scrambled
from pdfsym.fitting.ratio import responds
from pdfsym.io.inputs import split_member
from pdfsym.statistics.means import Means
from pdfsym.statistics.pairs.engine import Budget, PairEngine
from pdfsym.statistics.pairs.estimates import PatchChoice, Patches
from pdfsym.statistics.pairs.tiles import Input, Tiled
from pdfsym.statistics.psf_errors import FIELDS, StarRows
from pdfsym.statistics.sample import weighted_shapes
from pdfsym.statistics.sky_samples import (
    SkyLabels,
    SkyNeeds,
    SkyRows,
    Tomography,
    read_lenses,
    read_sources,
)
from pdfsym_options import AverageOptions, ReportOptions

from .footprint import Footprint

PROPERTIES = {
    "psf_e1": ("psf_e1", "psf_g1"),
    "psf_e2": ("psf_e2", "psf_g2"),
    "psf_T": ("psf_T", "psf_size", "psf_fwhm"),
    "snr": ("snr", "snr_f", "s2n", "gauss_s2n", "gauss_snr", "wmom_s2n", "model_SNratio"),
    "size": (
        "size",
        "T",
        "gauss_T",
        "wmom_T",
        "autocal_scalelength_pixels",
        "bias_corrected_scalelength_pixels",
        "i_hsmshaperegauss_resolution",
        "ishape_hsm_regauss_resolution",
    ),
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
USUAL_PIXEL = 0.2
LEAST_ROWS, LEAST_PATCHES = 200, 20
# By default there is a patch for so many galaxies' worth of weight, up to a limit.
_IN_PATCH, _MOST_PATCHES = 20, 100
# At this slop the tree puts 0.3% of E into B, which up to so many galaxies is under a tenth of its
# error. That share goes as the square of the slop.
_SLOP, _GALAXIES_AT_SLOP, _EXACT_PAIRS = 0.06, 1e7, 1e5
# A random point is drawn for so many galaxies, within these limits.
_FOR_EACH_RANDOM, _LEAST_RANDOMS, _MOST_RANDOMS = 20, 200, 100_000


def on_flat_sky(catalog: Table, pixel_scale: float) -> Table:
    """Lay a catalogue in the axes of its pixels on the equator, with x to the west."""
    names = set(catalog.colnames)
    if (axes_of(catalog) == "sky" and names & {"ra", "dec"}) or not names >= {"x", "y"}:
        return catalog
    x, y = map(filled, raw_columns(catalog, "xy").values())
    return _placed(catalog, PIXELS, -x * pixel_scale / 3600, y * pixel_scale / 3600)


def _placed(catalog: Table, how: str, ra: Any, dec: Any) -> Table:
    table = as_table(catalog)
    put_column(table, "ra", ra)
    put_column(table, "dec", dec)
    table.meta |= {"frame": "sky", _PLACED: how}
    return table


def placing(catalog: Table) -> str:
    """Say where a table's ra and dec are from: SKY, PIXELS, or NOWHERE for random ones."""
    return str(catalog.meta.get(_PLACED, SKY))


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
    def of(cls, catalog: Table) -> "Contents":
        """Look at one part."""
        names, meta = catalog.colnames, catalog.meta
        unsheared = (
            copy_numbers(catalog) == 0 if holds_copies(names) else np.ones(len(catalog["ra"]), bool)
        )
        everything = Rows({"ra": unsheared}, np.ones(len(unsheared), bool))
        columns = optional_columns(catalog, everything, "flags", "mask_radius")
        flags, radius = (
            np.nan_to_num(columns.get(k, 0 * unsheared))[unsheared]
            for k in ("flags", "mask_radius")
        )
        label = next((name for name in ("input", "exposure") if name in names), None)
        frames = (
            np.unique(np.asarray(catalog[label])).tolist()
            if label
            else [meta.get(_FILE) or np.nansum(catalog["ra"])]
        )
        # Another code's catalogue may share the columns that a scene is otherwise known by.
        of_scene = is_scene(names) and (OF_SCENE in names or "snr_min" in meta)
        share, beside = meta.get("masked_share"), meta.get(BESIDE)
        return cls(
            int(unsheared.sum()),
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
class ReportNeeds(SkyNeeds):
    """Any catalogue is given positions, so that it can be cut into patches."""

    pixel_scale: float = 1

    optional = ("input", "mask_radius", *(name for names in PROPERTIES.values() for name in names))

    def checked(self, table: Table, part: Part) -> Table:
        table = as_table(on_flat_sky(table, self.pixel_scale))
        if axes_of(table) != "sky" or not {"ra", "dec"} & set(table.colnames):
            name = (SHAPES if holds_shapes(table.colnames) else ESTIMATORS)[0]
            words = scrambled(filled(raw_columns(table, [name])[name]).view(np.int64))
            ra, dec = words.view(np.int32).reshape(-1, 2).T / 2**32
            table = _placed(table, NOWHERE, ra, dec)
        table.meta[_FILE] = part.file and str(split_member(part.file)[0])
        return super().checked(table, part)

    def describe(self, table: Table, rows: Rows) -> SkyLabels:
        return super().describe(table, rows)._replace(more=Contents.of(table))

    def add_to(self, rows: Rows, table: Table) -> Rows:
        rows, more = super().add_to(rows, table), {}
        for key, name in _property_columns(table).items():
            values = optional_columns(table, rows, name)[name]
            more[f" {key}"] = np.where(failed(values), np.nan, values).astype(np.float32)
        return replace(rows, columns=rows.columns | more)


def _flag_counts(flags: Floats, are_ours: bool) -> Counter[str]:
    """The bits of another code's flags have their own meanings, and count as FOREIGN."""
    named = np.ones(len(flags), bool) if are_ours else np.isin(flags, _SET_ON_READING)
    return +Counter({**flag_counts(flags[named]), FOREIGN: int(np.count_nonzero(flags[~named]))})


def _property_columns(catalog: Table) -> dict[str, str]:
    names = catalog.colnames

    def holds_numbers(name: str) -> bool:
        return name in names and catalog[name].dtype.kind in "fiu" and catalog[name].ndim == 1

    chosen = {
        key: next(filter(holds_numbers, (spelled(catalog, name) for name in options)), None)
        for key, options in PROPERTIES.items()
    }
    return {key: name for key, name in chosen.items() if name}


@dataclass(frozen=True)
class ReportSample:
    """The galaxies, and whatever else there is."""

    engine: PairEngine
    rows: SkyRows
    layers: Tomography
    contents: Contents
    worth: float
    """The number of galaxies of equal weight that would serve as well."""
    patches: Patches
    pixel_scale: float | None
    """In arcseconds, if the positions are from pixels."""
    footprint: Footprint | None
    """None if the galaxies have no positions."""
    residuals: StarRows | None
    inputs: dict[str, Input]
    """Some of: galaxies; bins, for the same in their tomographic bins; stars; randoms; p, q, w."""
    tiled: dict[str, Tiled]

    @classmethod
    def of(
        cls, engine: PairEngine, catalog: Catalog, fit: AverageOptions, given: ReportOptions
    ) -> "ReportSample":
        """Read everything."""
        scale = given.pixel_scale or USUAL_PIXEL
        layers = Tomography.of(given.z_edges, given.bin_column)
        needs = replace(ReportNeeds.of((), None, layers), pixel_scale=scale)
        with stage("read"):
            rows = read_sources(catalog, fit, needs)
        contents = reduce(add, (chunk.more for chunk in rows.labels))
        layers = layers.found_in(rows)
        placed = _placing(contents, given.pixel_scale)
        sampled = rows.subsample.take(layers(rows.subsample) >= 0)
        if len(sampled) < LEAST_ROWS:
            where = " in its tomographic bins" * layers.is_binned
            raise ValueError(
                f"a report needs {LEAST_ROWS} usable rows, and the catalogue has "
                f"{len(sampled)}{where}"
            )
        worth = _effective_count(rows, sampled)
        engine.budget = Budget(_EXACT_PAIRS, slop=_SLOP / max(worth / _GALAXIES_AT_SLOP, 1) ** 0.25)
        count = int(np.clip(worth // _IN_PATCH, LEAST_PATCHES, _MOST_PATCHES))
        choice = PatchChoice(given.patches or count)
        patches = Patches.of([replace(rows, subsample=sampled)], choice)
        means, flat = Means.of(rows, None, layers), _Placer(contents, scale)
        inputs = {"galaxies": Input(rows, replace(layers, joined=True), means)}
        if layers.is_binned:
            inputs["bins"] = Input(rows, layers, means)
        stars = _residuals(_beside(contents) if given.residuals is None else given.residuals, flat)
        footprint = None if placed == NOWHERE else Footprint.of(sampled["ra"], sampled["dec"])
        if footprint is not None and stars is not None:
            inputs |= dict(zip(FIELDS, stars.inputs(means is not None), strict=True))
            inputs["stars"] = Input(stars.every)
        if footprint is not None and given.randoms is None:
            count = int(
                np.clip(rows.chunks.size // _FOR_EACH_RANDOM, _LEAST_RANDOMS, _MOST_RANDOMS)
            )
            drawn = read_lenses(footprint.draw(count, engine.rng), SkyNeeds(what="randoms"))
            inputs["randoms"] = Input(drawn)
        if footprint is not None:
            for key, points in (("stars", given.stars), ("randoms", given.randoms)):
                inputs |= {} if points is None else {key: Input(flat.points(points, key))}
        with stage("sort"):
            centres = PatchChoice(centres=patches.guides.data)
            each = engine.samples(list(inputs.values()), centres, singly=False)
        tiled, pixel = dict(zip(inputs, each, strict=True)), scale if placed == PIXELS else None
        return cls(
            engine, rows, layers, contents, worth, patches, pixel, footprint, stars, inputs, tiled
        )


def _placing(contents: Contents, pixel_scale: float | None) -> str:
    """Say whether separations can be taken on the SKY, in PIXELS, or NOWHERE."""
    if len(contents.placings) > 1:
        raise ValueError("some of the catalogues have positions on the sky, and others do not")
    (placed,) = contents.placings
    if placed == SKY and pixel_scale is not None:
        raise ValueError("pixel_scale is for a catalogue in pixels, and this one has ra and dec")
    if placed == PIXELS and len(contents.frames) > 1:
        return NOWHERE
    if placed == PIXELS and pixel_scale is None:
        warn(
            f"the catalogue has no ra and dec, so it is taken as one frame of {USUAL_PIXEL}″ "
            "pixels. Areas and angles depend on that scale, so give the true one as pixel_scale "
            "(--pixel-scale)"
        )
    return placed


def _effective_count(rows: SkyRows, sampled: Rows) -> float:
    """Return the effective number of galaxies, from a subsample of those that are in some bin."""
    assert rows.method is not None
    R = weighted_shapes(rows.method.settled(sampled).averaged(sampled), sampled).R
    if not (responds(R) and R.sum() > 0):
        raise ValueError(
            "the catalogue does not respond to shear, so it has no shear to test: are its rows "
            "stars or noise, or do a few outweigh the rest?"
        )
    R = R / np.abs(R).max()
    return R.sum() ** 2 / (R @ R) * rows.chunks.size / len(rows.subsample)


def _residuals(given: Any, placer: "_Placer") -> StarRows | None:
    try:
        return None if given is None else StarRows.read(given, SkyNeeds(), placer)
    except EmptySampleError as error:
        warn(f"the PSF is not tested: {error}")
        return None


def _beside(contents: Contents) -> list[str] | None:
    for name in (name for name in contents.residuals if not Path(name).is_file()):
        warn(
            f"the PSF's residuals, {Path(name).name}, are no longer beside the catalogue, so the "
            "PSF is not tested. Give their file as residuals (--residuals)"
        )
    return [name for name in contents.residuals if Path(name).is_file()] or None


@dataclass(frozen=True)
class _Placer:
    """Gives stars and random points their positions in the way that the galaxies got theirs."""

    contents: Contents
    pixel_scale: float

    def __call__(self, table: Any) -> Any:
        table = on_flat_sky(table, self.pixel_scale)
        if NOWHERE not in self.contents.placings and placing(table) not in self.contents.placings:
            raise ValueError(
                "of the galaxies and the stars, one has shapes in the axes of the sky and the "
                "other in those of the pixels: measure both with the WCS"
            )
        return table

    def points(self, given: Any, what: str) -> SkyRows:
        if PIXELS not in self.contents.placings:
            return read_lenses(given, SkyNeeds(what=what))
        tables = [part.positions() for part in parts_of(Catalog(given))]
        for table in tables:
            raw_columns(table, "xy", f"the list of {what}")
            table.meta["frame"] = "pixel"
        return read_lenses(list(map(self, tables)), SkyNeeds(what=what))
