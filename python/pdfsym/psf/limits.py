"""What a frame's PSF asks of β, the sigma of the Gaussian that a scene is smoothed to."""

from dataclasses import dataclass

import numpy as np

from pdfsym._base.checks import Floats, positive, warn
from pdfsym.catalog.flags import Flag
from pdfsym.stamps.estimators import BETA_PER_PSF_SIZE, default_betas

from .images import pedestal

MOST_BETA = 32
_MOST_PEDESTAL, _MOST_RATIO = 0.02, 4
# The filter must be under this gain wherever β|k| lies in this range, or it is not compact.
_MOST_GAIN, _TAIL = 0.5, (3.0, 4.5)
# β over the PSF's own scale on a sparse frame, how fast that falls as sources cover one, and its
# least.
BETA_RATIO, CROWDING, _LEAST_RATIO = 1.5, 0.85, 1.12
_LEAST_BETA = 0.95  # in steps of a scene's grid
_RUNGS = 16  # of the ladder of β, for each factor of two


def beta_ratio(covered: float, sparse: float = BETA_RATIO, crowding: float = CROWDING) -> float:
    """Return β over the PSF's own scale, for a frame of which sources cover this share.

    The sources of a deep frame are small and blended, so it gains from a narrow kernel.
    """
    return max(sparse - crowding * covered, min(sparse, _LEAST_RATIO))


def rounded_betas(least: float, most: float) -> Floats:
    """Return the rungs of a fixed ladder of β, from the one that is nearest to `least`.

    Two models of one PSF then get the same β, and so the same noise in their shears. The first
    rung is raised by up to 15%, if the grid would otherwise need a point at every pixel.
    """
    least = max(least, _LEAST_BETA * min(grid_step(1.15 * least), 2))
    first, last = np.rint(_RUNGS * np.log2(np.divide([least, most], _LEAST_BETA)))
    return _LEAST_BETA * 2 ** (np.arange(first, last + 1) / _RUNGS)


def grid_step(beta: float) -> int:
    """Return the pixels between the points of a scene's grid."""
    return 1 << max(int(np.floor(np.log2(beta / _LEAST_BETA))), 0)


def psf_scales(psfs: Floats) -> tuple[Floats, bool]:
    """Return each PSF's own scale β₀ in pixels, and whether any is undersampled."""
    betas, flags = default_betas(psfs, max(*psfs.shape[1:], 64))
    return betas / BETA_PER_PSF_SIZE, bool((flags & Flag.UNDERSAMPLED).any())


@dataclass(frozen=True)
class PsfLimits:
    """What a frame's PSF asks of β."""

    scale: float
    """The PSF's largest β₀ in pixels."""
    k: Floats
    amplitude: Floats
    """The least of its transform across the frame, at those |k|."""

    @classmethod
    def of(cls, psfs: Floats) -> "PsfLimits":
        """Check images of the PSF from across the frame."""
        _, share = pedestal(psfs[0])
        if abs(share) > _MOST_PEDESTAL:
            raise ValueError(
                f"the PSF sits on a pedestal, which is {share:.0%} of its sum: subtract its sky "
                "first"
            )
        scales, undersampled = psf_scales(psfs)
        if undersampled:
            warn(
                "the PSF is undersampled or noisy: it has much power near the Nyquist frequency, "
                "so aliasing can bias the shear. Use a smoother model, or an image with finer "
                "pixels"
            )
        side = max(*psfs.shape[1:], 64)
        amplitude = np.abs(np.fft.rfft2(psfs, (side, side))).min(axis=0)
        k = 2 * np.pi * np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
        return cls(float(scales.max()), k, amplitude)

    def suits(self, beta: float) -> bool:
        """Say whether the filter of this β is compact."""
        u = beta * self.k
        gain = np.where(u > _TAIL[0], _MOST_GAIN, 1.5) * self.amplitude
        return bool((np.exp(-(u**2) / 2) < gain)[u < _TAIL[1]].all())

    def beta(self, given: float | None, ratio: float) -> float:
        """Return the given β, or else the least that suits from `ratio` times its scale."""
        if given is not None:
            return self._checked(positive("beta", given))
        trials = rounded_betas(self.scale * ratio, self.scale * _MOST_RATIO)
        return self._checked(next(filter(self.suits, trials), None))

    def widened(self, beta: float) -> float:
        """Return this β if it suits, and else the least larger one that does."""
        trials = rounded_betas(beta, max(self.scale * _MOST_RATIO, beta))
        return self._checked(next(filter(self.suits, [beta, *trials[trials > beta]]), None))

    def _checked(self, beta: float | None) -> float:
        if beta is None:
            raise ValueError(
                "no beta suits this PSF, whose transform falls to zero: is it mostly noise?"
            )
        if beta > MOST_BETA:
            raise ValueError(
                f"beta is {beta:.3g} pixels, and the limit is {MOST_BETA}: bin the image"
            )
        if not self.suits(beta):
            raise ValueError(
                f"beta={beta:g} is too small for a PSF whose own scale is {self.scale:.2f} pixels"
            )
        return float(beta)
