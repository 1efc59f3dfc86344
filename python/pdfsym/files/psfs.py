"""PSFs on disk: Piff models, PSFEx models and images."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import optional_import
from pdfsym.pixels.frames.psfex import PsfEx
from pdfsym.pixels.frames.wcs import wcs_of_header
from pdfsym.pixels.psf_images import at_pixel_scale, check_one_source, unwrapped

from . import fits_io
from .access import PathLike, reading, sniff, split_member, unzipped
from .stamps import open_stamps

Chip = int | str | None


def read_psf(
    name: PathLike, frame: Any = None, *, chip: Chip = None, oversampling: float | None = None
) -> Any:
    """Read a Piff model, a PSFEx model or one image.

    Parameters
    ----------
    name
        "file[2]" picks an HDU or dataset.
    frame
        From `read_frame`. Its header then names the CCD, and gives the scale of the pixels.
    chip
        Of a model that has several: Piff's number, a place from 1 in a PSFEx file, or a CCD's name
        in a table of the Legacy Surveys.
    oversampling
        An image's samples to a pixel. By default it is taken from the header.

    Returns
    -------
    object
        For the argument `psf` of `measure_scene` and `measure_image`.

    Examples
    --------
    >>> from astropy.io import fits
    >>> fits.writeto("psf.fits", pdfsym.mocks.Gaussian(4).image(65), fits.Header({"OVERSAMP": 2}))
    >>> pdfsym.read_psf("psf.fits").shape
    (33, 33)
    """
    path, member = split_member(name)
    named = getattr(frame, "chips", ())
    with reading(path), unzipped(path) as plain:
        if sniff(plain) == "fits":
            with fits_io.open_fits(plain) as hdus:
                tables = [hdu for hdu in hdus if not hdu.is_image and hasattr(hdu, "columns")]
                chosen = (
                    tables
                    if member is None
                    else [h for h in tables if h is fits_io.find_hdu(hdus, member)]
                )
                if models := [h for h in chosen if "PSF_MASK" in map(str.upper, h.columns.names)]:
                    return _psfex(models, chip, named)
                is_piff = any(hdu.name.upper() == "PSF" for hdu in tables)
            if is_piff:
                return _piff(optional_import("piff", "piff").read(str(plain)), chip, named)
    with open_stamps(name, "psf") as files, reading(path):
        if len(files["psf"]) != 1:
            raise ValueError(f"a frame takes one PSF image, not {len(files['psf'])}")
        image = np.array(files["psf"].read(0, 1)[0])
        image = in_pixels(image, files["psf"].header, oversampling, frame and frame.wcs)
        check_one_source(unwrapped(image))
        return image


def in_pixels(psf: Any, header: Any, oversampling: float | None, wcs: Any = None) -> Any:
    """Resample PSF images that are finer than the data, as their header or `oversampling` says."""
    from scipy.ndimage import convolve1d

    if oversampling is None:
        oversampling = _oversampling(header, wcs)
    if (
        "DET_SAMP" in header and oversampling > 1
    ):  # an optical model, which lacks the pixel's response
        edges = np.arange(-np.ceil(oversampling / 2), np.ceil(oversampling / 2) + 2) - 0.5
        pixel = np.diff(edges.clip(-oversampling / 2, oversampling / 2)) / oversampling
        psf = convolve1d(convolve1d(np.array(psf, float), pixel, -1), pixel, -2)
    return at_pixel_scale(psf, oversampling)


@dataclass(frozen=True)
class _PiffChip:
    """One chip of a Piff model, with as much of its interface as is drawn through."""

    model: Any
    chip: int

    @property
    def wcs(self) -> dict[int, Any]:
        return {self.chip: self.model.wcs[self.chip]}

    @property
    def interp_property_names(self) -> tuple[str, ...]:
        return self.model.interp_property_names

    def draw(self, **options: Any) -> Any:
        return self.model.draw(**{**options, "chipnum": self.chip})


def _piff(model: Any, chip: Chip, named: tuple[Chip, ...]) -> Any:
    chips = [int(number) for number in model.wcs]
    if chip is None and len(chips) == 1:
        return model
    return _PiffChip(model, chips[_choose(chips, chip, named, "Piff")])


def _psfex(hdus: list[Any], chip: Chip, named: tuple[Chip, ...]) -> PsfEx:
    """Take PSFEx's own form, an HDU for each CCD, or the Legacy Surveys', a row for each."""
    models = [(hdu, row) for hdu in hdus for row in hdu.data]
    if "CCDNAME" in map(str.upper, hdus[0].columns.names):
        chips: list[Any] = [str(row["ccdname"]).strip() for _, row in models]
        alone = len(models) == 1 and chip is None
        index = 0 if alone else _choose(chips, chip, named, "PSFEx")
    else:
        chips = list(range(1, len(models) + 1))
        index = 0 if len(models) == 1 else _choose(chips, chip, (), "PSFEx")
    hdu, row = models[index]
    cards = {**hdu.header, **{name.upper(): row[name] for name in hdu.columns.names}}
    return PsfEx.of(row["psf_mask"], cards)


def _choose(chips: list[Any], chip: Chip, named: tuple[Chip, ...], kind: str) -> int:
    """Return the place of the chip that was asked for, or else of the one that the frame names."""
    words = [str(each).upper() for each in chips]
    for wanted in named if chip is None else (chip,):
        if words.count(word := str(wanted).strip().upper()) == 1:
            return words.index(word)
    problem = "name one" if chip is None else f"it has no single chip {chip}, so name one of them"
    raise ValueError(
        f"the {kind} model has the chips {' '.join(words)}: {problem} with --chip (chip=)"
    )


def _oversampling(header: Any, wcs: Any) -> float:
    """Read a PSF's samples to a pixel from its cards, or from its pixel scale and the frame's."""
    from astropy.wcs.utils import proj_plane_pixel_area

    for key in ("DET_SAMP", "OVERSAMP", "OSAMP"):
        if key in header:
            return float(header[key])
    if "PSF_SAMP" in header:
        return 1 / float(header["PSF_SAMP"])
    if wcs is None:
        return 1.0
    scale = header.get("PIXELSCL", header.get("PIXSCALE"))
    if scale is None and (own := wcs_of_header(header) if "CTYPE1" in header else None) is not None:
        scale = 3600 * proj_plane_pixel_area(own) ** 0.5
    ratio = 3600 * proj_plane_pixel_area(wcs.celestial) ** 0.5 / scale if scale else 1.0
    # A nominal scale differs from a frame's local one by the distortion, which is no sampling.
    if abs(ratio - round(ratio)) < 0.05 * ratio:
        return float(round(ratio))
    return float(ratio)
