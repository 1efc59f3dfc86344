"""The measurement of one file of stamps, or of one CCD frame."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, warn
from pdfsym._base.progress import progress
from pdfsym.catalogs.flags import Flag
from pdfsym.pixels.estimators import measure
from pdfsym.pixels.frames.exposure import measure_image
from pdfsym.pixels.frames.psfs import Stars
from pdfsym.pixels.images import working_type

from .access import FileError, reading, split_member
from .frames import read_frame, read_positions, read_psf
from .stamps import StampFile, open_stamps

COMPANIONS = ("psf", "noise", "positions", "stars", "mask", "weight")
_FOR_BOTH = {"psf", "beta", "floor", "sky", "psf_sky", "extended", "noise_variance"}
FOR_STAMPS = {*_FOR_BOTH, "noise", "jacobian"}
FOR_FRAMES = {
    *_FOR_BOTH,
    *("positions", "stars", "mask", "weight", "size", "threshold", "saturation"),
    *("noise_stamps", "keep_distortion", "chip", "psf_order", "on_frame_only"),
}
SETTINGS = sorted((FOR_STAMPS | FOR_FRAMES) - set(COMPANIONS))

_CHUNK_ROWS = 1 << 16
_BLOCK_PIXELS = 1 << 23
# A single image of more pixels than this is more likely a frame than a stamp.
_LARGE_STAMP = 256**2


@dataclass(frozen=True)
class Job:
    """An input, the files that go with it, and how to measure it."""

    image: str
    exposure: str
    companions: dict[str, str]
    settings: dict[str, Any]
    is_frame: bool

    def chunks(self, threads: int | None) -> Iterator[Callable[[], Table]]:
        """Yield a function for each chunk of the catalogue, so that finished ones are skipped."""
        with reading(split_member(self.image)[0]):
            if self.is_frame:
                yield partial(self._frame, threads)
            else:
                yield from self._stamp_chunks(threads)

    def _stamp_chunks(self, threads: int | None) -> Iterator[Callable[[], Table]]:
        with ExitStack() as stack:
            files = dict(stack.enter_context(open_stamps(self.image)))
            for role, name in self.companions.items():
                files[role] = stack.enter_context(open_stamps(name, role))[role]
            count = len(files["stamps"])
            if "psf" not in files:
                raise ValueError("it holds no image named PSF: give one with --psf (psf=)")
            for role, allowed in (("psf", (1, count)), ("noise", (count,))):
                if role in files and len(files[role]) not in allowed:
                    raise ValueError(
                        f"it has {count} stamps, but {files[role].path} has {len(files[role])} "
                        f"{role} images"
                    )
            if count == 0:
                raise ValueError("it holds no stamps")
            if count == 1 and files["stamps"].largest > _LARGE_STAMP:
                warn(
                    f"{self.image} is taken as one stamp; for a frame give --detect or --positions"
                )
            with progress(count, self.exposure, "stamps") as advance:
                for start in range(0, count, _CHUNK_ROWS):
                    stop = min(start + _CHUNK_ROWS, count)
                    yield partial(self._stamps, files, start, stop, threads)
                    advance(stop - start)

    def _stamps(
        self, files: dict[str, StampFile], first: int, last: int, threads: int | None
    ) -> Table:
        options = dict(self.settings)
        sky, psf_sky = options.pop("sky", None), options.pop("psf_sky", None)
        step = max(_BLOCK_PIXELS // max(file.largest for file in files.values()), 1)
        tables = []
        for start in range(first, last, step):
            images = {
                role: file.read(start, min(start + step, last)) for role, file in files.items()
            }
            psf = _less_sky(images["psf"], psf_sky)
            _refuse_pedestal(psf[0], files["psf"].path)
            noise = _less_sky(images["noise"], sky) if "noise" in images else None
            try:
                tables.append(
                    measure(
                        _less_sky(images["stamps"], sky), psf, noise, threads=threads, **options
                    )
                )
            except ValueError as error:
                raise ValueError(
                    f"{error} (counting from stamp {start})" if start else str(error)
                ) from None
        columns = {
            name: np.concatenate([t[name].data for t in tables]) for name in tables[0].colnames
        }
        table = Table({**columns, "stamp": np.arange(first, last)}, meta=tables[0].meta, copy=False)
        table["exposure"] = np.full(len(table), self.exposure.encode())
        return table

    def _frame(self, threads: int | None) -> Table:
        options, given = dict(self.settings), self.companions
        frame = read_frame(self.image)
        if frame.wcs is None:
            warn(f"{self.image} has no celestial WCS, so its estimators stay in the pixel frame")
        planes: dict[str, Any] = {
            key: read_frame(given[key], key).image for key in ("mask", "weight") if key in given
        }
        order, psf_sky = options.pop("psf_order", None), options.pop("psf_sky", None)
        psf = (
            Stars(read_positions(given["stars"]), order)
            if "stars" in given
            else read_psf(given["psf"])
        )
        if isinstance(psf, np.ndarray):
            psf = _less_sky(psf[None], psf_sky)[0]
            _refuse_pedestal(psf, given["psf"])
        on_frame_only = options.pop("on_frame_only", False)
        options = {"saturation": frame.saturation, **frame.planes, **planes, **options}
        table = measure_image(
            frame.image,
            psf,
            wcs=frame.wcs,
            positions=read_positions(given["positions"]) if "positions" in given else None,
            background=options.pop("sky", None),
            exposure=self.exposure,
            threads=threads,
            **options,
        )
        return table[table["flags"] != Flag.EDGE] if on_frame_only else table


def _border(images: Array) -> Array:
    sides = (images[..., 0, :], images[..., -1, :], images[..., 1:-1, 0], images[..., 1:-1, -1])
    return np.concatenate([np.asarray(side) for side in sides], axis=-1)


def _less_sky(images: Any, sky: float | str | None) -> Any:
    """Subtract a level, or for "edge" the median of each image's border."""
    if sky is None:
        return images
    if isinstance(images, list):
        return [_less_sky(image, sky) for image in images]
    level = np.median(_border(images), axis=-1)[..., None, None] if sky == "edge" else sky
    dtype = working_type(images.dtype).newbyteorder("=")
    return images.astype(dtype) - np.asarray(level, dtype)


def _refuse_pedestal(psf: Array, path: object) -> None:
    level = float(np.median(_border(psf)))
    if min(psf.shape) > 8 and abs(level) * psf.size > 0.5 * abs(psf.sum(dtype=float)):
        raise FileError(f"{path}: the PSF sits on a level of {level:g}: give --psf-sky (psf_sky=)")
