"""Correlated noise on stamps: its spectrum from their borders, and how it is taken off.

The spectrum rests on the differences between pixels, which no level of the sky changes. Half their
mean square at a lag is the variogram: the variance less the covariance at that lag.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym._base.sampling import median, quantiles
from pdfsym.frames.noise import NoisePower, reach_of, wraps

from .images import Images

# A floor under this share of the variance is mostly the source's own, and cannot scale the
# spectrum.
_LEAST_FLOOR = 0.03
# The corrections of method="score" are first order. Past this share of spin 2, noise is added.
_MOST_ANISOTROPY = 0.08
_RIM = 4.0
LEAST_SIDE = 16
_SIDES_OVER_BORDER = 6
# Lags along the edges. This mixture of their variograms is zero for white noise under smooth light.
_TEST_LAGS, _MIXTURE = [(0, 1), (0, 2), (0, 3)], np.array([-1, 1.6, -0.6])
# The mixture must be so many errors from zero.
_SIGNIFICANT = 4.5
# Sources add to it up to the first share of what they add between lags 2 and 3. They are blamed for
# it only if white noise keeps the variogram at lag 1 over the second share of that at lag 3.
_OF_LIGHT, _LEAST_WHITE = 0.7, 0.6
# Borders with a larger kurtosis hold a defect or a bright source, and few stamps may be such.
_MOST_KURTOSIS, _LEAST_CLEAN = 4.5, 0.1
# Noise has troughs as deep as its peaks. A peak that is so much higher than the usual trough is a
# source, unless fewer than this share of the borders would be left.
_HIGHEST_PEAK, _LEAST_KEPT = 1.5, 0.25
# In units of the noise: a stamp with the first range counts half, as its wings may reach its
# border, and one with the second has too little noise to matter.
_BRIGHT, _NOISELESS = 30.0, 300.0
# Pixels that are tested for white noise, and that first show how far a correlation reaches.
_TESTED_PIXELS, _PILOT_PIXELS, _BLOCK_PIXELS = 1 << 25, 1 << 21, 1 << 22
# The variance is the mean variogram of so many rings of lags, beyond those that are correlated.
_OUTER_RINGS = 2
# Borders are crowded if this share of them show a source.
_CROWDED, _CROWDED_REACH = 0.025, 6
_FITTED_K, _GRID = (0.9, 1.6), 64


def frequencies(shape: tuple[int, ...]) -> Array:
    """Return kx + i ky of each mode, in radians per pixel."""
    return 2 * np.pi * (np.fft.fftfreq(shape[1]) + 1j * np.fft.fftfreq(shape[0])[:, None])


@dataclass(frozen=True)
class StampNoise:
    """The power at each mode, for each pixel."""

    power: Floats
    floor: Array
    """True for the modes of the floor."""
    from_floor: bool
    """Whether the power is scaled to each stamp's floor."""
    added: Floats | None = None
    """The part of it that is added to the stamps."""

    @classmethod
    def of(
        cls, noise: NoisePower, shape: tuple[int, ...], radius: float, from_floor: bool
    ) -> "StampNoise":
        """Fit a spectrum to a shape of stamp, whose floor lies beyond this share of Nyquist."""
        power = np.maximum(noise.on_grid(shape), 1e-6 * noise.variance)
        floor = np.abs(frequencies(shape)) > radius * np.pi
        scalable = floor.any() and power[floor].mean() > _LEAST_FLOOR * noise.variance
        return cls(power, floor, bool(from_floor and scalable))

    def symmetrized(self, beta: float) -> "StampNoise":
        """Plan the least noise to add that makes the spectrum nearly isotropic under the filter."""
        u = beta * frequencies(self.power.shape)
        weight = self.power * np.exp(-(np.abs(u) ** 2))
        anisotropy = abs(np.sum(weight * u**2)) / np.sum(weight * np.abs(u) ** 2)
        if not anisotropy > _MOST_ANISOTROPY:
            return self
        share = (anisotropy - _MOST_ANISOTROPY) / (anisotropy * (1 + 2 * _MOST_ANISOTROPY))
        added = share * _core.symmetrizing_power(u, self.power, _RIM).reshape(u.shape) * ~self.floor
        return replace(self, power=self.power + added, added=added)

    def applied(self, stamps: Array) -> Array:
        """Return the stamps with any noise added.

        Each one's is seeded by the noise at its edges.
        """
        from scipy.fft import irfft2, rfft2

        if self.added is None:
            return stamps
        shape, half = stamps.shape[1:], np.s_[:, : stamps.shape[2] // 2 + 1]
        ends = (
            np.packbits(np.diff(stamps[:, rows]).reshape(len(stamps), -1) > 0, 1)
            for rows in ([0, 1], [-2, -1])
        )
        keys = [
            zlib.crc32(first) << 32 | zlib.crc32(last) for first, last in zip(*ends, strict=True)
        ]
        white = np.zeros(stamps.shape, np.float32)
        _core.add_noise(white, np.array(keys, np.uint64), 1.0, 1, white)
        noise = irfft2(rfft2(white) * np.sqrt(self.added[half]), shape)
        if self.from_floor:
            floors = _core.power_spectra(stamps, 1)[:, self.floor].mean(axis=1) / np.prod(shape)
            noise *= np.sqrt(floors / self.power[self.floor].mean())[:, None, None]
        return (stamps + noise).astype(stamps.dtype)


def border_spectrum(stamps: Images, threads: int) -> NoisePower | None:
    """Return the spectrum of the noise; None if it is white, or if the borders do not show it."""
    groups = [rows for rows in stamps.alike() if min(stamps.shape(rows[0])) >= LEAST_SIDE]
    if not groups:
        return None
    borders = _Borders(stamps, groups, threads)
    if not borders.are_correlated():
        return None
    shortest = min(min(stamps.shape(rows[0])) for rows in groups)
    most = min(_core.MOST_LAG, shortest // 3 + _OUTER_RINGS)
    crowded = borders.are_crowded()
    reach = _CROWDED_REACH if crowded else reach_of(*borders.covariance(most, _PILOT_PIXELS))
    reach = min(reach, most - _OUTER_RINGS)
    covariance, pairs = borders.covariance(reach + _OUTER_RINGS, np.inf)
    inner = np.s_[_OUTER_RINGS:-_OUTER_RINGS]
    covariance = covariance[inner, inner]
    if crowded:
        covariance = _without_light(covariance)
    variance = covariance[reach, reach]
    sampled = next(borders.blocks(_BLOCK_PIXELS))[0]
    periodic = wraps(sampled, covariance[reach + 1, reach], covariance[reach, reach + 1])
    return NoisePower(covariance.clip(-variance, variance), int(pairs.max()), periodic)


def _without_light(covariance: Floats) -> Floats:
    """Take off the sources that are too faint to see.

    They add power only at low k. There the spectrum of resampled noise is smooth, and is continued
    from the frequencies just above.
    """
    k = frequencies((_GRID, _GRID))
    power = NoisePower(covariance, periodic=True).on_grid(k.shape)
    terms = np.stack([np.ones(k.shape), k.real**2, k.imag**2, k.real * k.imag], axis=-1)
    fitted = (np.abs(k) > _FITTED_K[0]) & (np.abs(k) < _FITTED_K[1])
    logarithms = np.log(power[fitted].clip(1e-4 * power.max()))
    smooth = np.exp(terms @ np.linalg.lstsq(terms[fitted], logarithms, rcond=None)[0])
    share = np.interp(np.abs(k), _FITTED_K, [1, 0])
    lags = np.arange(len(covariance)) - len(covariance) // 2
    return covariance - np.fft.ifft2(share * (power - smooth)).real[np.ix_(lags, lags)]


@dataclass(frozen=True)
class _Borders:
    stamps: Images
    groups: list[Array]
    """The rows of each shape and type."""
    threads: int

    def blocks(self, most_pixels: float) -> Iterator[tuple[Array, int]]:
        """Yield blocks of stamps from across the input, each with the width of its border."""
        pixels = [int(np.prod(self.stamps.shape(rows[0]))) for rows in self.groups]
        total = sum(len(rows) * each for rows, each in zip(self.groups, pixels, strict=True))
        size = min(_BLOCK_PIXELS, most_pixels / 8)
        pieces = [
            rows[start : start + count]
            for rows, each in zip(self.groups, pixels, strict=True)
            for count in [int(size // each) + 1]
            for start in range(0, len(rows), count)
        ]
        for rows in pieces[:: int(total // most_pixels) + 1]:
            block = self.stamps.block(rows if self.stamps.listed else slice(rows[0], rows[-1] + 1))
            yield block, min(block.shape[1:]) // _SIDES_OVER_BORDER

    def are_correlated(self) -> bool:
        """Test the differences along the edges, where a source's own light changes least."""
        sums, variances, clean, noisy = np.zeros((2, len(_TEST_LAGS))), np.zeros(2), 0, 0
        for block, width in self.blocks(_TESTED_PIXELS):
            variograms = _Variograms.of(block, width, _TEST_LAGS, self.threads)
            sums += np.tensordot(variograms.weights, variograms.values, 1)
            pairs = 2 * width * (np.array(block.shape[:0:-1]) - 2)
            variances += (
                variograms.weights @ variograms.levels**2 * variograms.weights.max(initial=0)
            ) / pairs
            clean, noisy = clean + len(variograms.weights), noisy + variograms.noisy
        mixtures, light = np.abs(sums @ _MIXTURE), sums[:, 2] - sums[:, 1]
        errors = np.sqrt(variances * (_MIXTURE @ _MIXTURE))
        light *= sums[:, 0] > _LEAST_WHITE * sums[:, 2]
        shown = mixtures > np.maximum(_SIGNIFICANT * errors, _OF_LIGHT * light)
        return bool(shown.any() and clean > _LEAST_CLEAN * noisy)

    def are_crowded(self) -> bool:
        """Say whether so many borders show a source that fainter ones must lie in the others."""
        each = [
            _Variograms.of(block, width, _TEST_LAGS[-1:], self.threads)
            for block, width in self.blocks(_TESTED_PIXELS / 4)
        ]
        least = _CROWDED * sum(variograms.noisy for variograms in each)
        return sum(variograms.lit for variograms in each) > least + least**0.5

    def covariance(self, reach: int, most_pixels: float) -> tuple[Floats, Floats]:
        """Return the covariance at each (dy, dx) out to a reach, and its number of pairs."""
        side = 2 * reach + 1
        sums, weights, pairs = np.zeros((3, side, side))
        levels = np.zeros(2)
        for block, width in self.blocks(most_pixels):
            across, along = _lags(min(width - 1, reach), reach)
            lags = [*zip(across.tolist(), along.tolist(), strict=True), _TEST_LAGS[-1]]
            variograms = _Variograms.of(block, width, lags, self.threads)
            totals = np.tensordot(variograms.weights, variograms.values[..., :-1], 1)
            scaled = variograms.weights @ variograms.levels
            levels += variograms.levels.sum(), len(variograms.levels)
            for total, length, (dy, dx) in zip(
                totals, block.shape[:0:-1], [(across, along), (along, across)], strict=True
            ):
                counts = 2 * (width - across) * (length - np.abs(along))
                for at in ((reach + dy, reach + dx), (reach - dy, reach - dx)):
                    sums[at] += counts * total
                    weights[at] += counts * scaled
                    pairs[at] += counts * len(variograms.weights)
        steps = np.abs(np.arange(-reach, reach + 1))
        outer = np.maximum(steps, steps[:, None]) > reach - _OUTER_RINGS
        variance = sums[outer].sum() / weights[outer].sum()
        covariance = np.where(pairs > 0, variance - sums / np.maximum(weights, 1e-300), 0)
        covariance[reach, reach], pairs[reach, reach] = variance, pairs.max()
        return covariance * levels[0] / levels[1], pairs


def _lags(most_across: int, most_along: int) -> Array:
    """Return (across or along, lag) for one of each two opposite lags."""
    across, along = np.mgrid[: most_across + 1, -most_along : most_along + 1]
    return np.array([across, along])[:, (across > 0) | (along > 0)]


def _lack_peaks(above: Floats, below: Floats) -> Array:
    """Say which borders hold no faint source."""
    if not len(above):
        return np.zeros(0, bool)
    return above <= max(_HIGHEST_PEAK * median(below), quantiles(above, [_LEAST_KEPT])[0])


@dataclass(frozen=True)
class _Variograms:
    """Of the stamps in a block whose borders hold only noise."""

    values: Floats
    """(stamp, strips along x or along y, lag)."""
    levels: Floats
    """Each stamp's variance, roughly."""
    weights: Floats
    """These give stamps of any depth the same say, and bright ones less."""
    noisy: int
    """The number of stamps whose noise matters, whatever their borders hold."""
    lit: int
    """The number that are left out for a faint source."""

    @classmethod
    def of(
        cls, block: Array, width: int, lags: list[tuple[int, int]], threads: int
    ) -> "_Variograms":
        """The last lag must be that of the test."""
        values, kurtoses, ranges, extremes = _core.sum_borders(block, width, lags, threads)
        levels = values[..., -1].sum(axis=1) / 2
        noisy = ranges**2 < _NOISELESS**2 * levels
        clean = noisy & (kurtoses < _MOST_KURTOSIS) & np.isfinite(values.sum(axis=(1, 2)))
        quiet = _lack_peaks(*extremes[clean].T / np.sqrt(levels[clean]))
        clean[clean] = quiet
        values, levels, ranges = values[clean], levels[clean], ranges[clean]
        # A weight that followed a stamp's own level closely would favour some draws of its noise.
        typical = median(levels)
        depths = typical * 4 ** np.rint(np.log2(levels / typical) / 2)
        weights = 1 / (depths + (ranges / _BRIGHT) ** 2)
        return cls(values, depths, weights, int(noisy.sum()), int(np.sum(~quiet)))
