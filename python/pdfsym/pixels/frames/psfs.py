"""The PSF at any place on a frame."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdfsym._base.checks import (
    Array,
    Floats,
    filled,
    finite_array,
    is_galsim_image,
    number,
    real_array,
    warn,
)
from pdfsym.catalogs.flags import Flag
from pdfsym.catalogs.labels import scrambled, truth_values
from pdfsym.catalogs.rows import column_names, named_column, raw_columns
from pdfsym.pixels.estimators import DEFAULT_FLOOR, power_spectrum
from pdfsym.pixels.noise import NoisePower
from pdfsym.pixels.psf_images import (
    at_pixel_scale,
    check_one_source,
    check_pedestal,
    pedestal,
    unwrapped,
)

from .cutouts import Cutouts
from .geometry import Upright, locate
from .piff_chips import choose_chip
from .psf_grid import PsfGrid
from .psf_samples import PsfSamples
from .psfex import PsfEx
from .star_fit import LEAST_SNR, StarFit

# Gives one image of the PSF, or one for each position x and y. Keywords are the sources'
# properties.
PsfModel = Callable[..., Array]
# As shares of a frame along y and x: its middle, and where its PSF may differ most from that there.
PROBES = (0.5, 0.1, 0.9, 0.1, 0.9), (0.5, 0.1, 0.1, 0.9, 0.9)
_MOST_RESERVED = 0.9


class NoStarsError(ValueError):
    """No star can be used."""


@dataclass(frozen=True)
class Stars:
    """A PSF to be learnt from the frame's own stars."""

    positions: Any
    """Columns x y, or ra dec."""
    order: int | None = None
    """Of the polynomial across the frame; by default up to 2, with 5 stars for each term."""
    reserve: float | str = field(default=0.0, kw_only=True)
    """The share of the stars to hold back from the fit, so that `psf_residuals` can judge it, such
    as 0.2. Their positions decide which. Or the name of a column that is true for those stars.
    """

    def __post_init__(self) -> None:
        if not isinstance(self.reserve, str):
            number("reserve", self.reserve, 0, _MOST_RESERVED)

    def located(self, wcs: Any) -> tuple[Floats, Floats, Array]:
        """Return each star's stored x and y, and whether it is held back."""
        x, y = locate(self.positions, wcs, "the stars")
        if isinstance(self.reserve, str):
            return x, y, truth_values(self.positions, self.reserve)
        if not self.reserve:
            return x, y, np.zeros(len(x), bool)
        # A star that has ra and dec is held back in every frame that shares the list.
        on_sky = {"ra", "dec"} <= set(column_names(self.positions))
        places = (
            map(filled, raw_columns(self.positions, ("ra", "dec")).values()) if on_sky else (x, y)
        )
        ranks = scrambled(*(own.view(np.int64) for own in places)).argsort().argsort()
        return x, y, ranks < round(self.reserve * len(x))

    def fitted(self, wcs: Any) -> tuple[Floats, Floats]:
        """Return the stored x and y of the stars that the fit may use."""
        x, y, reserved = self.located(wcs)
        if reserved.all() and len(x):
            raise NoStarsError(f"all {len(x)} stars are held back, which leaves none for the PSF")
        return x[~reserved], y[~reserved]


@dataclass(frozen=True)
class PsfOptions:
    """What a user says of a PSF beside the model itself."""

    chip: int | str | None = None
    oversampling: float = 1
    properties: Mapping[str, Any] | None = None
    """Such as a colour."""

    @classmethod
    def for_frame(
        cls, chip: int | str | None, oversampling: float, properties: Mapping[str, float] | None
    ) -> "PsfOptions":
        """Take properties that are each one number for the whole frame."""
        return cls(chip, oversampling, {k: number(k, x) for k, x in (properties or {}).items()})

    @classmethod
    def for_sources(
        cls, chip: Any, oversampling: float, properties: Mapping[str, Any] | None, positions: Any
    ) -> tuple["PsfOptions", dict[str, Floats]]:
        """Take properties that may name columns. Return their medians, and those columns."""
        named = {name: x for name, x in (properties or {}).items() if isinstance(x, str)}
        if named and positions is None:
            raise ValueError(f"the PSF's {next(iter(named))} names a column, which needs positions")
        own = {
            name: finite_array(f"column {column}", named_column(positions, column))
            for name, column in named.items()
        }
        typical = {**(properties or {}), **{name: np.median(x) for name, x in own.items()}}
        return cls(chip, oversampling, typical), own


def is_function(psf: Any) -> bool:
    """Say whether a PSF is to be called with a position. A galsim.Image can be, but is an image."""
    return callable(psf) and not (is_galsim_image(psf) or isinstance(psf, PsfEx))


