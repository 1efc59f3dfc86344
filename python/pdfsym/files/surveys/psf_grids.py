"""Files that hold the PSF at many places: Rubin's cells, Euclid's stamps and STPSF's grids."""

import json
import re
from typing import Any

import numpy as np

from pdfsym._base.checks import Array
from pdfsym.pixels.frames.psf_grid import PsfGrid
from pdfsym.pixels.frames.psf_samples import PsfSamples
from pdfsym.pixels.frames.wcs import pixel_positions


def rubin_cells(hdus: Any) -> tuple[PsfGrid, Array] | None:
    """Return a cell coadd's PSF, and True for each pixel whose cell has none; None for other files.

    The HDU PSF has an image for each cell, and the HDU JSON says where the cells lie.
    """
    if not {"PSF", "JSON"} <= {hdu.name for hdu in hdus} or len(_shape(hdus["PSF"])) != 4:
        return None
    try:
        tree = json.loads(np.asarray(hdus["JSON"].data[0][0], np.uint8).tobytes())
        bounds, corner = tree["psf"]["bounds"], tree["image"]["yx0"]
        ys, xs = (
            np.arange(span["start"], span["stop"] + 1, bounds["grid"]["cell_shape"][axis]) - first
            for axis, first in zip("yx", corner, strict=True)
            for span in [bounds["bbox"][axis]]
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"its JSON does not say where the PSF's cells lie ({error})") from None
    images = np.array(hdus["PSF"].data, float)
    grid = PsfGrid(images, xs, ys)
    if (missing := ~np.isfinite(images).all(axis=(2, 3))).all():
        raise ValueError("none of its cells has a PSF")
    images[missing] = images[~missing].mean(axis=0)  # their pixels are masked
    rows, columns = (
        np.searchsorted(edges[1:-1], np.arange(size), "right")
        for edges, size in zip((ys, xs), hdus["IMAGE"].shape, strict=True)
    )
    return grid, missing[np.ix_(rows, columns)]


def euclid_stamps(hdus: Any, wcs: Any) -> PsfSamples | None:
    """Read the PSF of a MER mosaic: stamps side by side, and a table of where each belongs."""
    sheets = [hdu for hdu in hdus if len(_shape(hdu)) == 2 and "STMPSIZE" in hdu.header]
    tables = [hdu for hdu in hdus if hasattr(hdu, "columns")]
    if not (sheets and tables):
        return None
    rows = {name.lower(): np.array(tables[0].data[name]) for name in tables[0].columns.names}
    if lacking := sorted({"x", "y", "x_center", "y_center", "ra", "dec"} - rows.keys()):
        raise ValueError(f"its table of PSF stamps lacks the columns {' '.join(lacking)}")
    if wcs is None:
        raise ValueError("its PSF stamps are listed by RA and Dec, so the frame needs a WCS")
    sheet, side = sheets[0].data, int(sheets[0].header["STMPSIZE"])
    # One pair of columns is the place on the mosaic, and the other the middle of the stamp.
    for names in (("y_center", "x_center"), ("y", "x")):
        centres = np.array([rows[name] for name in names], float)
        for origin in (0, 1):
            if (stamps := _cut(sheet, np.rint(centres).astype(int) - origin, side)) is not None:
                x, y = pixel_positions(wcs, rows["ra"].astype(float), rows["dec"].astype(float))
                return PsfSamples(stamps, x, y)
    raise ValueError(f"its table does not point at the middles of PSF stamps of {side} pixels")


def stpsf_places(header: Any) -> tuple[Array, Array] | None:
    """Return zero-based x and y of the PSFs in a grid of STPSF; None for any other header."""
    places: list[list[float]] = []
    while (key := f"DET_YX{len(places)}") in header:
        places.append([float(word) for word in re.findall(r"-?\d+\.?\d*", str(header[key]))])
    return (np.array(places)[:, 1], np.array(places)[:, 0]) if places else None


def _cut(sheet: Array, centres: Array, side: int) -> Array | None:
    """Return the stamps about some pixels, if most have their peaks there."""
    half = side // 2
    if centres.min() < half or (centres.max(axis=1) + side - half > sheet.shape).any():
        return None
    windows = np.lib.stride_tricks.sliding_window_view(sheet, (side, side))
    stamps = windows[centres[0] - half, centres[1] - half]
    peaks = np.nan_to_num(stamps).reshape(len(stamps), -1).argmax(axis=1)
    return stamps if np.mean(peaks == half * side + half) > 0.5 else None


def _shape(hdu: Any) -> tuple[int, ...]:
    return hdu.shape if hdu.is_image else ()
