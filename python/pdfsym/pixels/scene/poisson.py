"""The sources' own Poisson noise: how much of it a frame has, and its terms in e and R.

Photons are lensed with the sky, but their scatter by the PSF is not. So R errs by the change that a
shear of the PSF makes in their noise, and e by that change times the PSF's shape.
"""

from typing import NamedTuple

import numpy as np

from pdfsym._base.checks import Array, Floats, warn
from pdfsym.pixels.defects.cleaning import CleanFrame
from pdfsym.pixels.frames.maps import bordered
from pdfsym.pixels.stamp_noise import frequencies

# Left alone, a source variance of σ times its light gives about this m. More is warned of.
POISSON_BIAS, _MOST_BIAS = 0.25, 3e-3
# A gain that the pixels cannot confirm is warned of if it changes m by more.
_MOST_UNCHECKED = 0.01
# In σ: the bins whose noise is compared with the sky's, each by one of its pixels.
_LIT, _SAMPLES, _LEAST_SAMPLES = (3.0, 30.0), 1500, 100
_OUTLIER = 16
# The share by which the variance of the sky under the sources may be wrong.
_SKY_ERROR = 0.05
# The parts of a point, as p, q, and whether it is the imaginary part of f_pq.
_PARTS = [(0, 0, 0), (1, 1, 0)]
_PARTS += [(*pq, i) for pq in ((1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (4, 0)) for i in (0, 1)]
_PARTS += [(2, 2, 0)]
_VARIABLES = 6
# In β: the grid on which kernels are multiplied, and the |u| that the filter and the fit reach.
_SIDE, _SPACING, _RIM, _FITTED = 40, 0.4, 5.5, 4.5


class Seen(NamedTuple):
    """The variance that a source's light adds, over that light, in units of σ."""

    value: float
    error: float


def source_variance(frame: CleanFrame, beta: float, gain: float | None) -> float:
    """Return the variance for each unit of light that is to be corrected, in units of σ.

    It comes from the weight map, or else from the gain, unless the pixels themselves belie that.
    """
    planes, seen = frame.planes, _seen(frame)
    sigma = frame.sigma * planes.unit
    # Resampling lowers the variance of a pixel, but not that of the scales that a scene uses.
    k = np.abs(frequencies((32, 32)))
    white = float(np.average(frame.noise.normalized().on_grid(k.shape), weights=_ring(beta * k)))
    if planes.source_share:
        return planes.source_share * sigma * white
    if seen is not None:
        seen = Seen(seen.value * white, seen.error * white)
    if gain is None:
        if seen and seen.value - 2 * seen.error > _MOST_BIAS / POISSON_BIAS:
            warn(
                "the sources' own Poisson noise is not corrected, and raises the shear by about "
                f"{POISSON_BIAS * seen.value:.1%}. Give a variance plane that includes this noise, "
                f"or give the gain (--gain), which seems to be about {1 / (seen.value * sigma):.2g}"
            )
        return 0.0
    given = 1 / (gain * sigma)
    allowed = seen and max(4 * seen.error, _MOST_BIAS / POISSON_BIAS, 0.4 * seen.value)
    if seen and allowed and abs(given - seen.value) > allowed:
        found = seen.value * (seen.value > 3 * seen.error)
        instead = (
            f"{1 / (found * sigma):.2g}, which is used" if found else "far more, so it is not used"
        )
        warn(
            f"the gain is given as {gain:g} electrons for each unit of the image, but the noise on "
            f"its sources shows {instead}. If the image was rescaled, its gain must be rescaled too"
        )
        return found
    if given > 1 and not seen:
        warn(
            f"at a gain of {gain:g} the noise would be under one electron, so the sources' Poisson "
            "noise is not corrected. If the image was rescaled, its gain must be rescaled too"
        )
        return 0.0
    if not seen and POISSON_BIAS * given > _MOST_UNCHECKED:
        warn(
            f"correcting for a gain of {gain:g} lowers the shear by about "
            f"{POISSON_BIAS * given:.0%}, and this frame cannot show whether it is right. Check "
            "that the gain is in electrons for each unit of the image"
        )
    return given


def _ring(u: Floats) -> Floats:
    """Weigh the modes that a scene uses, but that faint galaxies hardly reach."""
    return u**8 * np.exp(-(u**2) * 2 / 3) + 1e-30


def _seen(frame: CleanFrame) -> Seen | None:
    """Compare how far pixels on sources lie from their predictions with the sky's noise."""
    sky, planes, neighbours = frame.sky, frame.planes, frame.neighbours
    if neighbours is None or not neighbours.shows_noise:
        return None
    # Beside a bright core, a pixel misses its prediction by the core's light.
    bright = bordered(sky.light > _LIT[1] * frame.sigma)
    bright = bright[:-2] | bright[1:-1] | bright[2:]
    lit = (sky.light > _LIT[0] * frame.sigma) & ~(bright[:, :-2] | bright[:, 1:-1] | bright[:, 2:])
    if len(bins := np.flatnonzero(lit)) < _LEAST_SAMPLES:
        return None
    rows, columns = np.divmod(bins[:: len(bins) // _SAMPLES + 1], lit.shape[1])
    y, x = sky.edges[0][rows] + 1, sky.edges[1][columns] + 1
    misses = neighbours.misses(planes, y * planes.shape[1] + x) / sky.noise.at(y, x)
    if np.count_nonzero(good := np.isfinite(misses) & ~planes.bad[y, x]) < _LEAST_SAMPLES:
        return None
    squares, light = misses[good] ** 2, sky.light[rows, columns][good] / frame.sigma
    value = 0.0
    for _ in range(6):  # least squares, with each pixel weighted by the last round's variance
        expected = 1 + max(value, 0) * light
        weights = light / expected**2 * (squares < _OUTLIER * expected) + 1e-30
        value = float(weights @ (squares - 1) / (weights @ light))
    variance = 2 / (weights @ light) + (_SKY_ERROR * weights @ expected / (weights @ light)) ** 2
    return Seen(value, float(np.sqrt(variance)))


def shot_terms(psf: Floats, beta: float) -> Array:
    """Return (g = 1 or i, variable, variable, part): what multiplies ∂∂ψ in R for each part.

    It is for a source variance of 1 times the light. The covariance of two variables is the sky
    convolved with PSF × (kernel × kernel), which is fitted by the kernels of the parts.
    """
    from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq

    u = 2 * np.pi * (rfftfreq(_SIDE, _SPACING) + 1j * fftfreq(_SIDE, _SPACING)[:, None])
    target = np.exp(-(np.abs(u) ** 2) / 2) * (np.abs(u) < _RIM)
    powers = [u**p * u.conj() ** q for p, q, _ in _PARTS]
    kernels = target * np.array(
        [
            1j ** (p + q) * (z.imag if i else z.real)
            for (p, q, i), z in zip(_PARTS, powers, strict=True)
        ]
    )
    radii, profile = _round_transform(psf, beta)

    def covariances(g: complex) -> Array:
        transform = np.exp(np.interp(np.abs(u + g * u.conj()) ** 2, radii**2, np.log(profile)))
        own = irfft2(kernels[:_VARIABLES] / np.maximum(transform, target / 2 + 1e-30))
        return rfft2(own[:, None] * own) * transform / _SPACING**2

    step = 0.02
    slopes = np.array([covariances(step * g) - covariances(-step * g) for g in (1, 1j)]) / (
        2 * step
    )
    # Modes count as in a small galaxy, and those of the half plane for their mirror images too.
    fitted = np.abs(u) < _FITTED
    weight = (np.where(u.real > 0, 2, 1) / (1 + np.abs(u) ** 2 / 2) ** 3)[fitted]
    dual = (kernels[:, fitted] * weight).conj().T
    terms = (slopes[..., fitted] @ dual).real @ np.linalg.inv((kernels[:, fitted] @ dual).real)
    return -terms / (2 * beta**2)


def _round_transform(psf: Floats, beta: float) -> tuple[Floats, Floats]:
    """Return values of |u|, and the mean amplitude of the PSF's transform about each."""
    side = max(*psf.shape, int(28 * beta))
    amplitude = np.abs(np.fft.rfft2(psf, (side, side))).ravel()
    radius = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)).ravel() * side
    ring = np.rint(radius).astype(int)
    radii, means = (np.bincount(ring, x) / np.bincount(ring) for x in (radius, amplitude))
    return radii * 2 * np.pi * beta / side, np.maximum(means / means[0], 1e-9)
