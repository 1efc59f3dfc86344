"""PSFs on disk: Piff models, PSFEx models and images."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, collected_warnings, optional_import
from pdfsym.pixels.frames.geometry import pixel_scale
from pdfsym.pixels.frames.piff_chips import choose_chip
from pdfsym.pixels.frames.psf_samples import PsfSamples
from pdfsym.pixels.frames.psfex import PsfEx
from pdfsym.pixels.frames.wcs import wcs_of_header
from pdfsym.pixels.psf_images import (
    at_pixel_scale,
    check_one_source,
    unwrapped,
    with_pixel_response,
)

from .access import PathLike, reading, sniff, split_member, unzipped
from .formats import fits_io
from .stamps import open_stamps
from .surveys.psf_grids import euclid_stamps, rubin_cells, stpsf_places

Chip = int | str | None
# A nominal scale differs from a frame's local one by up to this share, from distortion alone.
_DISTORTION = 0.05


def read_psf(
    name: PathLike, frame: Any = None, *, chip: Chip = None, oversampling: float | None = None
) -> Any:
    """Read a Piff model, a PSFEx model, one image, or a grid of Rubin's, Euclid's or STPSF's.

    Parameters
    ----------
    name
        "file[2]" picks an HDU or dataset.
    frame
        From `read_frame`. Its header or WCS then names the CCD, and gives the scale of the pixels.
    chip
        Of a model that has several: Piff's number, a place from 1 in a PSFEx file, or a CCD's name
        in a table of the Legacy Surveys.
    oversampling
        An image's samples to a pixel. By default it is taken from the header.

    Returns
    -------
    object
        For the argument `psf` of `measure_scene` and `measure_image`.

    Notes
    -----
    Piff runs code that is stored in its files, so read only those that you trust.

    Examples
    --------
    >>> from astropy.io import fits
    >>> fits.writeto("psf.fits", pdfsym.mocks.Gaussian(4).image(65), fits.Header({"OVERSAMP": 2}))
    >>> pdfsym.read_psf("psf.fits").shape
    (33, 33)
    """
    path, member = split_member(name)
    named, wcs = getattr(frame, "chips", ()), getattr(frame, "wcs", None)
    shape = np.shape(frame.image) if frame is not None else ()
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
                if (cells := rubin_cells(hdus)) is not None:
                    return cells[0]
                if (stamps := euclid_stamps(hdus, wcs)) is not None:
                    return stamps
                if stpsf_places(hdus[0].header) is not None:
                    grid = np.array(hdus[0].data), hdus[0].header
                    return psf_of_image(*grid, oversampling, wcs, shape)
                is_piff = any(hdu.name.upper() == "PSF" for hdu in tables)
            if is_piff:
                model = optional_import("piff", "piff").read(str(plain))
                if chip is None and len(model.wcs) == 1:
                    return model
                with collected_warnings():  # they are given when the model is used
                    return _PiffChip(model, choose_chip(model, chip, wcs, shape, named))
    with open_stamps(name, "psf") as files, reading(path):
        if len(files["psf"]) != 1:
            raise ValueError(f"a frame takes one PSF image, not {len(files['psf'])}")
        image = np.array(files["psf"].read(0, 1)[0])
        return psf_of_image(image, files["psf"].header, oversampling, wcs, shape)


def psf_of_image(
    image: Array, header: Any, oversampling: float | None, wcs: Any, shape: tuple[int, ...]
) -> Any:
    """Return the PSF that one image, or a grid of STPSF, gives a frame of this WCS and shape."""
    places = stpsf_places(header)
    if image.ndim != 2 and places is None:
        raise ValueError(f"a frame takes one PSF image, not an array of shape {image.shape}")
    image = in_pixels(image, header, oversampling, wcs and pixel_scale(wcs, shape))
    if places is not None:
        return PsfSamples(image.reshape(-1, *image.shape[-2:]), *places)
    check_one_source(unwrapped(image))
    return image


def in_pixels(psf: Any, header: Any, oversampling: float | None, scale: float | None = None) -> Any:
    """Resample PSF images that are finer than the data, as their header or `oversampling` says.

    `scale` is the side of the data's pixels in arcseconds, if it is known.
    """
    if oversampling is None:
        oversampling = _oversampling(header, scale)
    # An optical model lacks the pixel's response, which STPSF puts only into its grids.
    if "DET_SAMP" in header and oversampling > 1 and stpsf_places(header) is None:
        psf = with_pixel_response(psf, oversampling)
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


def _psfex(hdus: list[Any], chip: Chip, named: tuple[Chip, ...]) -> PsfEx:
    """Take PSFEx's own form, an HDU for each CCD, or the Legacy Surveys', a row for each."""
    models = [(hdu, row) for hdu in hdus for row in hdu.data]
    if "CCDNAME" in map(str.upper, hdus[0].columns.names):
        chips: list[Any] = [str(row["ccdname"]).strip() for _, row in models]
        alone = len(models) == 1 and chip is None
        index = 0 if alone else _choose(chips, chip, named)
    else:
        chips = list(range(1, len(models) + 1))
        index = 0 if len(models) == 1 else _choose(chips, chip, ())
    hdu, row = models[index]
    cards = {**hdu.header, **{name.upper(): row[name] for name in hdu.columns.names}}
    return PsfEx.of(row["psf_mask"], cards)


def _choose(chips: list[Any], chip: Chip, named: tuple[Chip, ...]) -> int:
    """Return the place of the chip that was asked for, or else of the one that the frame names."""
    words = [str(each).upper() for each in chips]
    for wanted in named if chip is None else (chip,):
        if words.count(word := str(wanted).strip().upper()) == 1:
            return words.index(word)
    problem = "name one" if chip is None else f"it has no single chip {chip}, so name one of them"
    raise ValueError(
        f"the PSFEx model has the chips {' '.join(words)}: {problem} with --chip (chip=)"
    )


def _oversampling(header: Any, scale: float | None) -> float:
    """Read a PSF's samples to a pixel from its cards, or from its pixel scale and the frame's."""
    stated = next(
        (float(header[k]) for k in ("DET_SAMP", "OVERSAMP", "OSAMP") if k in header), None
    )
    if "CALCSAMP" in header and header.get("OVERSAMP") == 1:
        stated = 1.0  # STPSF has binned it, and left DET_SAMP as it was
    if stated is None and "PSF_SAMP" in header:
        return 1 / float(header["PSF_SAMP"])
    own = header.get("PIXELSCL", header.get("PIXSCALE"))
    if stated is not None:
        if scale and "PIXELSCL" in header and abs(stated * own / scale - 1) > _DISTORTION:
            raise ValueError(
                f"by its PIXELSCL and its sampling the PSF is for pixels of {stated * own:.4g}″, "
                f"but the frame's are {scale:.4g}″. A mosaic's PSF is not the detector's: resample "
                "the model as the exposures were, or take the PSF from the frame's stars. If it is "
                f"right as it is, give --psf-oversampling {scale / own:.4g} (oversampling=)"
            )
        return stated
    if scale is None:
        return 1.0
    if own is None and (wcs := wcs_of_header(header) if "CTYPE1" in header else None) is not None:
        own = pixel_scale(wcs, (1, 1))
    ratio = scale / own if own else 1.0
    return float(round(ratio) if abs(ratio - round(ratio)) < _DISTORTION * ratio else ratio)
