"""Stamps in FITS, HDF5 and .npy files, read a block at a time."""

import json
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from pdfsym._base.checks import Array, optional_import
from pdfsym.frames.layouts import WEIGHTS, Plane, belonging, plane_name, role_of
from pdfsym.io import fits_files, hdf5
from pdfsym.io.checksums import ROOM, seal
from pdfsym.io.errors import PathLike, reading
from pdfsym.io.inputs import FORMAT_VERSION, check_version, sniff, split_member, unzipped
from pdfsym.io.outputs import whole_file
from pdfsym.io.tables import output_format, plain_settings

from .checks import is_frame
from .images import MAX_SIDE, check_shape

ROLES = ("psf", "noise", "mask", *WEIGHTS)
"""HDUs or datasets of these roles go with a file's stamps."""
_STAMPS_IN_CHUNK = 32


@dataclass(frozen=True)
class _Cube:
    name: str
    shape: tuple[int, ...]
    read: Callable[[int, int], Array]
    header: Any = field(default_factory=dict)

    def __len__(self) -> int:
        return self.shape[0] if len(self.shape) == 3 else 1


class StampFile:
    """The images of one role in an open file, numbered through all its HDUs."""

    def __init__(self, path: Path, cubes: list[_Cube]) -> None:
        self.path, self._cubes = path, cubes
        for cube in cubes:
            check_shape(f"image {cube.name}".strip(), cube.shape[len(cube.shape) == 3 :], 1)
        self.header = cubes[0].header
        self.name = cubes[0].name
        self._starts = np.cumsum([0, *map(len, cubes)])
        self.largest = max((math.prod(cube.shape[-2:]) for cube in cubes), default=1)
        """The pixels of the largest image."""

    def __len__(self) -> int:
        return int(self._starts[-1])

    def read(self, start: int, stop: int) -> Array | list[Array]:
        """Return some images, as a cube if they lie in one. A single image serves all rows."""
        if len(self) == 1:
            start, stop = 0, 1
        pieces = []
        first, last = np.searchsorted(self._starts, [start, stop - 1], "right") - 1
        with reading(self.path):
            for cube, offset in zip(
                self._cubes[first : last + 1], self._starts[first:], strict=False
            ):
                rows = max(start - int(offset), 0), min(stop - int(offset), len(cube))
                pieces.append(cube.read(*rows).reshape(-1, *cube.shape[-2:]))
        return pieces[0] if len(pieces) == 1 else [image for piece in pieces for image in piece]


@contextmanager
def open_stamps(name: PathLike, role: str = "stamps") -> Iterator[dict[str, StampFile]]:
    """Yield the file's images under `role`, with any of ROLES that go with them."""
    path = split_member(name)[0]
    with _open_cubes(name, role) as by_role:
        with reading(path):
            files = {key: StampFile(path, cubes) for key, cubes in by_role.items() if cubes}
        yield files


def holds_frame(name: PathLike) -> bool:
    """Say whether a file's first image is a frame of many sources. A cube holds stamps."""
    path = split_member(name)[0]
    with reading(path):
        if sniff(path) == "asdf":
            return True
    with _open_cubes(name, "stamps") as by_role, reading(path):
        first = by_role["stamps"][0]
        if len(first.shape) != 2:
            return False
        return max(first.shape) > MAX_SIDE or is_frame(first.read(0, 1).reshape(first.shape))


@contextmanager
def _open_cubes(name: PathLike, role: str) -> Iterator[dict[str, list[_Cube]]]:
    path, member = split_member(name)
    with ExitStack() as stack:
        with reading(path):
            plain = stack.enter_context(unzipped(path))
            listers = {"fits": _fits_cubes, "hdf5": _hdf5_cubes, "npy": _npy_cubes}
            form = sniff(plain)
            if form not in listers:
                raise ValueError("it is not FITS, HDF5 or .npy, or is corrupt")
            cubes, chosen = listers[form](plain, member, stack)
            by_role = {
                r: [cube for cube in cubes if role_of(cube.name) == r] for r in (*ROLES, role)
            }
            others = [cube for cube in cubes if role_of(cube.name) == "science"]
            by_role[role] = (
                chosen or by_role[role] or [c for c in others if c.name.lower() == role] or others
            )
            if role == "stamps" and chosen:
                _keep_companions(by_role, cubes, chosen[0])
            if not by_role[role]:
                raise ValueError("it holds no images")
            if form == "hdf5" and len(by_role[role]) > 1:
                names = ", ".join(cube.name for cube in by_role[role][:8])
                raise ValueError(f"it holds several datasets ({names}): name one, as in file[name]")
        yield by_role


def _keep_companions(by_role: dict[str, list[_Cube]], cubes: list[_Cube], chosen: _Cube) -> None:
    """Of several masks or weights, keep the one that belongs to the stamps that were picked."""
    role = role_of(chosen.name)
    if role in ("mask", *WEIGHTS):
        raise ValueError(f"{chosen.name} is a {role} plane, and holds no galaxies")
    planes = [Plane({"EXTNAME": cube.name, **cube.header}) for cube in cubes]
    for role in ("mask", *WEIGHTS):
        matching = belonging(
            planes, next(p for p, c in zip(planes, cubes, strict=True) if c is chosen), [role]
        )
        by_role[role] = [
            cube for cube, plane in zip(cubes, planes, strict=True) if plane in matching
        ]


def write_stamps(
    path: PathLike,
    blocks: Iterable[tuple[Array, Array | None]],
    count: int,
    psf: Array,
    settings: dict[str, Any],
    overwrite: bool,
) -> None:
    """Stream blocks of float32 stamps and noise stamps, shaped as `psf`, to FITS or HDF5."""
    form = output_format(path)
    if form not in ("fits", "hdf5"):
        raise ValueError(f"stamps are written as .fits, .h5 or .hdf5, not as {Path(path).name}")
    meta = {**plain_settings(settings), "format_version": FORMAT_VERSION}
    with whole_file(path, overwrite) as draft:
        (_write_fits if form == "fits" else _write_hdf5)(draft, blocks, count, psf, meta)


