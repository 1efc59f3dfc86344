"""The telescope of a mock frame: its PSF, noise, sky, defects and WCS."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, finite_array, integer, number, positive
from pdfsym._base.sampling import Seed, entropy, generator
from pdfsym.frames.frame import Frame
from pdfsym.frames.wcs import sky_jacobians, sky_positions

from .defects import Defects
from .distributions import add_noise

Shear = float | Callable[[Floats, Floats], ArrayLike]

# Sources are drawn through a Gaussian of one pixel, which the PSF's transform then takes out.
_BASE_VARIANCE = 1.0
_MARGIN, _PSF_SIDE, _MOST_SHAPE = 28, 65, 0.8
_SOURCES, _NOISE, _MASKS, _DEFECTS = range(4)


@dataclass(frozen=True)
class Sources:
    """Sources before lensing, each a sum of concentric Gaussians."""

    x: Floats
    y: Floats
    fluxes: Floats
    """(source, Gaussian)."""
    sigmas: Floats
    """Likewise, in arcseconds: the geometric mean of the two axes."""
    shapes: Array
    """Each source's complex shape, as a shear."""
    truth: dict[str, Array]
    """Further columns for the frame's table of sources."""
    offsets: Array | None = None
    """Complex arcseconds from x y to each source. Lensing stretches these as it does shapes."""


