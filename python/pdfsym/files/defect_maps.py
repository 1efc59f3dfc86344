"""A frame's defects as a FITS mask, whose bits are named as Rubin names them."""

import numpy as np
from astropy.io import fits

from pdfsym.catalogs.flags import Flag
from pdfsym.pixels.defects.marks import AUTOMATIC
from pdfsym.pixels.scene.found import DefectMap

from .access import FORMAT_VERSION, PathLike
from .formats.tables import output_format
from .outputs import whole_file


def check_name(path: PathLike) -> None:
    """Refuse a name that is not that of a FITS file."""
    if output_format(path) != "fits":
        raise ValueError(
            f"a mask is written as FITS, so its name must end in .fits or .fits.gz, not {path}"
        )


def write_defect_map(found: DefectMap, path: PathLike, overwrite: bool) -> None:
    """Write the HDUs MASK and FOUND. Pixels that were bad from the start have BAD_PIXELS."""
    check_name(path)
    given = (found.bad | found.filled) & (found.flags == 0)
    mask = fits.CompImageHDU(found.flags | given.astype(np.int32), name="MASK")
    for n, flag in enumerate(Flag.BAD_PIXELS | Flag.SATURATED | AUTOMATIC):
        mask.header[f"MSKN{n:04d}"], mask.header[f"MSKM{n:04d}"] = flag.name, flag.value
    first = fits.PrimaryHDU()
    first.header["FORMAT"] = (FORMAT_VERSION, "of pdfsym's files")
    with whole_file(path, overwrite) as draft, draft.open("wb") as file:
        fits.HDUList([first, mask, fits.BinTableHDU(found.table, name="FOUND")]).writeto(file)
