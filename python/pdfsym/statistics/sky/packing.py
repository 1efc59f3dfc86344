"""From the rows of a catalogue to the records that `points` describes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym._base.threads import ordered_map
from pdfsym.catalogs.rows import Rows
from pdfsym.catalogs.shapes import Shapes
from pdfsym.fitting.methods import Method
from pdfsym.statistics.reading import ADDED, ID, WEIGHT, directions_of, weighted_shapes
from pdfsym.statistics.records import packed

from .inputs import LABELS, SkyRows, mean_shears
from .patches import Patches
from .regions import Regions
from .tomography import WHOLE, Tomography

_BLOCK = 1 << 15
_NO_LABEL = np.iinfo(np.int64).min  # of randoms


@dataclass(frozen=True)
class Input:
    """A catalogue, and how it enters a statistic."""

    rows: SkyRows
    tomography: Tomography = WHOLE
    subtracts_mean: bool = False
    """Whether each tomographic bin's mean shear is taken off."""
    geometry: Callable[[Rows], Floats] | None = None
    """Gives rows their distances, as the core takes them."""
    efficiency: Callable[[Floats], Floats] | None = None
    """How much a row counts in the response, by its redshift."""


@dataclass(frozen=True)
class Packer:
    """Turns rows into records, here or on a worker."""

    methods: dict[str, tuple[Method | None, float]]
    """For each field of shapes, its method and the unit that brings it near 1."""
    patches: Patches
    regions: Regions
    tomography: Tomography
    geometry: Callable[[Rows], Floats] | None
    has_z: bool
    labels: int
    threads: int
    follows_lenses: bool
    """Whether its pairs go with the patches of their lenses."""
    means: Array | None = None
    """The complex shear that is taken off each redshift bin."""

    @classmethod
    def of(
        cls, given: Input, patches: Patches, counts: bool, labels: int, threads: int, most: float
    ) -> "Packer":
        """Settle the methods, and regions of about `most` rows. With `counts`, keep what single
        pairs need.
        """
        rows = given.rows

        def with_unit(method: Method | None) -> tuple[Method | None, float]:
            return method, np.abs(_shapes(method, rows.subsample).R).mean() or 1.0

        method = rows.method and rows.method.settled(rows.subsample)
        methods = {"summed": with_unit(method and method.averaged(rows.subsample))}
        if counts:
            is_average = methods["summed"][0] is method
            methods["counted"] = methods["summed"] if is_average else with_unit(method)

        if follows_lenses := patches.of_lenses and method is not None:
            patches = Patches()
        xyz, share = directions_of(rows.subsample), len(rows.subsample) / rows.chunks.size
        regions = Regions(xyz, patches(rows.subsample, xyz), patches.count, most * share)
        layout = patches, regions, given.tomography, given.geometry
        packer = cls(methods, *layout, rows.has_z, labels, threads, follows_lenses)
        if not given.subtracts_mean:
            return packer
        return replace(packer, means=mean_shears(rows, methods["summed"][0], given.tomography))

    @property
    def layers(self) -> int:
        """The number of tomographic bins."""
        return len(self.tomography)

    @property
    def of_lenses(self) -> bool:
        """Whether the rows have no shapes."""
        return self.methods["summed"][0] is None

    def __call__(self, rows: Rows) -> list[Array]:
        parts = (rows.take(slice(i, i + _BLOCK)) for i in range(0, len(rows), _BLOCK))
        return list(ordered_map(self._pack, parts, self.threads))

    def sample(self, efficiency: Any, rows: Rows) -> tuple[Array, Floats | float]:
        """Number rows by their redshift bin and patch, and say how much each counts."""
        layer, count = self.tomography(rows), self.patches.count
        patch = self.patches(rows, directions_of(rows)).clip(max=count - 1)
        weight = 1.0 if efficiency is None else efficiency(rows["z"])
        return np.where(layer < 0, -1, layer * count + patch), weight

    def _pack(self, rows: Rows) -> Array:
        xyz, n = directions_of(rows), len(rows)
        tile = self.regions(xyz, self.patches(rows, xyz)) * self.layers
        tile = np.where((layer := self.tomography(rows)) < 0, -1, tile + layer)
        values: dict[str, Array] = {}
        for field, (method, unit) in self.methods.items():
            values[field] = np.zeros((n, 5 if field == "counted" else 4), np.float32)
            if field == "counted" and method is self.methods["summed"][0]:
                values[field][:, :3] = values["summed"][:, :3]
                continue
            shapes = _shapes(method, rows)
            shapes = shapes if self.means is None else shapes.unlensed(self.means[layer])
            for i, column in enumerate(shapes.columns()[: 5 if field == "counted" else 3]):
                values[field][:, i] = column / unit
            if field != "counted":
                set_variance(values[field], self.of_lenses)
        labels = rows.columns.get(LABELS, np.full((n, self.labels), _NO_LABEL))
        return packed(
            xyz=xyz,
            geometry=self.geometry and self.geometry(rows),
            labels=labels if self.labels else None,
            id=rows.columns.get(ID),
            added=rows.columns.get(ADDED),
            tile=tile.astype(np.int32),
            z=rows["z"].clip(-1, 1e3).astype(np.float32) if self.has_z else None,
            keys=np.zeros((n, 2), np.uint32) if "counted" in values else None,
            **values,
        )


def _shapes(method: Method | None, rows: Rows) -> Shapes:
    if method is not None:
        return weighted_shapes(method, rows)
    return Shapes(
        np.zeros(len(rows)), np.zeros(len(rows)), rows.columns.get(WEIGHT, np.ones(len(rows)))
    )


def set_variance(values: Array, of_lenses: bool = False) -> None:
    """Fill the last of (e1, e2, R, variance) from the others."""
    values[:, 3] = values[:, 2] ** 2 if of_lenses else (values[:, 0] ** 2 + values[:, 1] ** 2) / 2
