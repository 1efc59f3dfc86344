"""The usual kind of compressed frame, which the core unpacks in a third of astropy's time.

Any other kind, and any file that is at all irregular, is left to astropy.
"""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from pdfsym import _core
from pdfsym._base.checks import Array

_DITHERS = ("NO_DITHER", "SUBTRACTIVE_DITHER_1", "SUBTRACTIVE_DITHER_2")
_FORMS = {"PB": (">i4", 2), "QB": (">i8", 2), "D": (">f8", ())}
_NEEDED = {"COMPRESSED_DATA": (2,), "ZSCALE": (), "ZZERO": ()}
_USUAL = {"ZBITPIX": -32, "ZNAXIS": 2}
_NAMES = ("RICE_1", "RICE_ONE")  # fpack gives the second to files that keep their zeros
# Cards that would change the values of the image or of the columns, unless they have these values.
_NEUTRAL = {"BSCAL": 1, "BZERO": 0, "TSCAL": 1, "TZERO": 0, "BLANK": None}


def rice_pixels(hdu: Any) -> Array | None:
    """Return an image of quantised float32, in Rice's code and in tiles of whole rows."""
    if not isinstance(hdu, fits.CompImageHDU) or not (stored := hdu.fileinfo()):
        return None
    with Path(stored["file"].name).open("rb") as file:
        file.seek(stored["hdrLoc"])
        header = fits.Header.fromfile(file)
        if (settings := _settings(header)) is None or (kind := _row_type(header)) is None:
            return None
        data = np.fromfile(
            file, np.uint8, (size := kind.itemsize * header["NAXIS2"]) + header["PCOUNT"]
        )
    rows, heap = data[:size].view(kind), data[header.get("THEAP", size) :]
    (places, scales, zeros), (ny, nx) = (rows[name] for name in _NEEDED), hdu.shape
    return _core.unpack_rice(heap, places, scales, zeros, ny, nx, *settings)


def _settings(header: fits.Header) -> tuple[int, int, int, int, int | None] | None:
    """Return a tile's rows, a block's pixels, the kind and seed of dither, and the blank."""
    named = {header.get(f"ZNAME{i}"): header.get(f"ZVAL{i}") for i in range(1, 5)}
    dither, blank = header.get("ZQUANTIZ", _DITHERS[0]), header.get("ZBLANK")
    rows, block = header.get("ZTILE2", 1), named.get("BLOCKSIZE", 32)
    seed = 1 if dither == _DITHERS[0] else header.get("ZDITHER0")
    is_usual = (
        all(header.get(key) == value for key, value in _USUAL.items())
        and all(header[key] == _NEUTRAL[key[:5]] for key in header if key[:5] in _NEUTRAL)
        and header.get("ZTILE1", header["ZNAXIS1"]) == header["ZNAXIS1"]
        and named.get("BYTEPIX", 4) == 4
        and header.get("ZCMPTYPE") in _NAMES
        and dither in _DITHERS
        and all(
            type(x) is int and 0 < x < 1 << 30 for x in (rows, block, seed, header.get("THEAP", 1))
        )
        and (blank is None or (type(blank) is int and abs(blank + 0.5) < 1 << 31))
    )
    return (rows, block, _DITHERS.index(dither), seed, blank) if is_usual else None


def _row_type(header: fits.Header) -> np.dtype[Any] | None:
    forms = {
        header.get(f"TTYPE{i}"): str(header.get(f"TFORM{i}")).removeprefix("1").partition("(")[0]
        for i in range(1, header["TFIELDS"] + 1)
    }
    if not forms.keys() <= {*_NEEDED, "GZIP_COMPRESSED_DATA"} or not {*forms.values()} <= {*_FORMS}:
        return None
    kind = np.dtype([(name, *_FORMS[form]) for name, form in forms.items()])
    is_whole = all(name in forms and kind[name].shape == own for name, own in _NEEDED.items())
    return kind if is_whole and kind.itemsize == header["NAXIS1"] else None