def _mapped(
    path: Path, dtype: Any, offset: int, shape: tuple[int, ...]
) -> Callable[[int, int], Array]:
    """Map only the rows asked for, so that the pages of earlier ones are let go."""
    each = math.prod(shape[-2:]) * np.dtype(dtype).itemsize
    return lambda a, b: np.memmap(path, dtype, "r", offset + a * each, (b - a, *shape[-2:]))


def _sliced(array: Any, dimensions: int) -> Callable[[int, int], Array]:
    return lambda a, b: np.asarray(array[a:b] if dimensions == 3 else array[:, :])


def _fits_cubes(
    path: Path, member: str | None, stack: ExitStack
) -> tuple[list[_Cube], list[_Cube]]:
    hdus = stack.enter_context(fits_files.open_fits(path))
    if "PDFSYM" in hdus[0].header:
        check_version(json.loads(hdus[0].header["PDFSYM"])["format_version"])
    wanted = None if member is None else fits_files.find_hdu(hdus, member)
    cubes, chosen = [], []
    for hdu in fits_files.image_hdus(hdus):
        header, read = hdu.header, _sliced(hdu.section, len(hdu.shape))
        plain = (header.get("BSCALE", 1), header.get("BZERO", 0)) == (1, 0)
        if header["BITPIX"] < 0 and plain and not isinstance(hdu, fits.CompImageHDU):
            read = _mapped(path, f">f{-header['BITPIX'] // 8}", hdu.fileinfo()["datLoc"], hdu.shape)
        elif "BLANK" in header and header["BITPIX"] > 0:
            read = _blanked(
                read, header["BLANK"] * header.get("BSCALE", 1) + header.get("BZERO", 0)
            )
        cubes.append(_Cube(plane_name(header), hdu.shape, read, header))
        chosen += [cubes[-1]] if hdu is wanted else []
    if member is not None and not chosen:
        raise ValueError(f"its HDU {member} holds no image")
    return cubes, chosen


def _blanked(read: Callable[[int, int], Array], blank: float) -> Callable[[int, int], Array]:
    return lambda a, b: np.ma.masked_equal(read(a, b), blank)


def _hdf5_cubes(
    path: Path, member: str | None, stack: ExitStack
) -> tuple[list[_Cube], list[_Cube]]:
    file = stack.enter_context(optional_import("h5py", "hdf5").File(path, "r"))
    if "pdfsym" in file.attrs:
        check_version(json.loads(file.attrs["pdfsym"])["format_version"])
    cubes, seen = [], set()
    for name, item in hdf5.datasets(file):
        if item.ndim in (2, 3) and (item not in seen or name == (member or "").strip("/")):
            hdf5.check_size(name, item)
            cubes.append(_Cube(name, item.shape, _sliced(item, item.ndim)))
            seen.add(item)
    chosen = [cube for cube in cubes if member is not None and cube.name == member.strip("/")]
    if member is not None and not chosen:
        raise ValueError(f"it has no images named {member}")
    return cubes, chosen


def _npy_cubes(path: Path, member: str | None, stack: ExitStack) -> tuple[list[_Cube], list[_Cube]]:
    try:
        array = np.load(path, mmap_mode="r")
    except (ValueError, OverflowError) as error:
        raise ValueError(f"truncated, corrupt or not an array of numbers ({error})") from None
    if array.flags.c_contiguous:
        return [_Cube("", array.shape, _mapped(path, array.dtype, array.offset, array.shape))], []
    return [_Cube("", array.shape, _sliced(array, array.ndim))], []


def _write_fits(
    path: Path,
    blocks: Iterable[tuple[Array, Array | None]],
    count: int,
    psf: Array,
    meta: dict[str, Any],
) -> None:
    primary = fits.PrimaryHDU()
    fits_files.describe(primary.header, meta)
    fits.HDUList([primary, fits.ImageHDU(psf, fits.Header(ROOM), "PSF")]).writeto(path)
    size, done = 4 * psf.size * count, 0
    span = fits_files.BLOCK_BYTES + size + -size % fits_files.BLOCK_BYTES
    with path.open("rb+") as file:
        start = file.seek(0, 2)
        for block in blocks:
            for index, (name, images) in enumerate(zip(("STAMPS", "NOISE"), block, strict=True)):
                if images is None:
                    continue
                if not done:
                    header = fits.ImageHDU(images[:1], fits.Header(ROOM), name).header
                    header["NAXIS3"] = count
                    file.truncate(start + (index + 1) * span)
                    file.seek(start + index * span)
                    file.write(header.tostring().encode())
                file.seek(start + index * span + fits_files.BLOCK_BYTES + done)
                file.write(images.astype(">f4").data)
            done += block[0].nbytes
    seal(path)


def _write_hdf5(
    path: Path,
    blocks: Iterable[tuple[Array, Array | None]],
    count: int,
    psf: Array,
    meta: dict[str, Any],
) -> None:
    with hdf5.created(path) as file:
        file.attrs["pdfsym"], done = json.dumps(meta), 0
        file.create_dataset("psf", data=psf, fletcher32=True)
        layout = {"chunks": (min(count, _STAMPS_IN_CHUNK), *psf.shape), "fletcher32": True}
        for block in blocks:
            for name, images in zip(("stamps", "noise"), block, strict=True):
                if images is not None:
                    cube = file.require_dataset(name, (count, *psf.shape), "f4", **layout)
                    cube[done : done + len(images)] = images
            done += len(block[0])
