"""FITS files, checked against their own size before any data are read."""

import itertools
import json
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table
from astropy.utils.exceptions import AstropyWarning

from pdfsym._base.checks import Array

BLOCK_BYTES = 2880

# Of a plane or a compressed tile: 32768² pixels. A header may claim anything.
MAX_PIXELS = 1 << 30

_AS_STORED = re.compile(r".(f[48]|i[248]|S[1-9]\d*)")
_BLOCK_ROWS = 1 << 16


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Open a file whose every HDU is all there."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        _check_sizes(path)
        with fits.open(path, memmap=False) as hdus:
            yield hdus


def _check_sizes(path: Path) -> None:
    size = path.stat().st_size
    with path.open("rb") as file:
        for index in itertools.count():
            if not file.peek(1)[:8].strip(b"\0 \n"):
                return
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
            file.seek(claimed + -claimed % BLOCK_BYTES, 1)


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


def read_table(path: Path, member: str | None) -> Table:
    """Read the named table, or else the only one or the first with estimators."""
    with open_fits(path) as hdus:
        tables = [
            h for h in hdus if isinstance(h, fits.BinTableHDU | fits.TableHDU) and not h.is_image
        ]
        if member is not None:
            tables = [hdu for hdu in tables if hdu is find_hdu(hdus, member)]
        if not tables:
            raise ValueError("it holds no table; `pdfsym measure` turns images into one")
        if len(tables) > 1:
            tables = [h for h in tables if "G1" in h.columns.names or h.name == "LDAC_OBJECTS"]
            if len(tables) != 1:
                raise ValueError("it holds several tables: name one, as in file.fits[1]")
        table = Table.read(tables[0], mask_invalid=False, character_as_bytes=True)
    for name in table.colnames:
        null = tables[0].columns[name].null if name in tables[0].columns.names else None
        if null is not None and not hasattr(table[name], "mask"):
            table[name] = np.ma.masked_equal(table[name], null)
    if "PDFSYM" in table.meta:
        table.meta = json.loads(table.meta["PDFSYM"])
    return table


def write_table(table: Table, path: Path) -> None:
    """Write a table, with its settings as JSON and its text as UTF-8."""
    plain = table.copy(copy_data=False)
    plain.convert_unicode_to_bytestring()
    plain.meta = {}
    for name in plain.colnames:
        if plain[name].dtype == np.int8:  # astropy would write booleans
            plain[name] = plain[name].astype(np.int16)
    # Astropy copies a table several times over, so rows that need no scaling are written here.
    direct = all(
        type(column) is Column and column.ndim == 1 and _AS_STORED.fullmatch(column.dtype.str)
        for column in plain.itercols()
    )
    hdu = fits.table_to_hdu(plain[:0] if direct else plain, character_as_bytes=True)
    describe(hdu.header, table.meta)
    if not direct:
        return fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path)
    hdu.header["NAXIS2"] = len(plain)
    stored = plain.dtype.newbyteorder(">")
    blocks = (plain[i : i + _BLOCK_ROWS] for i in range(0, len(plain), _BLOCK_ROWS))
    _write_rows(path, hdu.header, (np.rec.fromarrays(list(b.itercols()), stored) for b in blocks))


def _write_rows(path: Path, header: fits.Header, blocks: Iterable[Array]) -> None:
    with path.open("wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        for block in blocks:
            block.tofile(file)
        file.write(bytes(-file.tell() % BLOCK_BYTES))


def describe(header: fits.Header, meta: dict[str, Any]) -> None:
    """Record settings in a header, with the two that matter most in cards of their own."""
    header["FORMAT"] = (meta["format_version"], "of pdfsym's files")
    if meta.get("frame") in ("pixel", "sky"):
        header["FRAME"] = (meta["frame"], "axes of the estimators")
    header["PDFSYM"] = header_text(meta)


def can_join(chunks: Sequence[Path]) -> bool:
    """Say whether files from `write_table` have the same columns, but for the width of the last."""
    layouts = set()
    for chunk in chunks:
        header = fits.getheader(chunk, 1)
        last = f"TFORM{header['TFIELDS']}"
        header[last] = (
            header[last].lstrip("0123456789") if header[last][-1] == "A" else header[last]
        )
        layouts.add(tuple((key, value) for key, value in header.items() if key.startswith("T")))
        if header["PCOUNT"] or len(layouts) > 1:
            return False
    return True


def join_tables(chunks: Sequence[Path], path: Path, meta: dict[str, Any]) -> None:
    """Join the rows of files that `can_join`, holding one of them at a time."""
    spans, header = [], None
    for chunk in chunks:
        with fits.open(chunk) as hdus:
            own = hdus[1].header
            spans.append((hdus[1].fileinfo()["datLoc"], own["NAXIS2"], own["NAXIS1"]))
        header = own if header is None or own["NAXIS1"] > header["NAXIS1"] else header
    assert header is not None
    header["NAXIS2"] = sum(rows for _, rows, _ in spans)
    describe(header, meta)
    widest = header["NAXIS1"]

    def padded(chunk: Path, span: tuple[int, int, int]) -> Array:
        start, rows, width = span
        data = np.fromfile(chunk, np.uint8, rows * width, offset=start).reshape(rows, width)
        return np.pad(data, [(0, 0), (0, widest - width)]) if width < widest else data

    _write_rows(path, header, map(padded, chunks, spans))