@dataclass(frozen=True, kw_only=True)
class Camera(ABC):
    """Draws sources under a Kolmogorov PSF. Angles are in arcseconds."""

    size: int = 1024
    pixel_scale: float = 0.2
    seeing: float = 0.7
    psf_g: complex = 0.05
    """The PSF's shape g1 + i g2, in pixel axes."""
    psf_change: tuple[complex, float] = (0, 0)
    """From the middle to the edge: the change of psf_g along x, and the share that seeing grows
    along y.
    """
    noise: float = 1.0
    noise_kernel: Any = None
    """An image, or a row along x, to convolve the noise with. The noise keeps its variance."""
    sky: tuple[float, float, float] = (0, 0, 0)
    """Its level, and its rise from the middle to the edge along x and along y."""
    bad_columns: int = 0
    holes: int = 0
    """Masked discs, 10 to 60 pixels across."""
    defects: Defects | None = None
    """Cosmic rays, trails and the like, which no mask marks, and the sources' Poisson noise."""
    centre: tuple[float, float] | None = None
    """ra and dec in degrees. With it frames have a WCS, and shears are in the axes of the sky."""
    rotation: float = 0.0
    """Of the WCS, in degrees."""
    distortion: float = 0.0
    """The WCS shears by this much at the middle, and by as much again towards the edges."""

    def __post_init__(self) -> None:
        integer("size", self.size, 32, 16384)
        number("noise", self.noise, 0, 1e4)
        for name in ("bad_columns", "holes"):
            integer(name, getattr(self, name), 0, 100_000)
        number("distortion", self.distortion, -0.1, 0.1)
        number("seeing in pixels", self.seeing / positive("pixel_scale", self.pixel_scale), 2.4, 12)
        number("the PSF's |g|", abs(self.psf_g) + abs(self.psf_change[0]), 0, 0.3)
        if self.centre is None and (self.rotation or self.distortion):
            raise ValueError("rotation and distortion are of a WCS, which needs a centre")

    def draw(self, *, g1: Shear = 0.0, g2: Shear = 0.0, seed: Seed = None) -> Frame:
        """Draw a frame. g1 and g2 are numbers, or functions of the sources' x and y.

        A seed fixes the sources, noise and masks, whatever the shear and the PSF. Lensing keeps
        each source's flux and area, and moves it only within its group.

        Returns
        -------
        Frame
            The image with its PSF and any mask or WCS. Its `sources` hold the truth.
        """
        root = entropy(seed)
        return self._frame(self._population(root), g1, g2, root)

    def _population(self, root: int) -> Sources:
        return self._sources(generator(root, _SOURCES))

    def _frame(self, unlensed: Sources, g1: Shear, g2: Shear, root: int) -> Frame:
        from scipy.fft import irfft2, rfft2

        side, (sources, blobs) = self._side, self._lensed(unlensed, g1, g2)
        canvas = _core.draw_blobs(blobs, 1e-3, side, side)
        ramp = (np.arange(side, dtype=np.float32) - _MARGIN + 0.5) * 2 / self.size - 1
        mean, *slopes = self._transfers
        modes = rfft2(canvas) * mean
        for slope, weight in zip(slopes, (ramp, ramp[:, None]), strict=False):
            modes += rfft2(canvas * weight) * slope
        inner = slice(_MARGIN, _MARGIN + self.size)
        image = light = irfft2(modes, (side, side))[inner, inner]
        if any(self.sky):
            image = image + (
                self.sky[0] + self.sky[1] * ramp[inner] + self.sky[2] * ramp[inner, None]
            )
        image = self.observe(image, seed=generator(root, _NOISE))
        mask = self._mask(generator(root, _MASKS))
        if mask is not None:
            image[mask] = 1e4
        saturation = self._saturation
        if saturation is not None:
            image = np.minimum(image, saturation)
        psf = self.psf_image if any(self.psf_change) else self.psf_image()
        frame = Frame(image, psf, self.wcs, mask, saturation, sources)
        if self.defects is None:
            return frame
        return self.defects.add_to(
            frame, light, noise=self.noise or 1, seed=generator(root, _DEFECTS)
        )

    def observe(self, image: Array, *, seed: Seed = None) -> Array:
        """Return a noise-free image plus this mock's noise."""
        from scipy.ndimage import convolve

        if self.noise_kernel is None:
            return add_noise(image[None], self.noise, seed=seed, threads=1)[0]
        kernel = np.atleast_2d(finite_array("noise_kernel", self.noise_kernel))
        white = add_noise(np.zeros((1, *image.shape), np.float32), self.noise, seed=seed, threads=1)
        return image.astype(np.float32) + convolve(
            white[0], kernel / np.linalg.norm(kernel), mode="wrap"
        )

    def psf_image(self, x: float | None = None, y: float | None = None) -> Array:
        """Return an image of the PSF, by default in the frame's middle."""
        mean, *slopes = self._psf_images
        offsets = [0 if at is None else (2 * at + 1) / self.size - 1 for at in (x, y)]
        return mean + sum(offset * slope for offset, slope in zip(offsets, slopes, strict=False))

    @cached_property
    def wcs(self) -> Any:
        """The frames' WCS, or None."""
        from astropy.io.fits import Header
        from astropy.wcs import WCS

        if self.centre is None:
            return None
        cosine, sine = np.cos(np.radians(self.rotation)), np.sin(np.radians(self.rotation))
        cd = np.array([[-cosine, sine], [sine, cosine]]) * [
            1 + self.distortion,
            1 - self.distortion,
        ]
        cards: dict[str, Any] = {
            f"CD{i + 1}_{j + 1}": cd[i, j] * self.pixel_scale / 3600 for i, j in np.ndindex(2, 2)
        }
        for i, (name, value) in enumerate(zip(("RA--", "DEC-"), self.centre, strict=True), 1):
            cards |= {
                f"CTYPE{i}": f"{name}-TAN-SIP",
                f"CRVAL{i}": float(value),
                f"CRPIX{i}": (self.size + 1) / 2,
            }
        bend = 2 * self.distortion / self.size
        return WCS(
            Header(
                cards | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": bend, "A_0_2": bend, "B_1_1": -bend}
            )
        )

    @abstractmethod
    def _sources(self, rng: np.random.Generator) -> Sources:
        """Draw the sources of the canvas, which reaches a little past the frame."""

    @property
    @abstractmethod
    def _saturation(self) -> float | None:
        """The level at which pixels are clipped."""

    @property
    def _area(self) -> float:
        """Of the canvas, in square arcminutes."""
        return (self._side * self.pixel_scale / 60) ** 2

    def _places(self, rng: np.random.Generator, n: int) -> Floats:
        """Draw x and y at random on the canvas."""
        return rng.uniform(0, self._side, (2, n)) - _MARGIN - 0.5

    @property
    def _side(self) -> int:
        from scipy.fft import next_fast_len

        return next_fast_len(self.size + 2 * _MARGIN, True)

    def _psf_transforms(self, side: int) -> tuple[list[Floats], Floats]:
        """Return the PSF's transform in the middle and its changes along x and y, and k²."""
        kx, ky = 2 * np.pi * np.fft.rfftfreq(side), 2 * np.pi * np.fft.fftfreq(side)[:, None]
        k, pixel = kx + 1j * ky, np.sinc(kx / (2 * np.pi)) * np.sinc(ky / (2 * np.pi))

        def kolmogorov(g: complex, growth: float = 0) -> Floats:
            width = self.seeing * (1 + growth) / self.pixel_scale / np.sqrt(1 - abs(g) ** 2)
            return pixel * np.exp(-((np.abs(k + g * k.conj()) * width / 2.9207) ** (5 / 3)))

        g, (turning, growth) = self.psf_g, self.psf_change
        transforms = [kolmogorov(g)]
        if turning or growth:
            transforms.append((kolmogorov(g + turning) - kolmogorov(g - turning)) / 2)
            transforms.append((kolmogorov(g, growth) - kolmogorov(g, -growth)) / 2)
        return transforms, np.abs(k) ** 2

    @cached_property
    def _transfers(self) -> list[Array]:
        transforms, k2 = self._psf_transforms(self._side)
        return [(each * np.exp(_BASE_VARIANCE * k2 / 2)).astype(np.float32) for each in transforms]

    @cached_property
    def _psf_images(self) -> list[Floats]:
        half = max(_PSF_SIDE // 2, int(9 * self.seeing / self.pixel_scale))
        lags = np.arange(-half, half + 1)
        return [
            np.fft.irfft2(each)[lags[:, None], lags] for each in self._psf_transforms(8 * half)[0]
        ]

    def _lensed(self, sources: Sources, g1: Shear, g2: Shear) -> tuple[Table, Floats]:
        """Return the truth on the frame, and the Gaussians (x, y, flux, xx, xy, yy) on the
        canvas.
        """
        x, y, n = sources.x, sources.y, len(sources.x)
        g = sum(
            unit * np.broadcast_to(finite_array(name, part(x, y) if callable(part) else part), n)
            for name, part, unit in (("g1", g1, 1), ("g2", g2, 1j))
        )
        if not np.abs(g).max(initial=0) < 1:
            raise ValueError(f"the shear |g| must be under 1, but reaches {np.abs(g).max():g}")
        on_sky = self.wcs is not None and n

        def lens_at(x: Floats, y: Floats) -> Floats:
            if on_sky:
                return np.linalg.inv(sky_jacobians(self.wcs, x, y)) @ _stretch(g)
            return _stretch(g) / self.pixel_scale

        if sources.offsets is not None:
            offsets = np.transpose([sources.offsets.real, sources.offsets.imag])[..., None]
            moved = (lens_at(x, y) @ offsets)[..., 0].T + [x, y] + _MARGIN + 0.5
            x, y = moved % self._side - _MARGIN - 0.5
        columns = {"x": x, "y": y}
        if on_sky:
            columns["ra"], columns["dec"] = sky_positions(self.wcs, x, y)
        columns |= sources.truth | {"g1_true": np.real(g), "g2_true": np.imag(g)}
        on_frame = (np.minimum(x, y) > -0.5) & (np.maximum(x, y) < self.size - 0.5)

        axes = lens_at(x, y) @ _stretch(sources.shapes)
        owner, which = np.nonzero(sources.fluxes)
        covariance = (axes @ axes.swapaxes(1, 2))[owner] * sources.sigmas[
            owner, which, None, None
        ] ** 2
        xx, xy, _, yy = (covariance + _BASE_VARIANCE * np.eye(2)).reshape(-1, 4).T
        blobs = [x[owner] + _MARGIN, y[owner] + _MARGIN, sources.fluxes[owner, which], xx, xy, yy]
        return Table({name: c[on_frame] for name, c in columns.items()}), np.transpose(blobs)

    def _mask(self, rng: np.random.Generator) -> Array | None:
        if not (self.bad_columns or self.holes):
            return None
        mask, pixels = np.zeros((self.size, self.size), bool), np.arange(self.size)
        mask[:, rng.integers(self.size, size=self.bad_columns)] = True
        for y, x, radius in rng.uniform([0, 0, 5], [self.size, self.size, 30], (self.holes, 3)):
            rows = np.abs(pixels - y) < radius
            mask[rows] |= np.hypot(pixels[rows, None] - y, pixels - x) < radius
        return mask


def scattered_shapes(rng: np.random.Generator, n: int, sigma: float) -> Array:
    """Draw complex shapes whose components have this sigma, cut at |g| = 0.8."""
    kept = -np.expm1(-(_MOST_SHAPE**2) / max(2 * sigma**2, 1e-9))
    modulus = sigma * np.sqrt(-2 * np.log1p(-kept * rng.random(n)))
    return modulus * np.exp(2j * np.pi * rng.random(n))


def _stretch(g: Any) -> Floats:
    """Return matrices that shear by g and keep areas."""
    matrices = np.array([[1 + g.real, g.imag], [g.imag, 1 - g.real]]) / np.sqrt(1 - np.abs(g) ** 2)
    return matrices.transpose(2, 0, 1)
