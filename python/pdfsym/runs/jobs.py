"""The measurement of one file of stamps, or of one CCD frame."""

from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, collected_warnings, warn
from pdfsym._base.columns import put_column
from pdfsym._base.tasks import progress
from pdfsym.catalog.flags import Flag
from pdfsym.catalog.positions import read_positions
from pdfsym.frames.band_files import check_band, images_of, member_for
from pdfsym.frames.bands import in_band
from pdfsym.frames.files import FrameFile, read_frame
from pdfsym.frames.frame import as_weight
from pdfsym.frames.identity import check_belong
from pdfsym.frames.layouts import WEIGHTS, defect_bits, defects
from pdfsym.frames.noise import NoisePower, noise_power
from pdfsym.frames.planes import Weights
from pdfsym.io import fits_files
from pdfsym.io.errors import FileError, PathLike, reading
from pdfsym.io.inputs import sniff, split_member, unzipped
from pdfsym.io.tables import read_table
from pdfsym.psf.files import in_pixels, read_psf
from pdfsym.psf.images import check_pedestal
from pdfsym.psf.residuals import psf_residuals
from pdfsym.psf.stars import Stars
from pdfsym.scene.measure import measure_scene
from pdfsym.scene.weights import SceneWeights
from pdfsym.stamps.cutouts import measure_image
from pdfsym.stamps.estimators import measure
from pdfsym.stamps.files import StampFile, holds_frame, open_stamps
from pdfsym.stamps.images import working_type
from pdfsym_options import INPUT_GROUPS, FrameOptions, flags_of, help_of

_PSF_NEEDED = "a frame needs either --psf or --stars (psf= or stars=)"
_CHUNK_ROWS = 1 << 16
_BLOCK_PIXELS = 1 << 23
_FLAGS = {kind: flags_of(*groups) for kind, groups in INPUT_GROUPS.items()}
OPTIONS = {kind: set(flags) - {"threads"} for kind, flags in _FLAGS.items()}
"""What each kind of input takes."""
COMPANIONS = {name for flags in _FLAGS.values() for name in flags if flags[name]["is_file"]}
"""Those of them that are files."""
# A noise spectrum is measured on up to this many pixels of blanks.
_MOST_PIXELS = 1 << 25


