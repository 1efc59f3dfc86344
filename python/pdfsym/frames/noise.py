"""The spectrum of the noise, from blank stamps or from a frame's empty sky."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from pdfsym import _core
from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, filled, finite_array, real_array, warn
from pdfsym._base.results import Result
from pdfsym._base.tasks import blocks, thread_count
from pdfsym.stamps.images import Images

from .frame import Frame, as_frame
from .planes import Planes, frame_array, like
from .sky import Background, Mesh, checkerboard, even_edges

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_PIXELS, _RELIABLE_PIXELS = 400, 10_000
# Lags whose mean square is this many sigma over what chance gives are taken as correlated.
_SIGNIFICANT = 4.0
_NEGLIGIBLE = 0.003
_ENOUGH_OF_BLANK = 2e6
# A frame has a spectrum's shape if its noise at high and at middling frequencies is in the same
# ratio to within the first of these shares, and its level if that is right to the second.
_MOST_UNLIKE, _SAME_LEVEL = 0.2, 0.015


@dataclass(frozen=True, eq=False, repr=False)
class NoisePower(Result):
    """The noise's spectrum, held as its covariance so that it fits a stamp of any size."""

    covariance: Floats
    """Between two pixels at each (dy, dx), with (0, 0) in the middle, in the image's units."""
    pixels: int = 0
    """How many it was measured on; 0 if it is exact."""
    periodic: bool = False
    """Whether the noise wraps around a stamp, as it does in mocks that an FFT made."""

    def __post_init__(self) -> None:
        lags = finite_array("covariance", self.covariance)
        if lags.ndim != 2 or not all(side % 2 and side <= 257 for side in lags.shape):
            raise ValueError(f"covariance must have two odd sides up to 257, not {lags.shape}")
        object.__setattr__(self, "covariance", (lags + lags[::-1, ::-1]) / 2)
        if not self.variance > 0 or np.abs(lags).max() > 1.001 * self.variance:
            raise ValueError(
                "covariance must be positive and largest at its middle, which is lag 0"
            )

    @property
    def variance(self) -> float:
        """Of one pixel."""
        return float(self.covariance.flat[self.covariance.size // 2])

    def on_grid(self, shape: tuple[int, ...]) -> Floats:
        """Return the mean power, for each pixel, of such stamps, ordered as by numpy.fft.fft2.

        It is the variance at every mode if the noise is white.
        """
        waves = []
        for side, lags in zip(shape, self._lags(), strict=True):
            overlap = (
                np.abs(lags) <= side / 2
                if self.periodic
                else np.maximum(1 - np.abs(lags) / side, 0)
            )
            waves.append(overlap * np.exp(-2j * np.pi * np.fft.fftfreq(side)[:, None] * lags))
        return np.maximum((waves[0] @ self.covariance @ waves[1].T).real, 0)

    def is_correlated(self) -> bool:
        """Return whether it differs from white noise by more than chance, and enough to matter."""
        others = np.delete(self.covariance, self.covariance.size // 2) / self.variance
        chance = (others.size + _SIGNIFICANT * 2 * others.size**0.5) / (self.pixels or np.inf)
        return bool(np.sum(others**2) > max(chance, _NEGLIGIBLE**2))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Return a periodic float32 image of such noise, with a variance of 1."""
        from scipy.fft import irfft2, rfft2

        amplitude = np.sqrt(self.on_grid(shape)[:, : shape[1] // 2 + 1] / self.variance)
        white = rfft2(rng.standard_normal(shape, np.float32))
        return irfft2(white * amplitude.astype(np.float32), shape)

    def roughness(self) -> float:
        """Return the mean |a − b − c + d| of 2×2 pixels."""
        y, x = (2 * (lags == 0) - (abs(lags) == 1) for lags in self._lags())
        return float(np.sqrt(max(y @ self.covariance @ x, 0) * 2 / np.pi))

    def scatter_of(self, kernel: Floats) -> float:
        """Return the sigma of a weighted sum of pixels, in units of one pixel's."""
        variance = _core.filtered_variance(kernel, self.covariance)
        return max(variance / self.variance, 1e-6) ** 0.5

    def normalized(self) -> "NoisePower":
        """Return the same spectrum with a variance of 1."""
        return replace(self, covariance=self.covariance / self.variance)

    def to_table(self) -> Table:
        """Return a row for each lag."""
        dy, dx = np.meshgrid(*self._lags(), indexing="ij")
        columns = {"dy": dy.ravel(), "dx": dx.ravel(), "covariance": self.covariance.ravel()}
        return Table(columns, meta={"pixels": self.pixels, "periodic": self.periodic})

    @classmethod
    def from_table(cls, table: Table) -> "NoisePower":
        """Return the spectrum that a table from `to_table` holds."""
        lags = np.array(table["covariance"], float).reshape(len(set(table["dy"])), -1)
        return cls(lags, table.meta["pixels"], table.meta["periodic"])

    def plot(self) -> "Figure":
        """Draw the spectrum over the variance, on the plane and along each axis.

        Returns
        -------
        matplotlib.figure.Figure
            In both views, white noise is 1 at every frequency.
        """
        return plots.spectrum(np.fft.fftshift(self.on_grid((255, 255))) / self.variance)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, NoisePower) and np.array_equal(self.covariance, other.covariance)

    def __repr__(self) -> str:
        near = np.pad(self.covariance, 1) / self.variance
        y, x = np.array(near.shape) // 2
        return (
            f"NoisePower(sigma={self.variance**0.5:.4g}, neighbours' correlation "
            f"{near[y, x + 1]:.3f} along x and {near[y + 1, x]:.3f} along y)"
        )

    def _lags(self) -> list[Array]:
        return [np.arange(side) - side // 2 for side in self.covariance.shape]


WHITE = NoisePower(np.ones((1, 1)))


def noise_power(
    blanks_or_frame: Any, *, mask: Any = None, threads: int | None = None
) -> NoisePower:
    """Measure the spectrum of the noise.

    Parameters
    ----------
    blanks_or_frame
        Source-free stamps (n, ny, nx) or a list of them; or one image or Frame, whose sky is taken
        off and whose sources are masked.
    mask
        Of the same shape, and not zero where pixels are to be left out.
    threads
        By default, all cores.

    Returns
    -------
    NoisePower
        The `covariance` of pixels up to 16 apart, in the image's units squared, for the argument
        `noise_power`. It has `on_grid` and `plot`, and `save_result` writes it.

    Notes
    -----
    The covariance at each lag is the mean product of all good pixels that far apart. Galaxies
    that are too faint to be masked add power of the PSF's shape.

    Examples
    --------
    >>> white = np.random.default_rng(0).normal(size=(500, 501))
    >>> found = pdfsym.noise_power(white[:, 1:] + white[:, :-1])
    >>> print(f"{found.variance:.1f}")
    2.0
    """
    given, workers = blanks_or_frame, thread_count(threads)
    listed = isinstance(given, Sequence) and len(given) > 0 and np.ndim(given[0]) == 2
    if listed or np.ndim(given) == 3:
        spectrum = _of_blanks(
            Images("blanks", given, 4), None if mask is None else Images("mask", mask)
        )
    else:
        frame = as_frame(given, mask=mask)
        planes = Planes.of(frame.image, frame.mask, frame.weight)
        spectrum = of_frame(planes, Background.of(planes, workers), workers)
    if spectrum.pixels < _RELIABLE_PIXELS:
        warn(
            f"the noise's spectrum rests on only {spectrum.pixels} pixels, so it is itself noisy. "
            "Give more blank stamps or a larger frame"
        )
    return spectrum


def check_noise_power(given: Any) -> NoisePower | None:
    """Check the argument `noise_power`."""
    if given is not None and not isinstance(given, NoisePower):
        raise ValueError(
            f"noise_power must come from pdfsym.noise_power, not be a {type(given).__name__}"
        )
    return given


def known_noise(frame: Frame, given: NoisePower | None, threads: int) -> NoisePower | None:
    """Return the user's spectrum, or else that of the frame's noise image if it has one."""
    if given is not None or frame.noise_image is None:
        return check_noise_power(given)
    blank = like("noise_image", frame.noise_image, frame_array(frame.image))
    planes = Planes.of(blank, frame.mask)
    return of_frame(planes, Background.of(planes, threads), threads, _ENOUGH_OF_BLANK)


def at_level_of(planes: Planes, sky: Background, given: NoisePower) -> NoisePower | None:
    """Scale a spectrum to the frame's typical noise; None if that has another spectrum.

    It may have been measured where the frame is deeper, or in other units.
    """
    of_bins = np.abs(checkerboard(sky.bin_noise()))
    if not (sky.roughness and np.isfinite(of_bins).any()):
        return None
    height, width = (round(float(np.diff(edges).mean())) for edges in sky.edges)
    kernel = np.kron([[1, -1], [-1, 1]], np.ones((height, width))) / (2 * height * width)
    expected = given.scatter_of(kernel) * np.sqrt(given.variance * 2 / np.pi)
    ratio = sky.roughness * planes.unit / max(given.roughness(), 1e-300)
    if not abs(np.nanmean(of_bins) * planes.unit / (expected * ratio) - 1) < _MOST_UNLIKE:
        return None
    if abs(ratio - 1) < _SAME_LEVEL:
        return given
    return replace(given, covariance=given.covariance * ratio**2)


def of_frame(planes: Planes, sky: Background, threads: int, enough: float = 1e7) -> NoisePower:
    """Return the spectrum where the frame's noise is typical, from about `enough` pixels at
    most.
    """
    if sky.roughness == 0:
        raise ValueError("the image is constant or has no noise, so its noise cannot be measured")
    step = (
        int(np.sqrt(np.count_nonzero(sky.empty) / sky.empty.size * planes.pixels.size / enough)) + 1
    )
    ys, xs = (_tiles(size, step) for size in planes.shape)
    tiles = np.hstack([ys.repeat(len(xs), 0), np.tile(xs, (len(ys), 1))])
    noise = sky.noise.times(sky.roughness).core
    sums = planes.core.tile_power(sky.level.core, noise, *sky.edges, sky.empty, tiles, threads)
    products, pairs = _near_lags(
        np.fft.irfft2(sums[..., : sums.shape[-1] // 2 + 1]), _core.MOST_LAG
    )
    return _from_sums(products * (sky.roughness * planes.unit) ** 2, pairs)


def _tiles(size: int, step: int) -> Array:
    """Return the first pixel and the end of every `step`-th tile."""
    edges = even_edges(size, _core.MOST_TILE)
    if np.diff(edges).max() > _core.MOST_TILE:
        edges = even_edges(size, size / (len(edges) + 0.5))
    spans = np.stack([edges[:-1], edges[1:]], 1)
    return spans[len(spans) // 2 % step :: step]


def _of_blanks(blanks: Images, masks: Images | None) -> NoisePower:
    from scipy.fft import irfft2, next_fast_len, rfft2

    if not len(blanks) or (masks is not None and len(masks) not in (1, len(blanks))):
        raise ValueError("give one or more blanks, and one mask or one for each")
    lag = min(_core.MOST_LAG, min(blanks.shape(0)) // 2)
    sums, level = np.zeros((3, 2 * lag + 1, 2 * lag + 1)), None
    listed = blanks.listed or (masks is not None and masks.listed)
    size = 1 if listed else (1 << 20) // int(np.prod(blanks.shape(0))) + 1
    for rows in blocks(len(blanks), size, "noise", "stamps"):
        cube = filled(real_array("blanks", blanks.block(rows)))
        good = np.isfinite(cube)
        if masks is not None:
            mask = masks.block(rows)
            if mask.shape[1:] != cube.shape[1:]:
                raise ValueError(f"mask has shape {mask.shape[1:]}, but a blank {cube.shape[1:]}")
            good &= mask == 0
        level = cube[good].mean() if level is None and good.any() else level
        padded = [next_fast_len(max(side, lag + 1) + lag, True) for side in cube.shape[1:]]
        pixels, ones = rfft2(np.where(good, cube - (level or 0), 0), padded), rfft2(good, padded)
        spectra = [
            (a * b.conj()).real.sum(0) for a, b in ((pixels, pixels), (pixels, ones), (ones, ones))
        ]
        sums += _near_lags(irfft2(np.array(spectra), padded), lag)
    products, totals, pairs = sums
    mean = totals[lag, lag] / max(pairs[lag, lag], 1)
    spectrum = _from_sums(products - 2 * mean * totals + mean**2 * pairs, pairs)
    near = spectrum.covariance[len(spectrum.covariance) // 2 :, len(spectrum.covariance) // 2 :]
    first = blanks.block(slice(0, 1 if blanks.listed else size))
    return replace(spectrum, periodic=wraps(first, near[1, 0], near[0, 1]))


def wraps(stamps: Array, along_y: float, along_x: float) -> bool:
    """Say whether opposite edges are as alike as neighbouring pixels with these covariances."""
    across, inside, chance = 0.0, 0.0, 0.0
    for near, cube in ((along_y, stamps), (along_x, stamps.swapaxes(1, 2))):
        edges = filled(cube[:, [0, -1]])
        # A difference along an edge holds no sky, and twice the covariance.
        edges = np.nan_to_num(edges - np.roll(edges, edges.shape[2] // 2, axis=2))
        products = edges[:, 0] * edges[:, 1] / 2
        across += near * products.sum()
        inside += near**2 * products.size
        chance += near**2 * np.sum(products**2)
    return bool(across > max(inside / 2, _SIGNIFICANT * np.sqrt(2 * chance)))


def _near_lags(periodic: Array, lag: int) -> Array:
    lags = np.arange(-lag, lag + 1)
    return periodic[..., lags[:, None], lags]


def _from_sums(products: Floats, pairs: Floats) -> NoisePower:
    """Divide, and keep the lags that show any correlation."""
    lag = len(pairs) // 2
    pixels = round(pairs[lag, lag])
    if pixels < _LEAST_PIXELS:
        raise ValueError(f"{pixels} pixels of empty sky are too few to measure the noise on")
    covariance = np.where(pairs > 10, products / np.maximum(pairs, 1), 0)
    variance = covariance[lag, lag]
    if not variance > 0:
        raise ValueError("the image is constant or has no noise, so its noise cannot be measured")
    reach = reach_of(covariance, pairs)
    kept = np.s_[lag - reach : lag + reach + 1]
    return NoisePower(covariance[kept, kept].clip(-variance, variance), pixels)


def reach_of(covariance: Floats, pairs: Floats) -> int:
    """Return one more than the last distance at which pixels are correlated, within those given."""
    lag = len(pairs) // 2
    correlation, steps = covariance / covariance[lag, lag], np.abs(np.arange(-lag, lag + 1))
    distance = np.maximum(steps, steps[:, None])
    # Correlated noise has fewer independent pixels, and so more scatter at every lag.
    pulls = correlation * np.sqrt(pairs.clip(0) / np.sum(correlation[distance <= 4] ** 2))
    lags, squares = (np.bincount(distance.ravel(), w) / 2 for w in (None, pulls.ravel() ** 2))
    shown = (squares - lags) > _SIGNIFICANT * np.sqrt(2 * lags)
    shown[distance[np.abs(pulls) > _SIGNIFICANT + 0.5]] = True
    return min(int(np.flatnonzero(shown).max(initial=0)) + 1, lag)


@dataclass(frozen=True)
class MeasuredFrame:
    """A frame's planes, with its sky and the spectrum of its noise."""

    planes: Planes
    sky: Background
    noise: NoisePower

    @property
    def sigma(self) -> float:
        """The typical noise of a pixel, in the units of the planes."""
        return self.noise.variance**0.5 / self.planes.unit

    @property
    def scatter(self) -> Mesh:
        """The noise of a pixel across the frame, in the same units."""
        return self.sky.noise.times(self.sigma)
