"""What `measure_scene` would mask and fill on a frame, as a map."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from pdfsym._base import plots
from pdfsym._base.checks import Array
from pdfsym._base.runtime import thread_count
from pdfsym.catalogs.flags import Flag
from pdfsym.pixels.defects.marks import mark_columns, marks_in, outlines, paint
from pdfsym.pixels.frames.frame import as_frame
from pdfsym.pixels.frames.psfs import PsfOptions
from pdfsym.pixels.noise import NoisePower

from .prepared import PreparedFrame, SceneOptions
from .weights import choose_weights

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
        found = ", ".join(f"{count} {name}" for name, count in self.counts.items()) or "none found"
        shares = f"{np.count_nonzero(self.filled)} pixels filled, {self.bad.mean():.2%} masked"
        return f"DefectMap({found}; {shares})"

    def plot(self) -> "Figure":
        """Draw the filled frame, with outlines of what was found. Masked pixels are shaded.

        Returns
        -------
        matplotlib.figure.Figure
            One panel, in pixel coordinates.
        """
        none = np.zeros(0, bool)
        return plots.scene(self.image, self.bad, none, none, none, outlines(marks_in(self.table)))


def find_defects(
    image: Any,
    psf: Any = None,
    *,
    wcs: Any = None,
    mask: Any = None,
    weight: Any = None,
    noise_power: NoisePower | None = None,
    beta: float | None = None,
    saturation: float | None = None,
    auto_mask: Any = True,
    fill: bool = True,
    chip: int | None = None,
    psf_oversampling: float = 1,
    psf_properties: Mapping[str, float] | None = None,
    threads: int | None = None,
) -> DefectMap:
    """Find a frame's defects, bright stars and large galaxies, as `measure_scene` does.

    Parameters
    ----------
    image, psf, wcs, mask, weight, noise_power, beta, saturation, auto_mask, fill
        As for `measure_scene`.
    chip, psf_oversampling, psf_properties, threads
        Likewise.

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
    frame = as_frame(image, psf=psf, wcs=wcs, mask=mask, weight=weight, saturation=saturation)
    options = SceneOptions(
        choose_weights(None, None),
        thread_count(threads),
        PsfOptions.for_frame(chip, psf_oversampling, psf_properties),
        noise=noise_power,
        beta=beta,
        auto_mask=auto_mask,
        fill=fill,
        corrects_poisson=False,
    )
    prepared = PreparedFrame.of(frame, options)
    planes, marks = prepared.planes, prepared.marks
    flags, filled = np.zeros(planes.shape, np.int32), np.zeros(planes.shape, bool)
    for kind in {mark.flag for mark in marks} - {Flag.SHARP}:
        paint(inside := np.zeros_like(filled), [mark for mark in marks if mark.flag == kind], True)
        flags[inside] |= int(kind)
    if prepared.clean is not None:
        flags.ravel()[prepared.clean.sharp] |= Flag.SHARP.value
    filled.ravel()[planes.filled] = True
    pixels = planes.pixels.astype(np.float32 if planes.unit == 1 else float)
    mended = pixels * planes.unit + planes.offset
    return DefectMap(flags, planes.bad, filled & ~planes.bad, mended, Table(mark_columns(marks)))
