"""What a weight map says: which pixels hold no data, and how much noise the sources add."""

from typing import NamedTuple

import numpy as np

from pdfsym._base.checks import Array, warn

# A pixel holds no data if its weight is under this share of the usual, once the Poisson noise of
# its own light is allowed for. Lossy compression turns zeros into about a thousandth.
_LEAST_WEIGHT = 0.02
# Of the frame: it is warned of if more is left out for that.
_MOST_SLIGHT = 0.2
# Squares of 2 × 2 pixels that lie this many squares apart are compared if both are this many of a
# pixel's sigma over the sky, and one is this many more over the other. Their noise then counts for
# little.
_APART, _BRIGHT, _BRIGHTER = 2, 2.0, 8.0
_SAMPLE, _LEVELS, _LEAST_PAIRS = 1 << 18, 10_000, 16


class Weights(NamedTuple):
    """A pixel's variance is that of the sky times 1 + source_share × its light over the sky."""

    lost: Array
    """True where a pixel has next to no weight."""
    of_sky: Array
    """The weights without the sources' noise, which would make them depend on the shear."""
    source_share: float

    @classmethod
    def of(cls, image: Array, weight: Array, bad: Array) -> "Weights":
        """Take an inverse variance in any unit, and the pixels that are already known to be bad."""
        weight = np.ma.filled(weight, 0)
        lost = ~((weight > 0) & np.isfinite(weight))
        rows = np.flatnonzero(np.arange(len(image)) // 2 % (image.size // _SAMPLE + 1) == 0)
        values, weights = image[rows], weight[rows]
        if not (good := ~(lost[rows] | bad[rows])).any():
            return cls(lost, weight, 0.0)
        stride = np.s_[:: np.count_nonzero(good) // _LEVELS + 1]
        low, sky = np.quantile(values[good][stride].astype(float), [0.16, 0.5])
        light = halved(np.where(good, values, np.nan) - sky)
        variance = halved(1 / np.where(good, weights, np.nan).astype(float))
        if share := _source_share(light, variance, sky - low):
            with np.errstate(invalid="ignore", over="ignore"):
                weight = weight * np.fmax(1 + np.float32(share) * (image - np.float32(sky)), 0.1)
        sample = weight[rows][good][stride].astype(float)
        least = _LEAST_WEIGHT * _usual(sample)
        if (slight := np.mean(sample < least) * good.mean()) > _MOST_SLIGHT:
            warn(
                f"{slight:.0%} of the pixels have a weight that is not zero but under "
                f"{_LEAST_WEIGHT:.0%} of the usual weight, and are left out. If they hold real "
                "data, measure the deep and the shallow parts of the frame separately"
            )
        return cls(lost | (weight < least), weight, share)


def halved(values: Array) -> Array:
    """Return the means of squares of 2 × 2."""
    rows = values[:-1:2] + values[1::2]
    return (rows[:, :-1:2] + rows[:, 1::2]) / 4


def _usual(weights: Array) -> float:
    """Return the level under which half of all the weight lies, however much of it is tiny."""
    ordered = np.sort(weights)
    sums = np.cumsum(np.minimum(ordered, ordered[int(0.995 * len(ordered))]))
    return float(ordered[np.searchsorted(sums, sums[-1] / 2)])


def _source_share(light: Array, variance: Array, sigma: float) -> float:
    """Compare neighbours on sources, which share their depth and their sky."""
    a, b = light[:, :-_APART], light[:, _APART:]
    pairs = (np.minimum(a, b) > _BRIGHT * sigma) & (np.abs(a - b) > _BRIGHTER * sigma)
    if not sigma > 0 or np.count_nonzero(pairs) < _LEAST_PAIRS:
        return 0.0
    ratio = variance[:, :-_APART][pairs] / variance[:, _APART:][pairs]
    a, b = a[pairs], b[pairs]
    noisier = np.sign(a - b) * np.sign(ratio - 1)
    if (votes := noisier.sum()) < -max(0.5 * len(a), 5 * len(a) ** 0.5):
        raise ValueError(
            "the weight rises on sources, as a variance or an RMS map does, but it must be an "
            'inverse variance. Convert it, or read it with weight_type="rms" or "variance" '
            "(--weight-type)"
        )
    if votes < 3.5 * np.count_nonzero(noisier) ** 0.5 or not votes:
        return 0.0
    # ratio = (1 + share a) / (1 + share b). Each pair counts by how well it can tell the share.
    with np.errstate(divide="ignore"):
        angles = np.arctan((ratio - 1) / (a - ratio * b) * sigma) % np.pi
    angles = np.where(noisier < 0, angles - np.pi, angles)
    order, leverage = np.argsort(angles), np.abs(a - b) / (a + b)
    middle = angles[order[np.searchsorted(np.cumsum(leverage[order]), leverage.sum() / 2)]]
    return float(np.tan(middle) / sigma) if 0 < middle < 1.5 else 0.0
