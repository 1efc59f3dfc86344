"""The sources of one frame: outlined, cut as stamps and measured."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, integer, optional_import, positive, with_options
from pdfsym._base.columns import as_table, column_names
from pdfsym._base.tasks import blocks, thread_count
from pdfsym.catalog.flags import Flag
from pdfsym.catalog.positions import coordinates
from pdfsym.catalog.rows import with_columns
from pdfsym.catalog.selection import DETECTED
from pdfsym.frames.frame import Frame, with_planes
from pdfsym.frames.noise import WHITE, MeasuredFrame, NoisePower, check_noise_power
from pdfsym.frames.planes import frame_array, like
from pdfsym.frames.prepare import PreparedFrame, least_noise, prepare
from pdfsym.frames.wcs import (
    Upright,
    check_wcs,
    footprint,
    locate,
    sky_jacobians,
    sky_positions,
    split_distortion,
)
from pdfsym.psf.kinds import frame_psf, split_properties
from pdfsym.psf.protocol import FramePsf, Psf
from pdfsym.psf.stars import Stars
from pdfsym_options import CutoutOptions, EstimatorOptions, FrameOptions, help_of

from .estimators import measure

_LEAST_AREA = 5
# sep's filter. A pixel is a spike if it stands this much higher over that than the PSF's peak does.
_SMOOTHING, _SHARPER, _SPIKE_SIGMAS = np.outer([1, 2, 1], [1, 2, 1]), 1.3, 4
_SHEET = 256
_SIZES = (48, 64, 96, 128, 192)
_BETAS_ACROSS = 11
_BLOCK_PIXELS = 1 << 22


@dataclass(frozen=True)
class Cutouts:
    """Stamps with neighbours and defects replaced by noise."""

    stamps: Array
    blanks: Array | None
    flags: Array


@dataclass(frozen=True)
class Cutter:
    """The pixels that stamps are cut from. Sources are outlined when they are first needed."""

    frame: MeasuredFrame
    spectrum: NoisePower
    """Of the noise that takes the place of neighbours."""
    threshold: float
    threads: int

    @cached_property
    def _outlined(self) -> tuple[Any, _core.Cutter]:
        planes, level, scatter = self.frame.planes, self.frame.sky.level, self.frame.scatter
        outlined = replace(scatter, values=np.maximum(scatter.values, least_noise(planes)))
        sources, outlines = _detect(
            planes.core.standardized(level.core, outlined.core), self.threshold
        )
        # Frames must not share the noise that fills their stamps, and a frame must repeat.
        rng = np.random.default_rng(zlib.crc32(planes.sampled.data))
        sheet = self.spectrum.draw((_SHEET, _SHEET), rng)
        saturated = None if planes.saturated is None else planes.saturated.view(np.uint8)
        return sources, _core.Cutter(
            planes.core, level.core, scatter.core, saturated, outlines, sheet / sheet.std()
        )

    @property
    def sources(self) -> Any:
        """sep's catalogue."""
        return self._outlined[0]

    def owners(self, x: Floats, y: Floats) -> Array:
        """Return the number of the outline at each position, or 0."""
        return self._outlined[1].owners(x, y)

    def is_spike(self, owners: Array, psf: Array) -> Array:
        """Say which outlines have a pixel that is too sharp for the PSF, as a cosmic ray has."""
        from scipy.ndimage import convolve

        psf = np.asarray(psf, float).reshape(psf.shape[-2:])
        sharpness = psf.max() / convolve(psf, _SMOOTHING / _SMOOTHING.sum(), mode="wrap").max()
        spikes = self.sources["peak"] > _SHARPER * sharpness * self.sources["cpeak"] + _SPIKE_SIGMAS
        return np.append(False, spikes)[owners]

    def cut(self, x: Floats, y: Floats, owners: Array, size: int, with_blanks: bool) -> Cutouts:
        """Cut a stamp about each position, keeping the outline of its owner."""
        cutter = self._outlined[1]
        stamps, blanks, flags = cutter.cut(x, y, owners, size, with_blanks, self.threads)
        scale = self.frame.planes.unit
        if scale != 1:
            unit = np.float32(scale) if 1e-25 < scale < 1e25 else np.float64(scale)
            return Cutouts(stamps * unit, None if blanks is None else blanks * unit, flags)
        return Cutouts(stamps, blanks, flags)


