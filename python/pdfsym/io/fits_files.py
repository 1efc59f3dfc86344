"""FITS files, checked against their own size before any data are read."""

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from pdfsym._base.checks import warn

from .checksums import ROOM, failures

BLOCK_BYTES = 2880

# Of a plane or a compressed tile: 32768² pixels. A header may claim anything.
MAX_PIXELS = 1 << 30


@contextmanager
def open_fits(path: Path, warns: bool = True) -> Iterator[fits.HDUList]:
    """Open a file whose every HDU is all there. Archives hold frames whose checksums are stale."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        stat = path.stat()
        _check_whole(path, stat.st_size, stat.st_mtime_ns)
        for failure in failures(path)[:1] if warns else ():
            warn(
                f"HDU {failure.number} of {path.name} fails its DATASUM: its data have been "
                "damaged or changed since they were written"
            )
        with fits.open(path, memmap=False) as hdus:
            yield hdus


@lru_cache(64)
def _check_whole(path: Path, size: int, _changed: int) -> None:
    whole, end = 0, 0
    with path.open("rb") as file, suppress(OSError, KeyError, TypeError, AttributeError):
        for hdu in fits.open(file, disable_image_compression=True):
            place = hdu.fileinfo()
            if not 0 <= hdu.size <= size - place["datLoc"]:
                raise ValueError(
                    f"truncated or corrupt: HDU {whole} claims {hdu.size} bytes, but "
                    f"{size - place['datLoc']} remain"
                )
            if hdu.header.get("ZIMAGE"):
                _check_tiles(whole, hdu.header)
            whole, end = whole + 1, place["datLoc"] + place["datSpan"]
    with path.open("rb") as file:
        file.seek(end)
        if file.read(8).strip(b"\0 \n"):
            raise ValueError(f"truncated or corrupt: the header of HDU {whole} is broken")


def _check_tiles(index: int, header: fits.Header) -> None:
    axes = range(1, header["ZNAXIS"] + 1)
    shape = [header[f"ZNAXIS{i}"] for i in axes]
    tile = [header.get(f"ZTILE{i}", shape[0] if i == 1 else 1) for i in axes]
    tiles = math.prod(-(-side // step) for side, step in zip(shape, tile, strict=True))
    if tiles != header["NAXIS2"] or math.prod(tile) > MAX_PIXELS:
        raise ValueError(
            f"corrupt: HDU {index} claims a compressed image of {'×'.join(map(str, shape))} "
            f"pixels, but holds {header['NAXIS2']} tiles"
        )


def find_hdu(hdus: fits.HDUList, member: str) -> Any:
    """Return the HDU of this number or name, or NAME,EXTVER."""
    name, _, version = (word.strip() for word in member.partition(","))
    alike = [hdu for hdu in hdus if name.upper() in (hdu.name.upper(), hdu.header.get("EXTTYPE"))]
    if alike and not (name.isdecimal() or version):
        return alike[0]
    try:
        return hdus[int(name) if name.isdecimal() else (name, int(version)) if version else name]
    except (KeyError, IndexError):
        names = ", ".join(hdu.name or str(i) for i, hdu in enumerate(hdus[:12]))
        raise ValueError(f"it has no HDU {member}, only {names}") from None


def image_hdus(hdus: fits.HDUList) -> list[Any]:
    """Return the HDUs that hold pixels."""
    return [hdu for hdu in hdus if hdu.is_image and hdu.shape]


def header_text(value: Any) -> str:
    """Write a value as JSON in which no character means anything to a FITS header."""
    text = json.dumps(value, separators=(",", ":"))
    return text.translate({ord(c): f"\\u{ord(c):04x}" for c in "'& /\x7f"})


def describe(header: fits.Header, meta: dict[str, Any]) -> None:
    """Record settings in a header, with the two that matter most in cards of their own.

    It also gets room for its checksums.
    """
    header["FORMAT"] = (meta["format_version"], "of pdfsym's files")
    if meta.get("frame") in ("pixel", "sky"):
        header["FRAME"] = (meta["frame"], "axes of the estimators")
    header["LONGSTRN"] = ("OGIP 1.0", "long text goes on in CONTINUE cards")
    header["PDFSYM"] = header_text(meta)
    header.update(ROOM)
