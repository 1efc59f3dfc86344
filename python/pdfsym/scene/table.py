"""The columns of a scene's catalogue, and those of a user's list of sources."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats, number, warn
from pdfsym._base.columns import STEP, TYPE, blanked, free_name, table_of
from pdfsym.catalog.copies import SHEAR_TYPES
from pdfsym.catalog.flags import Flag
from pdfsym.catalog.positions import turn_to
from pdfsym.catalog.rows import row_ids
from pdfsym.catalog.selection import LISTED
from pdfsym.frames.bands import Bands
from pdfsym.frames.defects.marks import mark_columns
from pdfsym.frames.wcs import sheared_to, sky_positions

from .combination import Combination

# In units of β: how far a peak may lie from what took its weight away.
_NEAR = 4.5
_SHEAR_STEP, _KEEP_SNR = 0.02, 4.0
_MOST_SIZE = 99
_MATCH = 2.5  # in units of β


@dataclass(frozen=True)
class Copies:
    """Which sheared copies are measured, and which of their rows are kept."""

    step: float = 0.0
    """0 for no copies."""
    keep_snr: float = 0.0

    @classmethod
    def of(cls, copies: Any, step: float | None, keep_snr: float | None) -> "Copies":
        """Check a user's arguments."""
        if not isinstance(copies, bool | np.bool_):
            raise ValueError(f"copies must be True or False, not {copies!r}")
        if not copies:
            if step is not None or keep_snr is not None:
                raise ValueError("shear_step and keep_snr need copies=True, so drop --no-copies")
            return cls()
        return cls(
            _SHEAR_STEP if step is None else number("shear_step", step, 0.001, 0.05),
            _KEEP_SNR if keep_snr is None else number("keep_snr", keep_snr, 0, 1000),
        )

    @property
    def count(self) -> int:
        """With the unsheared one."""
        return len(SHEAR_TYPES) if self.step else 1

    def kept(self, peaks: dict[str, Array]) -> dict[str, Array]:
        """Return the peaks that get rows."""
        if not self.step:
            return peaks
        keep = peaks["snr"] > self.keep_snr
        return {name: values[keep] for name, values in peaks.items()}


def scene_table(
    given: Bands, bands: Combination, copies: list[dict[str, Array]], psf_shapes: Array, step: float
) -> Table:
    """Return a row for each peak of each copy, and then one for each mark."""
    peaks = {name: np.concatenate([copy[name] for copy in copies]) for name in copies[0]}
    peaks["size"] = 1 / np.maximum(peaks["t"], 1 / (1 + _MOST_SIZE)) - 1
    marks, none = mark_columns(bands.marks), np.zeros(len(bands.marks))
    y, x = (np.append(peaks[name], marks.pop(name)) for name in "yx")
    flux, snr, size, e1, e2, R = (
        np.append(peaks[name], none) for name in ("flux", "snr", "size", "e1", "e2", "R")
    )
    cell, (dy, dx) = bands.cells.holding(y, x)
    e = e1 + 1j * e2
    psf_e, psf_T = (
        middle.take(cell) + by_y.take(cell) * dy + by_x.take(cell) * dx
        for middle, by_y, by_x in (psf_shapes[..., 0].T, psf_shapes[..., 1].real.T)
    )
    columns, unsheared = {"x": x, "y": y}, len(copies[0]["x"])
    axes = bands.axes
    if axes is not None:
        columns["ra"], columns["dec"] = sky_positions(axes.wcs, x, y)
        turn = np.exp(-2j * turn_to(*axes.centre, columns["ra"], columns["dec"]))
        psf_e = sheared_to(psf_e, axes.jacobians[cell]) * turn
        psf_T = psf_T * np.abs(np.linalg.det(axes.jacobians))[cell]
        # The sheared copies stay in the axes that they were sheared in, as their response needs.
        e[:unsheared] *= turn[:unsheared]
    flux *= bands.for_shapes[0].noise.variance ** 0.5
    columns |= {
        **{"flux": flux, "snr": snr, "e1": e.real, "e2": e.imag, "R": R},
        **{"psf_e1": psf_e.real, "psf_e2": psf_e.imag},
        "flags": np.append(_flags(bands, peaks), marks.pop("flags")),
        **{
            name: np.append(np.zeros(len(peaks["x"]), values.dtype), values)
            for name, values in marks.items()
        },
        "size": size.astype(np.float32),
        "id": row_ids(len(x), given.first.exposure, *columns.values(), snr),
        "psf_T": psf_T.astype(np.float32),
    }
    if step:
        counts = [*(len(copy["x"]) for copy in copies), len(none)]
        columns[TYPE] = np.repeat([*SHEAR_TYPES, SHEAR_TYPES[0]], counts)
        columns[STEP] = np.full(len(x), step, np.float32)
    for band in given.frames if given.named else ():
        columns |= _photometry(band, given.frames[band].zero_point, bands, peaks, len(x))
    table = table_of(columns)
    if "ra" in columns:
        table["ra"].unit = table["dec"].unit = "deg"
    return table