@dataclass(frozen=True)
class Job:
    """An input, the files that go with it, and how to measure it."""

    image: str
    name: str
    """Of the input, within the run."""
    companions: dict[str, str]
    settings: dict[str, Any]
    kind: str
    """One of OPTIONS."""
    bands: dict[str, dict[str, str]] = field(default_factory=dict)
    """For a scene of several bands: each one's image and companions, by their roles."""
    may_be_frame: bool = False
    """For stamps: whether only another input said that they are."""
    shared: Sequence[str] = ()
    """Those of its files that also go with other inputs."""

    @property
    def files(self) -> list[str]:
        """All that it reads."""
        of_bands = (name for band in self.bands.values() for name in band.values())
        return list(dict.fromkeys([self.image, *self.companions.values(), *of_bands]))

    def chunks(self, threads: int | None) -> Generator[Callable[[], Table], None, None]:
        """Yield a function for each chunk of the catalogue, so that finished ones are skipped."""
        if self.kind != "stamps":
            yield partial(self._frame, threads)
        else:
            yield from self._stamp_chunks(threads)

    def _stamp_chunks(self, threads: int | None) -> Iterator[Callable[[], Table]]:
        if self.may_be_frame and holds_frame(self.image):
            raise ValueError(
                "it is a frame of many sources, but the run measures stamps. Measure it apart, or "
                "give --no-scene (scene=False) if it is the stamp of one galaxy"
            )
        with ExitStack() as stack:
            files = dict(stack.enter_context(open_stamps(self.image)))
            check_belong(self.companions, self.image, self.shared)
            for role, name in self.companions.items():
                if role != "noise_power":
                    files[role] = stack.enter_context(open_stamps(name, role))[role]
            count = len(files["stamps"])
            if "psf" not in files:
                raise ValueError("it holds no image named PSF: give one with --psf (psf=)")
            for role, allowed in (
                ("noise", (count,)),
                *((r, (1, count)) for r in ("psf", "mask", *WEIGHTS)),
            ):
                if role in files and len(files[role]) not in allowed:
                    raise ValueError(
                        f"it has {count} stamps, but {files[role].path} has {len(files[role])} "
                        f"{role} images"
                    )
            if count == 0:
                raise ValueError("it holds no stamps")
            with progress(count, self.name, "stamps") as advance:
                for start in range(0, count, _CHUNK_ROWS):
                    stop = min(start + _CHUNK_ROWS, count)
                    yield partial(self._stamps, files, start, stop, threads)
                    advance(stop - start)

    def _stamps(
        self, files: dict[str, StampFile], first: int, last: int, threads: int | None
    ) -> Table:
        options = dict(self.settings)
        sky, psf_sky = options.pop("sky", None), options.pop("psf_sky", None)
        oversampling, bits = options.pop("psf_oversampling", None), options.pop("mask_bits", None)
        options |= _saved(self.companions)
        step = max(_BLOCK_PIXELS // max(file.largest for file in files.values()), 1)
        tables = []
        for start in range(first, last, step):
            images = {
                role: file.read(start, min(start + step, last)) for role, file in files.items()
            }
            with reading(files["psf"].path):
                psf = in_pixels(
                    _less_sky(images["psf"], psf_sky), files["psf"].header, oversampling
                )
                check_pedestal(psf[0])
            stamps = _less_sky(images["stamps"], sky)
            for role in {"mask", *WEIGHTS} & images.keys():
                stamps = _without_bad(
                    stamps, images[role], role, defect_bits(files[role].header, bits)
                )
            noise = _less_sky(images["noise"], sky) if "noise" in images else None
            try:
                tables.append(measure(stamps, psf, noise, threads=threads, **options))
            except ValueError as error:
                raise ValueError(
                    f"{error} (counting from stamp {start})" if start else str(error)
                ) from None
        columns = {
            name: np.concatenate([t[name].data for t in tables]) for name in tables[0].colnames
        }
        table = Table({**columns, "stamp": np.arange(first, last)}, meta=tables[0].meta, copy=False)
        table["exposure"] = np.full(len(table), self.name.encode())
        planes = [role for role in ("mask", *WEIGHTS) if role in files]
        if planes:
            table.meta["planes"] = [f"{role} {files[role].name}".strip() for role in planes]
        return table

    def frames(self) -> tuple[dict[str, FrameFile], dict[str, Any]]:
        """Read each band, or the one frame as band "". Return them, and the keywords."""
        if not self.bands:
            frame, options = load_frame(self.image, self.companions, self.settings, self.shared)
            return {"": frame}, options
        frames, spectra = {}, {}
        for band, name in images_of({b: roles["image"] for b, roles in self.bands.items()}).items():
            with in_band(band):
                files = {
                    role: member_for(file, band, role) for role, file in self.bands[band].items()
                }
                shared = [files[role] for role, x in self.bands[band].items() if x in self.shared]
                frames[band], options = load_frame(name, files, self.settings, shared, band)
                check_band(frames[band], band, list(self.bands))
            spectra[band] = options.pop("noise_power", None)
        del options["bands"]
        return frames, options | {"noise_power": spectra} | _saved(self.companions)

    def _exposures(self) -> tuple[dict[str, FrameFile], dict[str, Any]]:
        """The frames of one file are the CCDs of one exposure, unless their headers say more."""
        frames, options = self.frames()
        name = self.name.removesuffix(f"[{split_member(self.image)[1]}]")
        return {
            b: replace(frame, exposure=frame.exposure or name) for b, frame in frames.items()
        }, options

    def residuals(self, threads: int | None) -> Table:
        """Compare stars with the PSF of each band that gives shapes."""
        with collected_warnings():  # the measurement has given them
            frames, options = self._exposures()
        bands = self.settings.get("shape_bands", [""])
        lists = {b: self.bands.get(b, self.companions).get("residual_stars") for b in bands}
        stars = {band: read_positions(name) for band, name in lists.items() if name}
        kept = {key: options[key] for key in help_of(FrameOptions) if key in options}
        if self.bands:
            kept["noise_power"] = {band: kept["noise_power"][band] for band in bands}
        kept["stamps"] = self.kind == "frames"
        image = frames.get("") or {band: frames[band] for band in bands}
        table = psf_residuals(image, stars=stars.get("", stars or None), threads=threads, **kept)
        table["input"] = np.full(len(table), self.name)
        return table

    def _frame(self, threads: int | None) -> Table:
        frames, options = self._exposures()
        if all(frame.wcs is None for frame in frames.values()):
            warn(
                f"{self.image} has no celestial WCS, so its shapes stay in the pixel frame and its "
                "rows have no ra and dec"
            )
        on_frame_only = options.pop("on_frame_only", False)
        measure_frame = measure_scene if self.kind == "scenes" else measure_image
        table = measure_frame(frames.get("", frames), threads=threads, **options)
        put_column(table, "input", np.full(len(table), self.name))
        table.meta["planes"] = [
            f"{b} {x}".strip() for b, frame in frames.items() for x in frame.taken
        ]
        return table[table["flags"] != Flag.EDGE] if on_frame_only else table


def check_psf_source(files: Collection[str]) -> None:
    """Refuse a frame's companions if they give its PSF in two ways."""
    if "psf" in files and "stars" in files:
        raise ValueError(f"{_PSF_NEEDED}, not both")


def load_frame(
    name: str,
    companions: dict[str, str],
    settings: dict[str, Any],
    shared: Collection[str] = (),
    band: str = "",
) -> tuple[FrameFile, dict[str, Any]]:
    """Read a frame with its PSF and planes. Return it, and the keywords to measure it with.

    The files that are `shared` serve other frames too.
    """
    check_psf_source(companions)
    check_belong(companions, name, shared, band)
    options = dict(settings)
    planes = {role: companions.get(role) for role in ("mask", "weight")}
    choices = {key: options.pop(key, None) for key in ("mask_bits", "weight_type")}
    frame = read_frame(name, **planes, **choices)
    order, psf_sky = options.pop("psf_order", None), options.pop("psf_sky", None)
    reserve = options.pop("reserve", 0.0)
    chip, oversampling = options.pop("chip", None), options.pop("psf_oversampling", None)
    if "stars" in companions:
        psf = Stars(read_positions(companions["stars"]), order, reserve=reserve)
    elif "psf" in companions:
        psf = read_psf(companions["psf"], frame, chip=chip, oversampling=oversampling)
    elif (psf := frame.psf) is None:
        raise ValueError(
            f"{_PSF_NEEDED}, as {name} holds no image of its PSF. A model in an exposure's own "
            "tables, as Rubin and HSC store it, cannot be read"
        )
    elif oversampling is not None:
        raise ValueError("to say how the frame's own PSF is sampled, also name its HDU with --psf")
    if isinstance(psf, np.ndarray):
        with reading(split_member(companions.get("psf", name))[0]):
            psf = _less_sky(psf, psf_sky)
            check_pedestal(psf)
    if "sky" in options:
        options["background"] = options.pop("sky")
    return replace(frame, psf=psf), options | _saved(companions)


def _saved(companions: dict[str, str]) -> dict[str, Any]:
    """Read the arguments that were saved as files."""
    readers: dict[str, Callable[[str], Any]] = {"positions": read_positions}
    readers |= {"noise_power": read_noise_power, "weights": read_scene_weights}
    return {key: read(companions[key]) for key, read in readers.items() if key in companions}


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


def _without_bad(stamps: Any, plane: Any, role: str, bits: int) -> Any:
    """Mask the pixels that a mask marks, or that have next to no weight."""
    if isinstance(stamps, list) or isinstance(plane, list):
        return [_without_bad(s, plane[i % len(plane)], role, bits) for i, s in enumerate(stamps)]
    if plane.shape[-2:] != stamps.shape[-2:]:
        raise ValueError(
            f"a {role} has shape {plane.shape[-2:]}, but its stamp {stamps.shape[-2:]}"
        )
    if role == "mask":
        bad = defects(plane, bits)
    else:
        weight = np.nan_to_num(as_weight(np.ma.filled(plane, 0), role), posinf=0)
        depth = np.quantile(weight, 0.75, axis=(-2, -1), keepdims=True)  # stamps differ in depth
        weight = np.broadcast_to(weight / np.where(depth > 0, depth, 1), stamps.shape)
        pixels, weight = (x.reshape(-1, x.shape[-1]) for x in (np.ma.getdata(stamps), weight))
        bad = Weights.of(pixels, weight, ~np.isfinite(pixels)).lost.reshape(stamps.shape)
    return np.ma.masked_array(stamps, np.broadcast_to(np.ma.filled(bad, True), stamps.shape).copy())


def read_scene_weights(name: PathLike) -> SceneWeights:
    """Read what `pdfsym train` or `save_result` wrote."""
    table = read_table(name)
    with reading(split_member(name)[0]):
        if table.meta.get("result") != SceneWeights.__name__:
            raise ValueError("it holds no weights for a scene; pdfsym train makes them")
        return SceneWeights.from_table(table)


def read_noise_power(name: PathLike) -> NoisePower:
    """Read a saved spectrum; or measure one, from blank stamps or from a frame."""
    path = split_member(name)[0]
    try:
        table = read_table(name)
    except FileError:  # then it should hold images, whose reader will say what is wrong with it
        pass
    else:
        if table.meta.get("result") == NoisePower.__name__:
            with reading(path):
                return NoisePower.from_table(table)
    with reading(path):
        if _holds_frame(name):
            frame = read_frame(name)
            return noise_power(frame.image, mask=frame.mask)
        with open_stamps(name, "noise") as files:
            blanks = files["noise"]
            images = blanks.read(0, min(len(blanks), _MOST_PIXELS // blanks.largest + 1))
            return noise_power(images[0] if len(blanks) == 1 else images)


def _holds_frame(name: PathLike) -> bool:
    with unzipped(split_member(name)[0]) as plain:
        if sniff(plain) != "fits":
            return False
        with fits_files.open_fits(plain) as hdus:
            shapes = [hdu.shape for hdu in fits_files.image_hdus(hdus)]
    return all(len(shape) == 2 for shape in shapes) and max(map(max, shapes), default=0) > 256
