"""The shape and size of each star, and of the model at its place."""

from dataclasses import dataclass

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym._base.progress import blocks
from pdfsym.catalogs.flags import Flag
from pdfsym.pixels.frames.measured import MeasuredFrame
from pdfsym.pixels.frames.psfs import PsfModel
from pdfsym.pixels.psf_images import Moments, moments, shifted
from pdfsym.pixels.scene.optics import unit_images
from pdfsym.pixels.scene.stars import star_stamps

_BLOCK = 256
# In units of the model's sigma: a stamp's half side, the core that must be good pixels, and how far
# a star may lie from its listed place, beyond a pixel.
_HALF, _CORE, _MOST_OFFSET = 8, 4, 1.5
# A neighbour makes a star lopsided by so many sigma, and by this share of its peak.
_NEIGHBOUR, _LEAST_SHARE = 4.5, 0.01
# Blank sky is sampled on a square grid of so many stamps a side, and this many sigma from sources.
_BLANKS, _BLANK_HALF, _NEIGHBOUR_REACH = 16, 32, 2
# Noise makes a star rounder by this, over its SNR². It leaves the size as it is.
_ROUNDING = 6
# An outlier differs from so many stars about it, by so many sigma.
_NEAREST, _OUTLIER = 7, 5


@dataclass(frozen=True)
class Comparison:
    """In pixel axes. The shapes are complex shears."""

    star_e: Array
    star_T: Floats
    psf_e: Array
    psf_T: Floats
    snr: Floats
    flags: Array

    @classmethod
    def of(
        cls,
        frame: MeasuredFrame,
        model: PsfModel,
        x: Floats,
        y: Floats,
        properties: dict[str, Floats],
        snr_min: float,
    ) -> "Comparison":
        """Measure stars that lie on the frame, and flag those that cannot judge the model."""
        parts = [[np.zeros(0, kind) for kind in (complex, float, complex, float, float, np.int32)]]
        sky = None
        for own in blocks(len(x), _BLOCK, "compare", "stars"):
            models = model(x[own], y[own], **{k: values[own] for k, values in properties.items()})
            psf = moments(unit_images(models))
            sky = sky or _Sky.of(frame, float(np.median(psf.sigma)))
            parts.append(_compared(sky, psf, x[own], y[own], snr_min))
        found = cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        found.flags[found._outliers(x, y)] = Flag.WILD
        return found

    def _outliers(self, x: Floats, y: Floats) -> Array:
        """Return the rows of galaxies and close pairs. An error of the model, unlike those, is
        shared by the stars around.
        """
        from scipy.spatial import KDTree

        if len(rows := np.flatnonzero(self.flags == 0)) <= _NEAREST:
            return rows[:0]
        misses = self.star_e[rows] - self.psf_e[rows]
        misses = np.transpose(
            [misses.real, misses.imag, np.log(self.star_T / self.psf_T)[rows] / 2]
        )
        places = np.transpose([x, y])[rows]
        nearest = KDTree(places).query(places, _NEAREST + 1)[1][:, 1:]
        own = np.abs(misses - np.median(misses[nearest], axis=1))
        sigma = np.hypot(1.48 * np.median(own, axis=0), 1 / self.snr[rows, None])
        return rows[(own > _OUTLIER * sigma).any(axis=1)]


