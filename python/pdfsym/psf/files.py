"""PSFs on disk: Piff and PSFEx models, images, Rubin's cells, Euclid's stamps and STPSF's grids."""

import json
import re
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, collected_warnings
from pdfsym.frames.wcs import pixel_positions, pixel_scale, wcs_of_header
from pdfsym.io import fits_files
from pdfsym.io.errors import PathLike, reading
from pdfsym.io.inputs import sniff, split_member, unzipped
from pdfsym.stamps.files import open_stamps

from .grids import PsfGrid, PsfSamples
from .images import at_pixel_scale, check_one_source, unwrapped, with_pixel_response
from .piff import Piff, choose_chip
from .piff_files import read_piff
from .psfex import PsfEx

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
    Nothing in the file is run. A Piff model is refused if it holds code that Piff would run.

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
            with fits_files.open_fits(plain) as hdus:
                tables = [hdu for hdu in hdus if not hdu.is_image and hasattr(hdu, "columns")]
                chosen = (
                    tables
                    if member is None
                    else [h for h in tables if h is fits_files.find_hdu(hdus, member)]
                )
                models = [h for h in chosen if "PSF_MASK" in map(str.upper, h.columns.names)]
                if models:
                    return _psfex(models, chip, named)
                cells = rubin_cells(hdus)
                if cells is not None:
                    return cells[0]
                stamps = euclid_stamps(hdus, wcs)
                if stamps is not None:
                    return stamps
                if stpsf_places(hdus[0].header) is not None:
                    grid = np.array(hdus[0].data), hdus[0].header
                    return psf_of_image(*grid, oversampling, wcs, shape)
                is_piff = any(hdu.name.upper() == "PSF" for hdu in tables)
            if is_piff:
                model = read_piff(plain)
                if chip is None and len(model.wcs) == 1:
                    return model
                with collected_warnings():  # they are given when the model is used
                    return Piff(model, choose_chip(model, chip, wcs, shape, named))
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
        word = str(wanted).strip().upper()
        if words.count(word) == 1:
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
    psf_scale = header.get("PIXELSCL", header.get("PIXSCALE"))
    if stated is not None:
        if scale and "PIXELSCL" in header and abs(stated * psf_scale / scale - 1) > _DISTORTION:
            raise ValueError(
                f"by its PIXELSCL and its sampling the PSF is for pixels of "
                f"{stated * psf_scale:.4g}″, but the frame's are {scale:.4g}″. A mosaic's PSF is "
                "not the detector's: resample the model as the exposures were, or take the PSF "
                "from the frame's stars. If it is right as it is, give "
                f"--psf-oversampling {scale / psf_scale:.4g} (oversampling=)"
            )
        return stated
    if scale is None:
        return 1.0
    if (
        psf_scale is None
        and (wcs := wcs_of_header(header) if "CTYPE1" in header else None) is not None
    ):
        psf_scale = pixel_scale(wcs, (1, 1))
    ratio = scale / psf_scale if psf_scale else 1.0
    return float(round(ratio) if abs(ratio - round(ratio)) < _DISTORTION * ratio else ratio)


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
    missing = ~np.isfinite(images).all(axis=(2, 3))
    if missing.all():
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
    lacking = sorted({"x", "y", "x_center", "y_center", "ra", "dec"} - rows.keys())
    if lacking:
        raise ValueError(f"its table of PSF stamps lacks the columns {' '.join(lacking)}")
    if wcs is None:
        raise ValueError("its PSF stamps are listed by RA and Dec, so the frame needs a WCS")
    sheet, side = sheets[0].data, int(sheets[0].header["STMPSIZE"])
    # One pair of columns is the place on the mosaic, and the other the middle of the stamp.
    for names in (("y_center", "x_center"), ("y", "x")):
        centres = np.array([rows[name] for name in names], float)
        for origin in (0, 1):
            stamps = _cut(sheet, np.rint(centres).astype(int) - origin, side)
            if stamps is not None:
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