def _detect(pixels: Array, threshold: float) -> tuple[Any, Array]:
    """Run sep on a frame of unit noise, with more room if a large halo needs it."""
    sep = optional_import("sep", "ccd")
    before = sep.get_extract_pixstack(), sep.get_sub_object_limit()
    try:
        for room in (before, (pixels.size + 1, 1 << 17)):
            sep.set_extract_pixstack(max(room[0], before[0]))
            sep.set_sub_object_limit(max(room[1], before[1]))
            try:
                return sep.extract(
                    pixels,
                    threshold,
                    minarea=_LEAST_AREA,
                    filter_type="conv",
                    segmentation_map=True,
                )
            except Exception as error:  # sep raises nothing narrower
                failure = error
    finally:
        sep.set_extract_pixstack(before[0])
        sep.set_sub_object_limit(before[1])
    raise ValueError(f"detection failed; is the background right? ({failure})")


@with_options
def measure_image(
    image: Any, psf: Any = None, *, cutting: CutoutOptions, preparing: FrameOptions
) -> Table:
    """Measure the sources of a CCD frame.

    Parameters
    ----------
    image
        A 2-D array in any unit of flux; or a Frame, NDData or image HDU, with all that it holds.
    psf
        As for `measure_scene`.

    Returns
    -------
    astropy.table.Table
        A row for each source: the columns of `measure`, zero-based `x y`, `exposure`, and those of
        `positions` or else `detected`. With a WCS, also `ra dec` in degrees and the field
        distortion `gf1 gf2`. `meta` counts the defects that were found, and the `filled_pixels`.

    Notes
    -----
    Detection and blending bias the shear of stamps, so a statistic refuses such a catalogue unless
    it is given a method. `measure_scene` has no such bias.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> frame = pdfsym.mocks.add_noise(np.zeros((1, 128, 128)), 0.5, seed=0)[0]
    >>> frame[48:80, 48:80] += mock.draw(1, seed=0).stamps[0]
    >>> catalog = pdfsym.measure_image(frame, mock.psf_image())
    >>> catalog["flags"].tolist()
    [0]
    """
    frame, positions = with_planes(image, psf, preparing), cutting.positions
    keep_distortion, wcs = cutting.keep_distortion, check_wcs(frame.wcs)
    threshold = positive("threshold", cutting.threshold)
    sizes = _SIZES if cutting.size is None else (integer("size", cutting.size, 16, 512),)
    shape = frame_array(frame.image).shape
    if min(shape) < sizes[0]:
        raise ValueError(f"image must be 2-D and at least {sizes[0]} pixels across, not {shape}")
    upright = Upright.of(shape, wcs)
    preparing, properties = split_properties(preparing, positions)
    frame_upright, preparing = _turned_upright(frame, preparing, upright)
    prepared = prepare(frame_upright, preparing, for_stamps=True)
    is_correlated = prepared.clean is not None and prepared.noise.is_correlated()
    spectrum = preparing.noise_power or (prepared.noise if is_correlated else None)
    cutter = Cutter(prepared, spectrum or WHITE, threshold, thread_count(preparing.threads))
    size, central_psf = _fitting_size(prepared, sizes, preparing.beta)
    model = prepared.psf.exact(size)
    about = (prepared.clean.about if prepared.clean else {}) | {"stamp_size": size}
    about |= {"threshold": threshold, "correlated_noise": spectrum is not None}
    about |= model.model.about
    options = {name: getattr(cutting, name) for name in help_of(EstimatorOptions)}
    options |= {"beta": preparing.beta, "threads": preparing.threads}
    # The frame has shown its noise, so the stamps' borders need not.
    options["noise_power"] = spectrum or (None if cutting.floor is None else WHITE)
    if positions is None:
        x, y = cutter.sources["x"], cutter.sources["y"]
        owners = np.arange(1, len(x) + 1)
    else:
        x, y = upright.position(*locate(positions, wcs, "positions"))
        owners = cutter.owners(x, y)
    # What lies off the frame is flagged, and looks up its PSF and WCS at the nearest edge.
    ny, nx = prepared.planes.shape
    near = np.clip(np.nan_to_num(x), 0, nx - 1), np.clip(np.nan_to_num(y), 0, ny - 1)
    jacobians = None
    if wcs is not None:
        jacobians = upright.jacobian(sky_jacobians(wcs, *upright.stored(*near)))
        turns, distortion = split_distortion(jacobians)
        jacobians = turns if keep_distortion else jacobians

    def psfs(rows: slice) -> Array:
        return model(
            near[0][rows], near[1][rows], **{name: x[rows] for name, x in properties.items()}
        )

    table = _measure_all(
        cutter, (x, y, owners), psfs, jacobians, size, cutting.noise_stamps, options
    )
    table["flags"][(owners > 0) & (np.bincount(owners)[owners] > 1)] |= Flag.BLENDED.value
    table["flags"][cutter.is_spike(owners, central_psf)] |= Flag.BAD_PIXELS.value
    table["x"], table["y"] = upright.stored(x, y)
    if wcs is not None:
        listed = positions is not None and {"ra", "dec"} <= set(column_names(positions))
        sky = (
            coordinates(positions, "positions")
            if listed
            else sky_positions(wcs, *upright.stored(x, y))
        )
        table["ra"], table["dec"] = sky
        table["ra"].unit = table["dec"].unit = "deg"
        table["gf1"], table["gf2"] = distortion.real, distortion.imag
        about["field_distortion"] = "included" if keep_distortion else "removed"
        about |= footprint(wcs, prepared.no_data, upright)
    table["exposure"] = np.full(len(table), cutting.exposure or frame.exposure or "image")
    if positions is None:
        table[DETECTED] = np.ones(len(table), bool)
    if frame.band is not None:
        about["band"] = frame.band
    table.meta.update(about)
    return table if positions is None else with_columns(table, as_table(positions))


