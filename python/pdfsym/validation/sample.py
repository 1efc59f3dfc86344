"""A report's catalogues, read and cut into the patches that all its tests share."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

import numpy as np

from pdfsym._base.checks import warn
from pdfsym._base.progress import stage
from pdfsym.catalogs.rows import Rows, as_table, raw_columns
from pdfsym.files.lists import sources_of
from pdfsym.files.runs.chunks import EmptySampleError
from pdfsym.fitting.ratio import responds
from pdfsym.statistics.reading import Reading, weighted_shapes
from pdfsym.statistics.sky.engine import Budget, PairEngine
from pdfsym.statistics.sky.inputs import Needs, SkyRows, load_positions, read_lenses, read_sources
from pdfsym.statistics.sky.packing import Input
from pdfsym.statistics.sky.patches import PatchChoice, Patches
from pdfsym.statistics.sky.psf.stars import FIELDS, StarRows
from pdfsym.statistics.sky.tiling import Tiled
from pdfsym.statistics.sky.tomography import Tomography

from .footprint import Footprint
from .inputs import NOWHERE, PIXELS, SKY, Contents, ReportNeeds, on_flat_sky, placing

USUAL_PIXEL = 0.2
LEAST_ROWS, LEAST_PATCHES = 200, 20
# By default there is a patch for so many galaxies' worth of weight, up to a limit.
_IN_PATCH, _MOST_PATCHES = 20, 100
# At this slop the tree puts 0.3% of E into B, which up to so many galaxies is under a tenth of its
# error. That share goes as the square of the slop.
_SLOP, _GALAXIES_AT_SLOP, _EXACT_PAIRS = 0.06, 1e7, 1e5
# A random point is drawn for so many galaxies, within these limits.
_FOR_EACH_RANDOM, _LEAST_RANDOMS, _MOST_RANDOMS = 20, 200, 100_000


@dataclass(frozen=True)
class Request:
    """What a user has given."""

    catalog: Any
    reading: Reading
    layers: Tomography
    residuals: Any
    stars: Any
    randoms: Any
    patches: int | None
    pixel_scale: float | None


@dataclass(frozen=True)
class Sample:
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
    def of(cls, engine: PairEngine, given: Request) -> "Sample":
        """Read everything."""
        scale, layers = given.pixel_scale or USUAL_PIXEL, given.layers
        needs = ReportNeeds(layers.edges is not None, bin_column=layers.column, pixel_scale=scale)
        with stage("read"):
            rows = read_sources(
                given.catalog, given.reading, needs, engine.store, engine.runner.client
            )
        contents, layers = reduce(add, rows.described), layers.found_in(rows)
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
        subtracts, flat = rows.subtracts_mean(None), _Placer(contents, scale)
        inputs = {"galaxies": Input(rows, replace(layers, joined=True), subtracts)}
        if layers.is_binned:
            inputs["bins"] = Input(rows, layers, subtracts)
        stars = _residuals(_beside(contents) if given.residuals is None else given.residuals, flat)
        footprint = None if placed == NOWHERE else Footprint.of(sampled["ra"], sampled["dec"])
        if footprint is not None and stars is not None:
            inputs |= dict(zip(FIELDS, stars.inputs(subtracts), strict=True))
            inputs["stars"] = Input(stars.every)
        if footprint is not None and given.randoms is None:
            count = int(
                np.clip(rows.chunks.size // _FOR_EACH_RANDOM, _LEAST_RANDOMS, _MOST_RANDOMS)
            )
            drawn = read_lenses(footprint.draw(count, engine.rng), "randoms", Needs(), None)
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
        return None if given is None else StarRows.read(given, Needs(), placer)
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
            return read_lenses(given, what, Needs(), None)
        tables = [as_table(load_positions((), part)) for part in sources_of(given)]
        for table in tables:
            raw_columns(table, "xy", f"the list of {what}")
            table.meta["frame"] = "pixel"
        return read_lenses(list(map(self, tables)), what, Needs(), None)
