"""The defects of a real frame, to be added to a mock one."""

from dataclasses import dataclass, replace

import numpy as np

from pdfsym._base.checks import Array, integer, number, positive
from pdfsym._base.sampling import Seed, entropy, generator
from pdfsym.frames.frame import Frame

# Heights are in units of the noise, and lengths in pixels.
_HOT, _RAY, _RAY_LENGTHS = (10, 1000), (10, 300), (2, 14)
_TRAIL_SIGMA, _SPIKE_SIGMA, _BLOB_SIGMAS = 2.0, 1.5, (0.6, 1.1)
# A star's four spikes start at these heights, and fall as the inverse square past this distance.
_ARMS, _SPIKE_RADIUS = (60, 20, 40, 10), 20.0
_FULL_WELL, _STAR_CORE, _BLEED_LENGTHS = 3000.0, 4.0, (40, 300)
_STEP, _NOISIER = 0.5, 1.2
_JUNK, _TINY = 100.0, 1e-3
_COUNTS = (
    *("hot_pixels", "cosmic_rays", "blobs", "trails", "spiked_stars", "bleeding_stars"),
    *("interpolated_columns", "steps", "tiny_weights"),
)


@dataclass(frozen=True, kw_only=True)
class Defects:
    """How many of each defect a frame has. Only `masked_share` is marked in its mask."""

    hot_pixels: int = 0
    """Of 10 to 1000 times the noise."""
    cosmic_rays: int = 0
    """Tracks of 2 to 14 pixels, of 10 to 300 times the noise."""
    blobs: int = 0
    """Cosmic rays that have diffused to a sigma of 0.6 to 1.1 pixels, and peak as high as those."""
    trails: int = 0
    """Across the whole frame, with a Gaussian profile whose sigma is 2 pixels."""
    trail_height: float = 1.0
    """In units of the noise."""
    spiked_stars: int = 0
    """Saturated stars with four diffraction spikes of unequal strength."""
    bleeding_stars: int = 0
    """Saturated stars whose charge fills 1 to 4 columns for 40 to 300 pixels."""
    interpolated_columns: int = 0
    """Each is 1 to 3 pixels wide, and interpolated linearly along x."""
    steps: int = 0
    """Edges along x or y, past which the sky is higher by half the noise and the noise by 20%."""
    tiny_weights: int = 0
    """Pixels that hold junk, and whose weight is a thousandth of the usual in place of zero."""
    masked_share: float = 0.0
    """Of single pixels that hold junk and are masked."""
    sky_electrons: float | None = None
    """The variance of the sky in electrons. Sources then have Poisson noise, and frames a gain."""

    angle: float | None = None
    """Of rays, trails and spikes, in degrees from x; steps take the nearer axis. Else at random."""

    def __post_init__(self) -> None:
        for name in _COUNTS:
            integer(name, getattr(self, name), 0, 100_000)
        number("trail_height", self.trail_height, -1e6, 1e6)
        number("masked_share", self.masked_share, 0, 0.5)
        if self.angle is not None:
            number("angle", self.angle)
        if self.sky_electrons is not None:
            number("sky_electrons", self.sky_electrons, 0.1, 1e9)

    def add_to(
        self, frame: Frame, light: Array | None = None, *, noise: float = 1.0, seed: Seed = None
    ) -> Frame:
        """Return a frame with these defects. A seed fixes each kind, whatever the others are.

        `light` is the sources' image without sky or noise, which Poisson noise needs. `noise` is
        the sigma of a pixel.
        """
        root, image = entropy(seed), np.array(frame.image, np.float32) / positive("noise", noise)
        mask, weight, gain = frame.mask, frame.weight, frame.gain
        if self.sky_electrons is not None:
            if light is None:
                raise ValueError("Poisson noise needs the sources' light, without noise")
            gain = self.sky_electrons**0.5 / noise
            electrons = np.maximum(light, 0) * gain
            image += (generator(root, 0).poisson(electrons) - electrons) / (gain * noise)
        kinds = (
            (self.steps, self._add_step),
            (self.trails, self._add_trail),
            (self.spiked_stars, self._add_spikes),
            (self.bleeding_stars, _add_bleed),
            (self.cosmic_rays, self._add_ray),
            (self.hot_pixels, _add_hot_pixel),
            (self.interpolated_columns, _interpolate_column),
            (self.blobs, _add_blob),
        )
        for stream, (count, add) in enumerate(kinds, 3):
            rng = generator(root, stream)
            for _ in range(count):
                add(image, rng)
        if self.tiny_weights:
            weight = np.full(image.shape, noise**-2.0) if weight is None else weight.astype(float)
            at = tuple(generator(root, 1).integers(image.shape, size=(self.tiny_weights, 2)).T)
            image[at], weight[at] = image[at] + _JUNK, weight[at] * _TINY
        if self.masked_share:
            lost = generator(root, 2).random(image.shape) < self.masked_share
            image[lost] += _JUNK
            mask = lost if mask is None else lost | (mask != 0)
        image *= np.float32(noise)
        if frame.saturation is not None:
            full = np.maximum(image, frame.image) >= frame.saturation
            image[full] = frame.saturation
        return replace(frame, image=image, mask=mask, weight=weight, gain=gain)

    def _direction(self, rng: np.random.Generator) -> np.complex64:
        degrees = rng.uniform(0, 360)
        return np.complex64(np.exp(1j * np.radians(degrees if self.angle is None else self.angle)))

    def _add_step(self, image: Array, rng: np.random.Generator) -> None:
        view = image if (self._direction(rng) ** 2).real > 0 else image.T
        past = view[int(len(view) * rng.uniform(0.2, 0.8)) :]
        past += rng.normal(_STEP, np.sqrt(_NOISIER**2 - 1), past.shape)

    def _add_trail(self, image: Array, rng: np.random.Generator) -> None:
        across = (_places(image, rng, 0.2) * self._direction(rng).conj()).imag / _TRAIL_SIGMA
        on = np.abs(across) < 8
        image[on] += self.trail_height * np.exp(-(across[on] ** 2) / 2)

    def _add_spikes(self, image: Array, rng: np.random.Generator) -> None:
        places = _places(image, rng, 0.1) * self._direction(rng).conj()
        image += _star(places)
        for arm, strength in zip((1, 1j, -1, -1j), _ARMS, strict=True):
            turned = places * np.complex64(arm)
            on = (np.abs(turned.imag) < 6 * _SPIKE_SIGMA) & (turned.real > 0)
            along, across = turned.real[on] / _SPIKE_RADIUS, turned.imag[on] / _SPIKE_SIGMA
            image[on] += strength * np.exp(-(across**2) / 2) / (1 + along**2)

    def _add_ray(self, image: Array, rng: np.random.Generator) -> None:
        """Each pixel gets charge for the length of track that lies in it."""
        steps = np.arange(0, rng.uniform(*_RAY_LENGTHS), 0.1) * self._direction(rng)
        y, x = np.array([steps.imag, steps.real]) + (rng.random(2) * image.shape)[:, None]
        inside = (np.minimum(y, x) >= 0) & (y < len(image)) & (x < image.shape[1])
        pixels = y[inside].astype(int), x[inside].astype(int)
        np.add.at(image, pixels, 0.1 * _log_uniform(rng, _RAY))