@dataclass(frozen=True)
class _Sky:
    """What lies under a frame's stars."""

    frame: MeasuredFrame
    size: float
    """The PSF's sigma."""
    noise: float
    """Of a sum under a window of that size, for pixels whose own noise is 1."""
    faint_light: float
    """The mean light of the galaxies that are too faint to flag a star. The sky's level leaves
    much of it out, and it would make a star of SNR 40 larger by 1%.
    """

    @classmethod
    def of(cls, frame: MeasuredFrame, size: float) -> "_Sky":
        from scipy.ndimage import gaussian_filter, maximum_filter

        covariance = frame.noise.normalized().covariance
        dy, dx = (np.arange(side) - side // 2 for side in covariance.shape)
        overlap = np.exp(-(dy[:, None] ** 2 + dx**2) / (4 * size**2))
        noise = size * np.sqrt(np.pi * max(np.sum(covariance * overlap), 0.1))

        y, x = np.meshgrid(*(np.linspace(0, n - 1, _BLANKS + 2)[1:-1] for n in frame.planes.shape))
        blanks = star_stamps(frame.planes, frame.sky, x.ravel(), y.ravel(), _BLANK_HALF)
        sums = 2 * np.pi * size**2 * gaussian_filter(np.nan_to_num(blanks), (0, size, size))
        seen = sums > _NEIGHBOUR * np.sqrt(2) * noise * frame.sigma
        reach = 2 * round(_NEIGHBOUR_REACH * size) + 1
        rest = blanks[~maximum_filter(seen, (1, reach, reach)) & np.isfinite(blanks)]
        return cls(frame, size, noise, float(rest.mean()) if rest.size else 0.0)


def _compared(sky: _Sky, psf: Moments, x: Floats, y: Floats, snr_min: float) -> list[Array]:
    frame, size, half = sky.frame, sky.size, int(_HALF * sky.size) + 2
    stamps = star_stamps(frame.planes, frame.sky, x, y, half) - sky.faint_light
    radius = np.hypot(*np.ogrid[-half : half + 1, -half : half + 1]) / size
    lost, stamps = np.isnan(stamps), np.nan_to_num(stamps)
    stars = moments(stamps, central=True)

    rows, columns = np.rint([y, x]).astype(int)
    noise = np.diagonal(frame.scatter.on(rows, columns)) * sky.noise
    snr = moments(stamps, size, central=True).flux / noise
    centred = shifted(stamps, half - stars.y, half - stars.x)
    edge = np.min([x, y, frame.planes.shape[1] - 1 - x, frame.planes.shape[0] - 1 - y], axis=0)
    offset = np.hypot(stars.y - half + rows - y, stars.x - half + columns - x)
    causes = {
        Flag.EDGE: edge < _CORE * size,
        Flag.SATURATED: _is_saturated(frame, rows, columns),
        Flag.BAD_PIXELS: (lost & (radius < _CORE)).any(axis=(1, 2)),
        Flag.FAINT: ~(snr >= snr_min),
        Flag.BLENDED: (offset > 1 + _MOST_OFFSET * size) | _is_lopsided(centred, size, snr),
    }
    flags = np.select(list(causes.values()), list(map(int, causes)), 0).astype(np.int32)
    star_e = stars.g * (1 + _ROUNDING / snr.clip(10) ** 2)
    return [star_e, stars.T, *(np.broadcast_to(own, len(x)) for own in (psf.g, psf.T)), snr, flags]


def _is_saturated(frame: MeasuredFrame, rows: Array, columns: Array) -> Array:
    if (saturated := frame.planes.saturated) is None:
        return np.zeros(len(rows), bool)
    cores = (
        saturated[max(i - 2, 0) : i + 3, max(j - 2, 0) : j + 3]
        for i, j in zip(rows, columns, strict=True)
    )
    return np.array([core.any() for core in cores])


def _is_lopsided(centred: Floats, size: float, snr: Floats) -> Array:
    """An error in the model's shape or size is the same on both sides of a star, so this test
    for neighbours cannot hide one.
    """
    from scipy.ndimage import gaussian_filter

    smooth = gaussian_filter(centred, (0, size, size), mode="constant")
    half = len(smooth[0]) // 2
    peak = smooth[:, half, half].clip(1e-30)
    odd = (smooth - smooth[:, ::-1, ::-1]) / peak[:, None, None]
    # What light at each distance does to the moments, as a share of the most that it can do.
    steps = np.hypot(*np.ogrid[-half : half + 1, -half : half + 1]) ** 2 / (4 * size**2)
    harm = np.where(steps < 1, 1, steps * np.exp(1 - steps))
    significant = odd > _NEIGHBOUR * np.sqrt(2) / snr.clip(1)[:, None, None]
    return (significant & (odd * harm > _LEAST_SHARE)).any(axis=(1, 2))
