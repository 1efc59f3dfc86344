"""How the level of a frame's noise changes from place to place, as its pixels show.

The differences between neighbouring pixels show that level most precisely, and sources hardly
change them. But resampling changes them too, and leaves the lower frequencies that a scene uses as
they are. So a map from those differences counts only as far as the lower frequencies follow it.
"""

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym._base.ranks import median

_MEDIAN_OVER_SIGMA = 0.6745  # of the absolute value of a Gaussian
_SCATTER_OVER_MEAN = 0.7555  # likewise
# A level has steps if this share of the frame is so far from the smooth map, in its logarithm.
_LEAST_SHARE, _LEAST_STEP = 0.004, 0.05
_LEAST_GROUPS = 100
# A map is taken as it is if its logarithm varies by under the first, or if its contrast is right to
# the second or to so many errors.
_NEGLIGIBLE, _CLOSE, _SIGNIFICANT = 0.02, 0.1, 2.5
_MOST_CONTRAST = 1.5


def with_steps(found: Floats, smooth: Floats) -> Floats | None:
    """Return a map that follows steps in the level; None if the smooth one will do.

    `found` is the level in each small group of pixels, with NaN where it is unknown.
    """
    excess = np.log(np.where(found > 0, found, np.nan) / smooth)
    scatter = np.abs(checkerboard(excess))
    scatter = scatter[np.isfinite(scatter)]
    if len(scatter) < _LEAST_GROUPS or not scatter.all():
        return None
    sigma = median(scatter) / _MEDIAN_OVER_SIGMA
    known, log_smooth = np.isfinite(excess), np.log(smooth)
    stepped = _core.denoised(log_smooth + np.where(known, excess, 0), sigma)
    if np.mean(np.abs(stepped - log_smooth) > _LEAST_STEP) < _LEAST_SHARE:
        return None
    return np.exp(_core.denoised(np.where(known, log_smooth + excess, stepped), sigma), dtype=float)


def is_even(level: Floats) -> bool:
    """Say whether a map varies too little for its contrast to matter."""
    return bool(np.log(level).std() < _NEGLIGIBLE)


def contrast(level: Array, sky: Array) -> float:
    """Return the power of a map of the level that the noise of bins follows.

    `sky` is each bin's mean over its expected noise, with NaN where a source covers it.
    """
    amplitude = np.abs(checkerboard(sky))
    known = np.isfinite(amplitude)
    if np.count_nonzero(known) < _LEAST_GROUPS:
        return 1.0
    log_level = np.log(level[:-1, :-1] * level[1:, 1:] * level[1:, :-1] * level[:-1, 1:]) / 4
    log_level = log_level[known] - log_level[known].mean(dtype=float)
    amplitude, spread = amplitude[known], max(float(log_level @ log_level), 1e-30)
    power = 1.0
    for _ in range(4):  # Newton's steps towards amplitudes that no longer follow the map
        evened = amplitude * np.exp(-power * log_level)
        step = float(evened @ log_level / (evened.mean() * spread))
        power = float(np.clip(power + step, 0, _MOST_CONTRAST))
    error = 1.5 * _SCATTER_OVER_MEAN / spread**0.5  # neighbouring squares share their bins
    return 1.0 if abs(power - 1) < max(_CLOSE, _SIGNIFICANT * error) else power


def checkerboard(values: Array) -> Array:
    """Return (a − b − c + d) / 2 of each 2 × 2 values, which has their variance if it is white."""
    return np.diff(np.diff(values, axis=0), axis=1) / 2
