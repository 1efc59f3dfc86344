"""Stars as three samples for the pair engine: the PSF's shape, and its errors in shape and size."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, warn
from pdfsym.catalogs.rows import Rows, axes_of, select_rows
from pdfsym.catalogs.shapes import Shapes
from pdfsym.files.runs.chunks import Chunks, EmptySampleError
from pdfsym.files.star_tables import NONE_RESERVED, RESERVED, RESIDUALS, load_residuals
from pdfsym.fitting.methods.shapes import GivenShapes
from pdfsym.statistics.sky.inputs import Needs, SkyRows, patch_labels
from pdfsym.statistics.sky.packing import Input

FIELDS = ("p", "q", "w")


def field_of_stars(rows: Rows, name: str) -> Array:
    """Return the complex p = e_psf, q = e_star − e_psf, or w = e_star (T_star − T_psf)/T_star."""
    star, psf = (rows[f"{own}_e1"] + 1j * rows[f"{own}_e2"] for own in ("star", "psf"))
    if name == "w":
        return star * (1 - rows["psf_T"] / rows["star_T"])
    return psf if name == "p" else star - psf


@dataclass(frozen=True)
class _Field(GivenShapes):
    letter: str = "p"

    def shapes(self, rows: Rows) -> Shapes:
        values = field_of_stars(rows, self.letter)
        return Shapes(values.real, values.imag, np.ones(len(rows)))


@dataclass(frozen=True)
class StarRows:
    """The usable rows of a table of residuals."""

    every: SkyRows
    judges: SkyRows
    """Those that the model has not seen, if there are any."""
    are_reserved: bool

    @classmethod
    def read(
        cls, residuals: Any, needs: Needs, placed: Callable[[Any], Any] | None = None
    ) -> "StarRows":
        """Read tables or files. `placed` may give a table its positions."""

        def read(only_reserved: bool) -> SkyRows:
            select, load = partial(_stars, needs, only_reserved), partial(_loaded, placed)
            chunks = Chunks(residuals, select, summarize=_summary, load=load)
            names = np.unique(np.concatenate([names for _, names in chunks.summaries]))
            return SkyRows(chunks, chunks.subsample(), None, names)

        try:
            every = read(False)
        except EmptySampleError as error:
            raise EmptySampleError(f"the PSF's residuals have no usable star, as {error}") from None
        if not (reserved := sum(count for count, _ in every.chunks.summaries)):
            warn(NONE_RESERVED)
        return cls(every, read(True) if 0 < reserved < every.chunks.size else every, reserved > 0)

    def inputs(self, subtract_mean: bool) -> list[Input]:
        """Return p, q and w."""
        fields = (replace(self.judges, method=_Field(letter=name)) for name in FIELDS)
        return [Input(rows, subtracts_mean=subtract_mean) for rows in fields]


def _loaded(placed: Callable[[Any], Any] | None, source: Any) -> Any:
    return placed(load_residuals(source)) if placed else load_residuals(source)


def _stars(needs: Needs, only_reserved: bool, table: Any) -> Rows:
    if axes_of(table) != "sky":
        raise ValueError(
            f"the PSF's residuals are in the {axes_of(table)} frame, and this needs the sky frame: "
            "measure them with a WCS"
        )
    rows = select_rows(table, (*RESIDUALS, RESERVED), allow_empty=True)
    rows = rows.where(rows[RESERVED] > 0) if only_reserved else rows
    return needs.add_to(rows, table, "the table of stars")


def _summary(_: Any, rows: Rows) -> tuple[int, Array]:
    return int(np.count_nonzero(rows[RESERVED])), patch_labels(rows)
