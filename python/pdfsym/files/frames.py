"""CCD frames and PSF models on disk."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

from astropy.io import fits
from astropy.table import Table

from pdfsym._base.checks import Array, optional_import

from . import fits_io
from .access import PathLike, reading, sniff, split_member, unzipped
from .stamps import open_stamps
from .tables import read_table

_PLANES = {"mask": ("MASK", "MSK", "DQ"), "weight": ("WEIGHT", "WGT", "WHT")}
_NOT_SCIENCE = {*_PLANES["mask"], *_PLANES["weight"], "VARIANCE", "VAR", "ERR", "PSF"}


@dataclass(frozen=True)
class FrameFile:
    """An image, with what its file says about it."""

    image: Array
    wcs: Any
    saturation: float | None
    planes: dict[str, Array]
    """The file's own mask and weight, if it has one of each."""


def read_frame(name: PathLike, plane: str | None = None) -> FrameFile:
    """Read the named HDU; else the only science image, or the file's "mask" or "weight" plane."""
    path, member = split_member(name)
    with reading(path), unzipped(path) as plain:
        if sniff(plain) != "fits":
            raise ValueError("it is not a FITS file, or is corrupt")
        with fits_io.open_fits(plain) as hdus:
            images = fits_io.image_hdus(hdus)
            named = {key: [h for h in images if h.name in names] for key, names in _PLANES.items()}
            chosen = named.get(plane or "") or [h for h in images if h.name not in _NOT_SCIENCE]
            chosen = chosen if member is None else [fits_io.find_hdu(hdus, member)]
            if len(chosen) != 1:
                raise ValueError(f"it holds {len(chosen)} frames: name one, as in {path.name}[1]")
            hdu = chosen[0]
            if plane is not None:
                return FrameFile(_pixels(hdu), None, None, {})
            planes = {}
            for key, found in named.items():
                own = found if len(found) == 1 else [h for h in found if h.ver == hdu.ver]
                if len(own) == 1:
                    planes[key] = _pixels(own[0])
            saturation = hdu.header.get("SATURATE", hdus[0].header.get("SATURATE"))
            return FrameFile(_pixels(hdu), _wcs(hdu, hdus), saturation, planes)


def read_psf(name: PathLike) -> Any:
    """Read a Piff model, a PSFEx model or one image."""
    path, _ = split_member(name)
    with reading(path):
        if sniff(path) == "fits":
            with fits_io.open_fits(path) as hdus:
                tables = {hdu.name.upper() for hdu in hdus if not hdu.is_image}
            if "PSF_DATA" in tables:
                return optional_import("galsim.des", "galsim").DES_PSFEx(str(path))
            if "PSF" in tables:
                return optional_import("piff", "piff").read(str(path))
    with open_stamps(name, "psf") as files, reading(path):
        if len(files["psf"]) != 1:
            raise ValueError(f"a frame takes one PSF image, not {len(files['psf'])}")
        return files["psf"].read(0, 1)[0].copy()


def read_positions(name: PathLike) -> Table:
    """Read a table with ra dec or zero-based x y, in any case, or with SExtractor's columns."""
    table = read_table(name, ("x", "y", "ra", "dec"))
    lower = {column.lower(): column for column in table.colnames}
    for name in {"x", "y", "ra", "dec", "z"} & lower.keys() - set(table.colnames):
        table.rename_column(lower[name], name)
    for ours, theirs, origin in (
        ("x", "x_image", 1),
        ("y", "y_image", 1),
        ("ra", "alpha_j2000", 0),
        ("dec", "delta_j2000", 0),
    ):
        if ours not in lower and theirs in lower:
            table[ours] = table[lower[theirs]] - origin
    return table


def _pixels(hdu: Any) -> Array:
    shape = getattr(hdu, "shape", ())
    if len(shape) != 2 or math.prod(shape) > fits_io.MAX_PIXELS:
        raise ValueError(f"a frame must be 2-D and within 2³⁰ pixels, not of shape {shape}")
    return hdu.data


def _wcs(hdu: Any, hdus: fits.HDUList) -> Any:
    from astropy.wcs import WCS, FITSFixedWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FITSFixedWarning)
        wcs = WCS(hdu.header, hdus)
    return wcs if wcs.has_celestial else None
