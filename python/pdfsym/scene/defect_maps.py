"""What `measure_scene` would mask and fill on a frame, as a map and as a FITS mask."""

from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from pdfsym._base import plots
from pdfsym._base.checks import Array, with_options
from pdfsym.catalog.flags import Flag
from pdfsym.frames.defects.marks import AUTOMATIC, mark_columns, marks_in, outlines, paint
from pdfsym.frames.frame import with_planes
from pdfsym.frames.prepare import prepare
from pdfsym.io.errors import PathLike
from pdfsym.io.inputs import FORMAT_VERSION
from pdfsym.io.outputs import whole_file
from pdfsym.io.tables import output_format
from pdfsym_options import FrameOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class DefectMap:
    """The stars, large galaxies and defects of a frame."""

    flags: Array
    """For each pixel, the bits of `Flag` that were found there."""
    bad: Array
    """True for the pixels that are not measured, whether they were found or given as bad."""
    filled: Array
    """True for those that were predicted from their neighbours, and are measured."""
    image: Array
    """The frame with those pixels filled."""
    table: Table
    """A row for each thing found, with x y flags mask_radius mask_length mask_angle."""

    @property
    def counts(self) -> dict[str, int]:
        """How many of each kind were found, by the names of their flags."""
        return dict(Counter(str(Flag(flag).name) for flag in self.table["flags"].tolist()))

    def __repr__(self) -> str:
        kinds = ", ".join(f"{count} {name}" for name, count in self.counts.items()) or "none found"
        shares = f"{np.count_nonzero(self.filled)} pixels filled, {self.bad.mean():.2%} masked"
        return f"DefectMap({kinds}; {shares})"

    def plot(self) -> "Figure":
        """Draw the filled frame, with outlines of what was found. Masked pixels are shaded.

        Returns
        -------
        matplotlib.figure.Figure
            One panel, in pixel coordinates.
        """
        none = np.zeros(0, bool)
        return plots.scene(self.image, self.bad, none, none, none, outlines(marks_in(self.table)))


@with_options
def find_defects(image: Any, psf: Any = None, *, preparing: FrameOptions) -> DefectMap:
    """Find a frame's defects, bright stars and large galaxies, as `measure_scene` does.

    Parameters
    ----------
    image, psf
        As for `measure_scene`.

    Returns
    -------
    DefectMap
        The `flags` of each pixel, which pixels are `bad` or were `filled`, the filled `image`, a
        `table` and `counts` of what was found, and a `plot`.

    Examples
    --------
    >>> defects = pdfsym.mocks.Defects(hot_pixels=5, trails=1)
    >>> pdfsym.find_defects(pdfsym.mocks.Frames(size=512, defects=defects).draw(seed=0)).counts
    {'STRAIGHT': 1, 'SHARP': 5}
    """
    prepared = prepare(with_planes(image, psf, preparing), preparing)
    planes, marks = prepared.planes, prepared.marks
    flags, filled = np.zeros(planes.shape, np.int32), np.zeros(planes.shape, bool)
    for kind in {mark.flag for mark in marks} - {Flag.SHARP}:
        inside = np.zeros_like(filled)
        paint(inside, [mark for mark in marks if mark.flag == kind], True)
        flags[inside] |= int(kind)
    if prepared.clean is not None:
        flags.ravel()[prepared.clean.sharp] |= Flag.SHARP.value
    filled.ravel()[planes.filled] = True
    pixels = planes.pixels.astype(np.float32 if planes.unit == 1 else float)
    mended = pixels * planes.unit + planes.offset
    return DefectMap(flags, planes.bad, filled & ~planes.bad, mended, Table(mark_columns(marks)))


def check_name(path: PathLike) -> None:
    """Refuse a name that is not that of a FITS file."""
    if output_format(path) != "fits":
        raise ValueError(
            f"a mask is written as FITS, so its name must end in .fits or .fits.gz, not {path}"
        )


def write_defect_map(defects: DefectMap, path: PathLike, overwrite: bool) -> None:
    """Write the HDUs MASK and FOUND. Pixels that were bad from the start have BAD_PIXELS."""
    check_name(path)
    given = (defects.bad | defects.filled) & (defects.flags == 0)
    mask = fits.CompImageHDU(defects.flags | given.astype(np.int32), name="MASK")
    for n, flag in enumerate(Flag.BAD_PIXELS | Flag.SATURATED | AUTOMATIC):
        mask.header[f"MSKN{n:04d}"], mask.header[f"MSKM{n:04d}"] = flag.name, flag.value
    first = fits.PrimaryHDU()
    first.header["FORMAT"] = (FORMAT_VERSION, "of pdfsym's files")
    with whole_file(path, overwrite) as draft, draft.open("wb") as file:
        found = fits.BinTableHDU(defects.table, name="FOUND")
        fits.HDUList([first, mask, found]).writeto(file, checksum=True)
