"""Sérsic discs drawn by GalSim."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, choice, number, optional_import, positive

from .stream import Lensing, Mock

_MOST_SHAPE = 0.8


@dataclass(frozen=True)
class SersicDiscs(Mock):
    """Inclined discs under a Kolmogorov PSF. The defaults are the paper's LSST-like conditions.

    Half-light radii are uniform in their range. Sizes are in arcseconds.
    """

    index: float = 2.0
    half_light_radius: tuple[float, float] = (0.3, 0.6)
    thickness: float = 0.2
    """The axis ratio of a disc seen edge-on."""
    inclination: str = "angle"
    """Uniform in the "angle", or in its "cosine" as for discs that point every way alike."""
    shape_noise: float | None = None
    """In place of inclinations: the sigma of a Gaussian intrinsic g1 and g2, cut at |g| = 0.8."""
    seeing: float = 0.7
    """The PSF's FWHM."""
    psf_e1: float = 0.03
    psf_e2: float = 0.02
    """The PSF's distortion, (a² − b²)/(a² + b²)."""
    pixel_scale: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        number("index", self.index, 0.3, 6.2)
        least, most = self.half_light_radius
        number("half_light_radius", most, positive("half_light_radius", least))
        number("thickness", self.thickness, 0.05, 1)
        choice("inclination", self.inclination, ("angle", "cosine"))
        if self.shape_noise is not None:
            number("shape_noise", self.shape_noise, 0.01, 1)
        positive("seeing", self.seeing)
        positive("pixel_scale", self.pixel_scale)
        if not np.hypot(self.psf_e1, self.psf_e2) < 1:
            raise ValueError(f"the PSF's |e| must be under 1, not ({self.psf_e1}, {self.psf_e2})")

    def psf_image(self) -> Array:
        """Return an image of the PSF."""
        return self._observe([optional_import("galsim", "galsim").DeltaFunction()])[0]

    def _observe(self, profiles: Iterable[Any]) -> Array:
        """Convolve and sample as GalSim's drawImage does, but evaluating the PSF only once."""
        from scipy.fft import irfft2

        galsim, scale = optional_import("galsim", "galsim"), self.pixel_scale
        atmosphere = galsim.Kolmogorov(fwhm=self.seeing).shear(e1=self.psf_e1, e2=self.psf_e2)
        psf = galsim.Convolve(atmosphere, galsim.Pixel(scale))
        # The image is periodic, and half as wide again as the stamp.
        half, step = -(-3 * self.size // 4), 2 * np.pi / scale
        last = max(int(np.ceil(psf.maxk / step * 2 * half)), half)
        modes = galsim.ImageCD(galsim.BoundsI(0, last, -last, last), scale=step / (2 * half))
        aliased = galsim.BoundsI(0, half, -half, half - 1)
        centre = (self.size - 1) / 2 * scale
        transfer = psf.shift(centre, centre).drawKImage(modes, recenter=False).array.copy()
        stamps = []
        for profile in profiles:
            profile.drawKImage(modes, recenter=False).array[...] *= transfer
            image = irfft2(np.roll(modes.wrap(aliased, hermitian="x").array, half, axis=0))
            stamps.append(image[: self.size, : self.size].astype(np.float32))
        return np.array(stamps)

    def _axis_ratios(self, share: Floats) -> Floats:
        """Return the quantiles of the axis ratio."""
        if self.shape_noise is not None:
            spread = 2 * self.shape_noise**2
            g = np.sqrt(-spread * np.log1p(share * np.expm1(-(_MOST_SHAPE**2) / spread)))
            return (1 - g) / (1 + g)
        inclination = np.arccos(share) if self.inclination == "cosine" else np.pi / 2 * share
        return np.hypot(np.cos(inclination), self.thickness * np.sin(inclination))

    def _render(
        self, rng: np.random.Generator, shapes: int, flux: Floats, lensing: Lensing
    ) -> tuple[Array, Array]:
        galsim = optional_import("galsim", "galsim")
        shape = np.arange(len(flux)) // self.rotations
        radius = rng.uniform(*self.half_light_radius, shapes)[shape]
        ratio = self._axis_ratios(rng.random(shapes))[shape]
        direction = rng.uniform(0, np.pi, shapes)[shape] + lensing.turn

        # The images of the unit vectors x and y, as complex numbers.
        axes = radius * np.exp(1j * direction) * np.array([ratio**-0.5, 1j * ratio**0.5])
        axes += (lensing.g1 + 1j * lensing.g2) * axes.conj()
        axes *= lensing.magnification * (1 - lensing.kappa)

        disc = galsim.Sersic(self.index, half_light_radius=1)
        brightness = flux * lensing.magnification / np.abs((axes[0].conj() * axes[1]).imag)
        galaxies = (
            galsim.Transform(disc, (x.real, y.real, x.imag, y.imag), flux_ratio=factor)
            for (x, y), factor in zip(axes.T, brightness, strict=True)
        )
        return self._observe(galaxies), np.full(len(flux), "sersic")
