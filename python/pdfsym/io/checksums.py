"""The checksums of FITS files, summed a block at a time so that no file is held in memory.

Astropy keeps the old cards when it saves a file that was edited. So data that fail their DATASUM
count as damaged only if the headers are still exactly as they were written.
"""

from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from astropy.io import fits

_ALL_ONES, _BLOCK = 0xFFFFFFFF, 1 << 20
_PUNCTUATION = b":;<=>?@[\\]^_`"
ROOM = {"CHECKSUM": "0" * 16, "DATASUM": "0" * 10}
"""The cards that `seal` fills in."""


class Failure(NamedTuple):
    """An HDU whose data fail their checksum."""

    number: int
    is_resaved: bool
    """Whether the headers show that another tool has saved the file since."""


def first_header() -> bytes:
    """Return the empty HDU that starts our tables.

    It lacks the optional card EXTEND. Astropy adds that to any file that it saves, which shows.
    """
    return fits.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, **ROOM}).tostring().encode()


def seal(path: Path) -> None:
    """Fill in the checksums of a new file, whose headers all have ROOM."""
    with path.open("rb+") as file:
        for _, (start, data_start, end) in _hdus(path):
            file.seek(start)  # astropy's header may have gained EXTEND
            header = fits.Header.fromstring(file.read(data_start - start))
            datasum = _sum(file, data_start, end)
            header["DATASUM"] = str(datasum)
            text = header.tostring().encode()
            header["CHECKSUM"] = _encoded(_ALL_ONES - _folded(_added(text) + datasum))
            file.seek(start)
            file.write(header.tostring().encode())


def failures(path: Path) -> tuple[Failure, ...]:
    """Return the HDUs of a whole file that fail."""
    stat = path.stat()
    return tuple(_failures(path, stat.st_size, stat.st_mtime_ns))


@lru_cache(64)
def _failures(path: Path, _size: int, _changed: int) -> list[Failure]:
    failed, first_is_whole = [], False
    with path.open("rb") as file:
        for number, (header, (start, data_start, end)) in enumerate(_hdus(path)):
            recorded = str(header.get("DATASUM")).strip()
            if not (recorded.isdecimal() or header.get("CHECKSUM")):
                continue
            of_header, of_data = _sum(file, start, data_start), _sum(file, data_start, end)
            datasum = int(recorded) if recorded.isdecimal() else of_data
            is_whole = _folded(of_header + datasum) == _ALL_ONES or "CHECKSUM" not in header
            first_is_whole |= is_whole and number == 0
            if of_data != datasum:
                is_resaved = not is_whole or ("PDFSYM" in header and not first_is_whole)
                failed.append(Failure(number, is_resaved))
            elif not (is_whole or recorded.isdecimal()):
                failed.append(Failure(number, False))
    return failed


def _hdus(path: Path) -> list[tuple[Any, tuple[int, int, int]]]:
    """Return each header, with where it starts, and where its data start and end."""
    with fits.open(path, disable_image_compression=True, memmap=False) as hdus:
        places = [(hdu.header, hdu.fileinfo()) for hdu in hdus]
    return [
        (header, (place["hdrLoc"], place["datLoc"], place["datLoc"] + place["datSpan"]))
        for header, place in places
    ]


def _sum(file: IO[bytes], start: int, end: int) -> int:
    file.seek(start)
    blocks = (file.read(min(_BLOCK, end - at)) for at in range(start, end, _BLOCK))
    return _folded(sum(map(_added, blocks)))


def _added(block: bytes) -> int:
    return int(np.frombuffer(block + bytes(-len(block) % 4), ">u4").sum(dtype=np.uint64))


def _folded(total: int) -> int:
    """Add the carries back in, as a sum in ones' complement does."""
    return total and (total - 1) % _ALL_ONES + 1


def _encoded(value: int) -> str:
    """Spread each byte over four letters or digits, as in appendix J of the FITS standard."""
    columns = []
    for byte in value.to_bytes(4):
        codes = [ord("0") + byte // 4] * 4
        codes[0] += byte % 4
        for first in (0, 2):
            while codes[first] in _PUNCTUATION or codes[first + 1] in _PUNCTUATION:
                codes[first] += 1
                codes[first + 1] -= 1
        columns.append(codes)
    text = "".join(chr(code) for row in zip(*columns, strict=True) for code in row)
    return text[-1] + text[:-1]