def psf_model(
    psf: Any, upright: Upright, size: int, options: PsfOptions, wcs: Any = None
) -> PsfModel:
    """Wrap an image, a Piff or PSFEx model, a PsfGrid, or a function of zero-based (x, y).

    The result takes upright positions and gives upright images, none in FFT order. It may be given
    other properties for each position.
    """
    oversampling, properties = options.oversampling, options.properties
    if psf is None:
        raise ValueError("give a psf, or a Frame that has one")
    if hasattr(psf, "drawImage"):
        raise ValueError("psf is a GalSim profile: give its drawImage, at the frame's pixel scale")
    if isinstance(psf, PsfGrid | PsfSamples):
        psf.check_covers(upright.shape)
    psf = PsfEx.from_galsim(psf) if hasattr(psf, "getPSF") else psf
    draw: PsfModel | None
    needed: list[str] = []
    if isinstance(psf, PsfEx):
        draw, needed = psf, psf.properties
    elif hasattr(psf, "draw"):
        draw = _piff(psf, choose_chip(psf, options.chip, wcs, upright.shape), size)
        needed = [
            name
            for name in psf.interp_property_names
            if name not in ("x", "y", "u", "v", "chipnum")
        ]
    elif is_function(psf):
        draw = _each(psf)
    elif (image := real_array("psf", psf)).ndim == 2:
        fixed = upright.image(at_pixel_scale(unwrapped(image), oversampling))
        check_one_source(fixed)
        check_pedestal(fixed)
        draw = None
    else:
        raise ValueError(f"psf must be one image, a model or Stars, not shape {image.shape}")
    if set(needed) != set(properties or ()):
        raise ValueError(
            f"the PSF depends on {' and '.join(needed) or 'position alone'}, but was given "
            f"{' and '.join(properties or ()) or 'nothing more'}: see --psf-property "
            "(psf_properties=)"
        )
    if oversampling != 1 and (isinstance(psf, PsfEx) or hasattr(psf, "draw")):
        raise ValueError(
            "psf_oversampling is for images; a Piff or PSFEx model knows its own sampling"
        )

    def model(x: Floats, y: Floats, **own: Floats) -> Array:
        if draw is None:
            return fixed
        values: dict[str, Any] = {**(properties or {}), **own}
        given = {name: np.broadcast_to(value, len(x)) for name, value in values.items()}
        return upright.image(at_pixel_scale(draw(*upright.stored(x, y), **given), oversampling))

    return model


def _each(draw: Callable[..., Any]) -> PsfModel:
    """Turn a function of one position into one of many."""

    def many(x: Floats, y: Floats, **properties: Floats) -> Array:
        own = [
            {name: float(values[i]) for name, values in properties.items()} for i in range(len(x))
        ]
        images = real_array("psf", [draw(*at, **more) for *at, more in zip(x, y, own, strict=True)])
        if images.ndim != 3:
            raise ValueError(
                f"a function for psf must return an image, not shape {images.shape[1:]}"
            )
        return unwrapped(images)

    return many


def _piff(psf: Any, chip: int, size: int) -> PsfModel:
    return _each(
        lambda x, y, **more: psf.draw(x=x + 1, y=y + 1, chipnum=chip, stamp_size=size, **more).array
    )


class StarModel:
    """A polynomial fit to the stars' noise-corrected power spectra, mode by mode."""

    def __init__(
        self,
        stars: Cutouts,
        x: Floats,
        y: Floats,
        order: int | None,
        shape: Any,
        noise: NoisePower | None = None,
    ) -> None:
        power, snr = _unit_spectra(stars, noise)
        used = (stars.flags == 0) & (snr >= LEAST_SNR)
        if not used.any() and (used := (stars.flags == Flag.BLENDED) & (snr >= LEAST_SNR)).any():
            warn(
                "every star for the PSF touches a neighbour, whose light may distort the model. "
                "List more isolated stars"
            )
        if not used.any():
            raise NoStarsError(
                f"none of the {len(x)} stars is usable: each is off the frame, saturated, "
                f"masked or under snr_f {LEAST_SNR}"
            )
        self._size = power.shape[-1]
        self.fit = StarFit.of(power[used], x[used], y[used], snr[used], order, shape)
        self.offered = len(used)

    def __call__(self, x: Floats, y: Floats) -> Array:
        """Return images that have the fitted power spectra; their phases do not matter."""
        from scipy.fft import fftshift, irfft2

        power = self.fit(x, y)
        amplitude = np.sqrt(np.maximum(power[..., : self._size // 2 + 1], 0))
        images = fftshift(irfft2(amplitude, (self._size, self._size)), axes=(1, 2))
        return images - pedestal(images[0])[0]  # any error of the sky under the stars


def _unit_spectra(stars: Cutouts, noise: NoisePower | None) -> tuple[Floats, Floats]:
    """Return noise-corrected power spectra that are 1 at k = 0, and each star's snr_f."""
    power = power_spectrum(stars.stamps)
    k = np.fft.fftfreq(power.shape[-1], 0.5)
    outer = np.hypot(k, k[:, None]) > DEFAULT_FLOOR
    shape = np.ones(outer.shape) if noise is None else noise.on_grid(outer.shape)
    shape /= shape[outer].mean()
    with np.errstate(all="ignore"):
        snr = np.sqrt(power[:, 0, 0] / power[:, outer].mean(axis=1) / shape[0, 0])
        if stars.blanks is not None:
            power -= power_spectrum(stars.blanks)
        power -= power[:, outer].mean(axis=1)[:, None, None] * shape
        return power / power[:, :1, :1], snr