def _photometry(
    band: str, zero_point: float | None, bands: Combination, peaks: dict[str, Array], rows: int
) -> dict[str, Array]:
    flux, error = both = np.full((2, rows), np.nan)
    if band in bands.bands:
        of_peaks = [
            peaks[name][:, list(bands.bands).index(band)] for name in ("band_flux", "band_error")
        ]
        both[:, : len(of_peaks[0])] = of_peaks
        both *= bands.bands[band].noise.variance ** 0.5
    columns = {f"flux_{band}": flux, f"flux_err_{band}": error}
    if zero_point is not None:
        positive = np.where(flux > 0, flux, np.nan)
        columns[f"mag_{band}"] = (zero_point - 2.5 * np.log10(positive)).astype(np.float32)
        columns[f"mag_err_{band}"] = (2.5 / np.log(10) * error / positive).astype(np.float32)
    return {name: np.ma.masked_array(x, np.isnan(x)) for name, x in columns.items()}


def _flags(bands: Combination, peaks: dict[str, Array]) -> Array:
    """Say why the peaks that have no weight have none."""
    flags, lost = np.zeros(len(peaks["x"]), np.int32), np.flatnonzero(peaks["weightless"])
    (ny, nx), near = bands.shape, _NEAR * bands.beta
    x, y = peaks["x"][lost], peaks["y"][lost]
    why = Flag.EDGE.value * (np.min([x + 1, nx - x, y + 1, ny - y], axis=0) < near)
    for mark in bands.marks:
        if mark.flag != Flag.SHARP:  # there can be thousands, and most are filled
            why[mark.holds(y, x, near)] |= int(mark.flag)
    flags[lost] = np.where(why, why, Flag.BAD_PIXELS.value)
    return flags


def add_listed(table: Table, given: Table, at: tuple[Floats, Floats], beta: float) -> None:
    """Add the columns of each peak's nearest position, masked where it has none."""
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(at[0] + at[1]))
    distance, nearest = KDTree(np.transpose(at)[known]).query(
        np.transpose([table["x"], table["y"]]), distance_upper_bound=_MATCH * beta
    )
    table["matched"] = matched = np.isfinite(distance)
    rows = np.append(known, 0)[np.where(matched, nearest, -1)]
    taken = Table(given[rows] if len(given) else np.zeros(len(rows), given.dtype), masked=True)
    ours = set(table.colnames)
    for name in taken.colnames:
        taken[name].mask[~matched] = True
        table[free_name(name, {*table.colnames, *given.colnames}) if name in ours else name] = (
            blanked(taken[name])
        )
    table.meta[LISTED] = [name for name in table.colnames if name not in ours]
    table.meta["unmatched_rows"] = int(np.count_nonzero(~matched))
    table.meta["unmatched_response"] = float(table["R"][~matched].sum() / (table["R"].sum() or 1))
    if len(table) and not matched.any():
        warn(
            f"none of the {len(given)} positions lies near a peak. Check that they are on this "
            "frame, and that x and y are counted from zero"
        )
