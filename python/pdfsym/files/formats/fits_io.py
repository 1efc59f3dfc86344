"""FITS files, checked against their own size before any data are read."""

import itertools
import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from pdfsym._base.checks import warn

BLOCK_BYTES = 2880

# Of a plane or a compressed tile: 32768² pixels. A header may claim anything.
MAX_PIXELS = 1 << 30


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Open a file whose every HDU is all there."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        stat = path.stat()
        for fault in _checked(path, stat.st_size, stat.st_mtime_ns):
            warn(fault)
        with fits.open(path, memmap=False) as hdus:
            yield hdus


@lru_cache(64)
def _checked(path: Path, size: int, _changed: int) -> tuple[str, ...]:
    """Refuse a file that is not all there, and return what its checksums say against it."""
    faults: list[str] = []
    with path.open("rb") as file:
        for index in itertools.count():
            if not file.peek(1)[:8].strip(b"\0 \n"):
                break
            start = file.tell()
            try:
                header = fits.Header.fromfile(file)
                sides = [header[f"NAXIS{i + 1}"] for i in range(header["NAXIS"])]
                values = (math.prod(sides) if sides else 0) + header.get("PCOUNT", 0)
                claimed = abs(header["BITPIX"]) // 8 * header.get("GCOUNT", 1) * values
            except (OSError, ValueError, KeyError, TypeError):
                raise ValueError(
                    f"truncated or corrupt: the header of HDU {index} is broken"
                ) from None
            if min(sides, default=0) < 0 or not 0 <= claimed <= size - file.tell():
                raise ValueError(
                    f"truncated or corrupt: HDU {index} claims {claimed} bytes, but "
                    f"{size - file.tell()} remain"
                )
            if header.get("ZIMAGE"):
                _check_tiles(index, header)
            data, end = file.tell(), file.tell() + claimed + -claimed % BLOCK_BYTES
            if fault := _failed_sum(header, file, start, data, end):
                faults.append(f"HDU {index} of {path.name} fails its {fault}")
            file.seek(end)
    return tuple(faults[:1])


def _failed_sum(header: fits.Header, file: BinaryIO, start: int, data: int, end: int) -> str:
    """Check DATASUM and CHECKSUM: sums of 32-bit words with end-around carry, so modulo 2³² − 1."""
    claim, has_checksum = (str(header.get(key) or "").strip() for key in ("DATASUM", "CHECKSUM"))
    if not (claim.isdecimal() or has_checksum):
        return ""

    def total(begin: int, stop: int) -> int:
        file.seek(begin)
        blocks = (file.read(min(stop - at, 1 << 22)) for at in range(begin, stop, 1 << 22))
        return sum(
            int(np.frombuffer(b + bytes(-len(b) % 4), ">u4").sum(dtype=np.uint64)) for b in blocks
        )

    found = total(data, end)
    if claim.isdecimal() and (found - int(claim)) % 0xFFFFFFFF:
        return "DATASUM: its data have been damaged or changed since they were written"
    if has_checksum and (found + total(start, data)) % 0xFFFFFFFF:
        changed = "header has" if claim else "header or data have"
        return f"CHECKSUM: its {changed} changed since it was written"
    return ""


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
    """Record settings in a header, with the two that matter most in cards of their own."""
    header["FORMAT"] = (meta["format_version"], "of pdfsym's files")
    if meta.get("frame") in ("pixel", "sky"):
        header["FRAME"] = (meta["frame"], "axes of the estimators")
    header["LONGSTRN"] = ("OGIP 1.0", "long text goes on in CONTINUE cards")
    header["PDFSYM"] = header_text(meta)
