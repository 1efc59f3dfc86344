"""The PSF at any place on a frame."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, integer, optional_import, real_array
from pdfsym.pixels.estimators import DEFAULT_FLOOR, power_spectrum

from .frame import Cutouts
from .geometry import Upright

# Gives upright images of the PSF at upright positions.
PsfModel = Callable[[Floats, Floats], Array]

_STARS_FOR_EACH_TERM = 5
_LEAST_SNR = 20
# No star counts for more than one of this snr_f, as brighter ones differ by more than their noise.
_BEST_SNR = 300


class NoStarsError(ValueError):
    """No star can be used."""


@dataclass(frozen=True)
class Stars:
    """A PSF to be learnt from the frame's own stars."""

    positions: Any
    """Columns x y, or ra dec."""
    order: int | None = None
    """Of the polynomial across the frame; by default up to 2, with 5 stars for each term."""


def psf_model(psf: Any, upright: Upright, size: int, chip: int | None) -> PsfModel:
    """Wrap an image, a Piff or PSFEx model, or a function of zero-based (x, y)."""
    draw: Callable[[float, float], Any] = psf
    if hasattr(psf, "getPSF"):
        galsim = optional_import("galsim", "galsim")
        if psf.wcs is not None:
            raise ValueError("give the PSFEx model without a WCS, so that it stays in pixels")

        def draw(x: float, y: float) -> Any:
            profile = psf.getPSF(galsim.PositionD(x + 1, y + 1))
            return profile.drawImage(nx=size, ny=size, scale=1, method="no_pixel").array
    elif hasattr(psf, "draw"):

        def draw(x: float, y: float) -> Any:
            return psf.draw(x=x + 1, y=y + 1, chipnum=chip, stamp_size=size).array
    elif not callable(psf):
        image = real_array("psf", psf)
        if image.ndim != 2:
            raise ValueError(f"psf must be one image, a model or Stars, not shape {image.shape}")
        return lambda x, y: upright.image(image)
    return lambda x, y: upright.image(np.array(list(map(draw, *upright.stored(x, y)))))


class StarModel:
    """A polynomial fit to the stars' noise-corrected power spectra, mode by mode."""

    def __init__(self, stars: Cutouts, x: Floats, y: Floats, order: int | None, shape: Any) -> None:
        power, snr = _unit_spectra(stars)
        used = (stars.flags == 0) & (snr >= _LEAST_SNR)
        if not used.any():
            raise NoStarsError(
                f"none of the {len(x)} stars is usable: each is off the frame, saturated, blended, "
                f"masked or under snr_f {_LEAST_SNR}"
            )
        self._shape, self._size = shape, power.shape[-1]
        weights = 1 / (snr[used] ** -2.0 + _BEST_SNR**-2.0)
        x, y, power = x[used], y[used], power[used].reshape(len(weights), -1)
        for last in (False, True):
            self.order = self._choose_order(x, y, order)
            terms = self._terms(x, y) * np.sqrt(weights)[:, None]
            self._fit = np.linalg.lstsq(terms, power * np.sqrt(weights)[:, None], rcond=None)[0]
            if not last and len(x) >= 2 * _STARS_FOR_EACH_TERM:
                # Galaxies and close pairs among the stars stand out by their misfit.
                misfit = (
                    np.linalg.norm(self._terms(x, y) @ self._fit - power, axis=1) * weights**0.5
                )
                keep = misfit <= 3 * np.median(misfit)
                x, y, power, weights = x[keep], y[keep], power[keep], weights[keep]
        self.count, self.offered = len(x), len(used)

    def __call__(self, x: Floats, y: Floats) -> Array:
        """Return images that have the fitted power spectra; their phases do not matter."""
        from scipy.fft import irfft2

        power = (self._terms(x, y) @ self._fit).reshape(-1, self._size, self._size)
        amplitude = np.sqrt(np.maximum(power[..., : self._size // 2 + 1], 0))
        return irfft2(amplitude, (self._size, self._size))

    def _terms(self, x: Floats, y: Floats, order: int | None = None) -> Floats:
        order = self.order if order is None else order
        u, v = 2 * x / self._shape[1] - 1, 2 * y / self._shape[0] - 1
        return np.array([u**i * v**j for i in range(order + 1) for j in range(order + 1 - i)]).T

    def _choose_order(self, x: Floats, y: Floats, wanted: int | None) -> int:
        def supported(order: int, stars_each: int) -> bool:
            terms = self._terms(x, y, order)
            return len(x) >= stars_each * terms.shape[1] and np.linalg.cond(terms) < 10 * 3**order

        if wanted is None:
            return next((order for order in (2, 1) if supported(order, _STARS_FOR_EACH_TERM)), 0)
        if not supported(integer("order", wanted, 0, 4), 1):
            raise ValueError(f"{len(x)} usable stars are too few or too close for order {wanted}")
        return wanted


def _unit_spectra(stars: Cutouts) -> tuple[Floats, Floats]:
    """Return noise-corrected power spectra that are 1 at k = 0, and each star's snr_f."""
    power = power_spectrum(stars.stamps)
    k = np.fft.fftfreq(power.shape[-1], 0.5)
    outer = np.hypot(k, k[:, None]) > DEFAULT_FLOOR
    with np.errstate(all="ignore"):
        snr = np.sqrt(power[:, 0, 0] / power[:, outer].mean(axis=1))
        if stars.blanks is not None:
            power -= power_spectrum(stars.blanks)
        power -= power[:, outer].mean(axis=1)[:, None, None]
        return power / power[:, :1, :1], snr
