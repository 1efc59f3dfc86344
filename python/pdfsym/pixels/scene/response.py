"""What a scene's summed response says of its frame."""

import numpy as np

from pdfsym._base.checks import Array, warn
from pdfsym.catalogs.influence import Influence

from .combination import Combination
from .gain import POISSON_BIAS

_MOST_NOISE_SHARE = 0.1
# A peak over this SNR is a source. Its curvature t is 1 for a star, and less for a galaxy.
_SOURCE_SNR, _STAR_T = 8.0, (0.93, 1.07)
_LEAST_SOURCES = 5


def noise_share(bands: Combination, peaks: dict[str, Array]) -> float:
    """Return the noise term's share of R. Warn if it is surely large, or if there is no R."""
    from_noise, R = peaks["R_noise"], peaks["R"]
    total = R.sum()
    if not total > 3 * np.sqrt(2 * np.sum(np.minimum(R, 0) ** 2)):
        warn(f"the frame hardly responds to shear: {_why_no_response(bands, peaks)}")
        return float("nan")
    share = float(from_noise.sum() / total)
    error = np.sqrt(np.sum((from_noise - share * R) ** 2)) / total
    if abs(share) > _MOST_NOISE_SHARE + 3 * error:
        advice = "Train weights on similar frames, with train_scene_weights"
        if bands.source_variance * POISSON_BIAS > _MOST_NOISE_SHARE / 2:
            advice = "Much of it is the sources' own Poisson noise, so check the gain"
        warn(
            f"the noise term is {share:.0%} of the response, so an error of 10% in the noise's "
            f"power would give a multiplicative bias of {abs(share) / 10:.0e}. {advice}"
        )
    return share


def _why_no_response(bands: Combination, peaks: dict[str, Array]) -> str:
    lost, bright = peaks["weightless"], peaks["snr"] > _SOURCE_SNR
    t = peaks["t"][bright & ~lost]
    bad = np.logical_or.reduce([band.planes.bad for band in bands.for_shapes]).mean()
    if bad > 0.8 or 0.8 * len(lost) < lost.sum():
        return (
            f"{bad:.1%} of its pixels are masked, and nearly all the others lie too near those or "
            "an edge"
        )
    if len(t) >= _LEAST_SOURCES and np.quantile(t, 0.75) > _STAR_T[1]:
        return (
            "its sources are sharper than the PSF. Check that the PSF is this frame's, on pixels "
            "of the same size, and that cosmic rays are masked"
        )
    if len(t) >= _LEAST_SOURCES and np.quantile(t, 0.25) > _STAR_T[0]:
        return "its sources are no wider than the PSF, so they seem to be stars"
    if len(t) >= _LEAST_SOURCES and (rows := Influence.of(peaks["R"]).ruling()):
        places = ", ".join(f"({peaks['x'][i]:.0f}, {peaks['y'][i]:.0f})" for i in rows.rows[:5])
        return (
            f"a few sources outweigh the rest, at (x, y) = {places}. Mask them, or take the "
            "default weights"
        )
    if not len(t):
        return f"it has no source over an SNR of {_SOURCE_SNR:g}, as if it were blank sky"
    return f"it is too small or too shallow, with {len(t)} sources over an SNR of {_SOURCE_SNR:g}"