def _places(image: Array, rng: np.random.Generator, margin: float) -> Array:
    """Return x + iy of each pixel, from a random place that is a share of the frame inside it."""
    y, x = (
        np.arange(size, dtype=np.float32) - np.float32(size * rng.uniform(margin, 1 - margin))
        for size in image.shape
    )
    return x + 1j * y[:, None]


def _star(places: Array) -> Array:
    falling = 1 / (1 + (places.real**2 + places.imag**2) / _STAR_CORE**2)
    return np.minimum(5 * _FULL_WELL * falling * falling * falling, _FULL_WELL)


def _add_bleed(image: Array, rng: np.random.Generator) -> None:
    places = _places(image, rng, 0.1)
    width, length = rng.integers(1, 5), rng.uniform(*_BLEED_LENGTHS)
    bled = (np.abs(places.real) < width / 2) & (np.abs(places.imag) < length / 2)
    image += np.where(bled, _FULL_WELL, _star(places))


def _add_blob(image: Array, rng: np.random.Generator) -> None:
    middle, sigma = rng.random(2) * image.shape, rng.uniform(*_BLOB_SIGMAS)
    window = tuple(slice(max(int(at) - 6, 0), int(at) + 7) for at in middle)
    y, x = (
        np.arange(size)[part] - at
        for size, part, at in zip(image.shape, window, middle, strict=True)
    )
    image[window] += _log_uniform(rng, _RAY) * np.exp(-(y[:, None] ** 2 + x**2) / (2 * sigma**2))


def _add_hot_pixel(image: Array, rng: np.random.Generator) -> None:
    image[tuple(rng.integers(image.shape))] += _log_uniform(rng, _HOT)


def _interpolate_column(image: Array, rng: np.random.Generator) -> None:
    width = int(rng.integers(1, 4))
    left = int(rng.integers(image.shape[1] - width - 1))
    right = left + width + 1
    image[:, left : right + 1] = np.linspace(image[:, left], image[:, right], width + 2, axis=1)


def _log_uniform(rng: np.random.Generator, limits: tuple[float, float]) -> float:
    return float(np.exp(rng.uniform(*np.log(limits))))