def _turned_upright(
    frame: Frame, options: FrameOptions, upright: Upright
) -> tuple[Frame, FrameOptions]:
    """Return the frame without its WCS, and the options that then remain to be applied."""
    raw, wcs = frame_array(frame.image), check_wcs(frame.wcs)
    planes: dict[str, Any] = {
        name: upright.image(like(name, getattr(frame, name), raw))
        for name in ("image", "mask", "weight", "noise_image")
        if getattr(frame, name) is not None
    }
    psf: Stars | Psf
    if isinstance(frame.psf, Stars):
        x, y = upright.position(*frame.psf.fitted(wcs))
        psf = Stars({"x": x, "y": y}, frame.psf.order)
    else:
        psf = _UprightPsf(frame_psf(frame.psf, raw.shape, wcs, options), upright)
    noise = check_noise_power(options.noise_power)
    noise = noise and replace(noise, covariance=upright.image(noise.covariance))
    options = replace(options, noise_power=noise, psf_oversampling=1, psf_properties=None)
    return replace(frame, psf=psf, wcs=None, **planes), options


@dataclass(frozen=True)
class _UprightPsf(Psf):
    stored: FramePsf
    upright: Upright

    def draw(self, x: Floats, y: Floats, **properties: Floats) -> Array:
        return self.upright.image(self.stored(*self.upright.stored(x, y), **properties))

    def exact(self, side: int | None) -> Psf:
        return replace(self, stored=self.stored.exact(side))


def _fitting_size(frame: PreparedFrame, sizes: tuple[int, ...], beta: Any) -> tuple[int, Array]:
    """Return the first side of a stamp that is wide enough, or else the last that fits the frame.

    Also return the PSF in the frame's middle.
    """
    y, x = np.array(frame.planes.shape)[:, None] / 2
    for size in (size for size in sizes if size <= min(frame.planes.shape)):
        images = frame.psf.exact(size)(x, y)
        central = images.reshape(images.shape[-2:])
        blank = measure([np.zeros((size, size))], central, beta=beta, floor=None)
        if size >= _BETAS_ACROSS * blank["beta"][0]:
            break
    return size, central


def _measure_all(
    cutter: Cutter,
    sources: tuple[Floats, Floats, Array],
    model: Callable[[slice], Array],
    jacobians: Floats | None,
    size: int,
    noise_stamps: bool,
    options: dict[str, Any],
) -> Table:
    x, y, owners = sources
    chunks = []
    for rows in (
        blocks(len(x), _BLOCK_PIXELS // size**2, "measure", "sources") if len(x) else [slice(0, 0)]
    ):
        cutouts = cutter.cut(x[rows], y[rows], owners[rows], size, noise_stamps)
        chunk = measure(
            cutouts.stamps,
            model(rows) if len(x) else np.ones((1, 1)),
            cutouts.blanks,
            jacobian=None if jacobians is None else jacobians[rows],
            **options,
        )
        chunk["flags"][:] = np.where(cutouts.flags == Flag.EDGE, 0, chunk["flags"]) | cutouts.flags
        chunks.append(chunk)
    return vstack(chunks) if len(chunks) > 1 else chunks[0]
