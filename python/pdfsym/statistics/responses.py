"""Each sample's response to shear, from a catalogue's sheared copies.

A statistic is first taken of the unsheared rows, with their own R. It is then divided by the
sample's scale, which is the copies' ΣR over that of those rows.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base.checks import Array, Floats, warn
from pdfsym.catalog.copies import COPY, SAME_CUT, SHEAR_TYPES, SLOPE
from pdfsym.catalog.rows import Rows

from .sample import BLOCK, BLOCKS, WEIGHT

Sampler = Callable[[Rows], tuple[Array, Floats | float]]
"""Gives each row its sample, or −1 for none, and a further weight."""

NO_RESPONSE = "the copies show no sure response to shear"

# What is summed. After these come the weights of the rows of each copy.
_E1, _E2, _R, _SLOPE1, _SLOPE2, _WEIGHTS = range(6)
# A response that is this noisy is warned of. A ratio with it is biased by about the square.
_MOST_NOISE = 0.25
# The weights of one sheared copy, and the mean of the four, may differ from the unsheared ones by
# these shares, and by so many errors. A strong shear moves those of one copy, but not that mean.
_MOST_IN_ONE, _MOST_IN_MEAN, _SIGNIFICANT = 0.02, 0.003, 6
# The responses to g1 and g2 may differ by this share of their sum. A shear of 0.6 gives about 0.5.
_MOST_UNALIKE = 0.8
_LEAST_BLOCKS = 12


@dataclass(frozen=True)
class CopySums:
    """Sums over each block of sky in each sample, within which the copies' noise cancels."""

    keys: Array
    """The sample times BLOCKS, plus the block."""
    sums: Floats

    @classmethod
    def of(cls, rows: Rows, sampler: Sampler | None = None) -> "CopySums":
        """Sum a chunk of a catalogue."""
        assert rows.sheared is not None
        pieces = []
        for some in filter(len, (rows, rows.sheared)):
            sample, factor = (np.zeros(len(some), int), 1.0) if sampler is None else sampler(some)
            weight = some.columns.get(WEIGHT, np.ones(len(some))) * factor
            if some is rows:
                terms = {
                    _E1: some["e1"],
                    _E2: some["e2"],
                    _R: some["R"],
                    _WEIGHTS: np.ones(len(some)),
                }
            else:
                terms = {_WEIGHTS + i: some[COPY] == i for i in range(1, len(SHEAR_TYPES))}
                terms |= {_SLOPE1: some[SLOPE] * (some[COPY] <= 2)}
                terms |= {_SLOPE2: some[SLOPE] * (some[COPY] > 2)}
            keys = np.where(sample < 0, -1, sample.astype(np.int64) * BLOCKS + some[BLOCK])
            keys, index = np.unique(keys, return_inverse=True)
            sums = np.zeros((len(keys), _WEIGHTS + len(SHEAR_TYPES)))
            for column, term in terms.items():
                sums[:, column] = np.bincount(index, weight * term)
            pieces.append(cls(keys[keys >= 0], sums[keys >= 0]))
        return cls.join(pieces)

    @classmethod
    def join(cls, chunks: Iterable["CopySums"]) -> "CopySums":
        """Add up chunks, one at a time."""
        total = cls(np.zeros(0, np.int64), np.zeros((0, _WEIGHTS + len(SHEAR_TYPES))))
        for chunk in chunks:
            keys, index = np.unique(np.append(total.keys, chunk.keys), return_inverse=True)
            total = cls(keys, _totals(index, np.vstack([total.sums, chunk.sums]), len(keys)))
        return total


@dataclass(frozen=True, eq=False)
class Scale:
    """One sample's."""

    values: Floats
    """Of the whole sample, and then without each patch."""
    noise: float
    """Its error, as a share of it."""


@dataclass(frozen=True)
class Responses:
    """Each array has a value for each sample."""

    scale: Floats
    """NaN for a sample that does not respond."""
    noise: Floats
    """The error of the scale, as a share of it."""
    with_shear: Floats
    """(component, sample): the correlation of the noise of the scale with that of the shear."""
    without_patch: Floats
    """(patch, sample): the scale when one patch is left out."""

    @classmethod
    def of(cls, copy_sums: CopySums, samples: int = 1, patches: int = 1) -> "Responses":
        """Take sums whose samples are numbered as sample × patches + patch."""
        sample, patch = np.divmod(copy_sums.keys // BLOCKS, patches)
        sums, blocks = copy_sums.sums, np.bincount(sample, minlength=samples)

        def total(values: Array) -> Array:
            return np.bincount(sample, values, samples)

        _check_alike(sums, sample, blocks)
        R, slope = sums[:, _R], (sums[:, _SLOPE1] + sums[:, _SLOPE2]) / 2
        scale = _ratio(total(slope), total(R))
        excess = slope - scale[sample] * R
        scatter = np.sqrt(total(excess**2))
        noise = _ratio(scatter, total(slope)) * np.sqrt(_ratio(blocks, blocks - 1))
        with_shear = []
        for e in (sums[:, _E1], sums[:, _E2]):
            residual = e - (total(e) / np.where(scale > 0, total(R), np.nan))[sample] * R
            spread = scatter * np.sqrt(total(residual**2))
            with_shear.append(total(residual * excess) / np.where(spread > 0, spread, np.inf))
        left = [
            total(x)
            - np.bincount(patch * samples + sample, x, patches * samples).reshape(-1, samples)
            for x in (slope, R)
        ]
        noisy = int(np.sum(~(noise < _MOST_NOISE) & (blocks > 0)))
        if noisy:
            _warn_of_noise(noisy, samples, noise)
        return cls(scale, noise, np.array(with_shear), _ratio(*left))

    def calibrated(
        self, component: int, value: ArrayLike, error: ArrayLike
    ) -> tuple[Floats, Floats]:
        """Return a shear and its error, from those by the rows' own R."""
        value, error = np.asarray(value), np.asarray(error)
        more = value * self.noise
        variance = error**2 + more**2 - 2 * self.with_shear[component] * error * more
        return value / self.scale, np.sqrt(np.abs(variance)) / self.scale

    def applied(self, groups: dict[str, Any]) -> dict[str, Any]:
        """Calibrate the arrays of Groups, which are one sample or a sample each."""
        calibrated = dict(groups)
        for i, name in enumerate(("g1", "g2")):
            calibrated[name], calibrated[f"{name}_err"] = self.calibrated(
                i, calibrated[name], calibrated[f"{name}_err"]
            )
        lost = np.isnan(calibrated["g1_err"]) & (groups["notes"] == "")
        return calibrated | {"notes": np.where(lost, NO_RESPONSE, groups["notes"])}

    def of_sample(self, sample: int, patches: list[int]) -> "Scale":
        """Return one sample's, for a jackknife over some patches."""
        values = np.append(self.scale[sample], self.without_patch[patches, sample])
        return Scale(values, self.noise[sample])

    def of_whole(self) -> "Responses":
        """Return those of one sample, which must respond."""
        if not self.scale[0] > 0:
            raise ValueError(
                "the sample's copies show no response to shear: it is too small, or holds only "
                "stars or noise"
            )
        return self


def _totals(index: Array, values: Floats, count: int) -> Floats:
    return np.transpose([np.bincount(index, column, count) for column in values.T])


def _ratio(top: Array, bottom: Array) -> Floats:
    """It is NaN unless both are positive."""
    return np.where(top >= 0, top, np.nan) / np.where(bottom > 0, bottom, np.nan)


def _check_alike(sums: Floats, sample: Array, blocks: Array) -> None:
    """Refuse copies that were not treated alike. A shear hardly changes their numbers of rows."""
    weights = _totals(sample, sums[:, _WEIGHTS:], len(blocks))
    absent = np.flatnonzero(weights.sum(axis=0) == 0)
    if absent.size and weights.any():
        names = " ".join(SHEAR_TYPES[i] for i in absent)
        raise ValueError(f"the sample has no rows whose shear_type is {names}: {SAME_CUT}")

    def differ(values: Floats, least: Floats) -> Array:
        total, squares = (np.bincount(sample, x, len(blocks)) for x in (values, values**2))
        variance = squares - total**2 / np.maximum(blocks, 1)
        beyond = total**2 > np.maximum(_SIGNIFICANT**2 * variance, least**2)
        return beyond & (blocks >= _LEAST_BLOCKS)

    unsheared, *others = sums[:, _WEIGHTS:].T
    named = [(name, x, _MOST_IN_ONE) for name, x in zip(SHEAR_TYPES[1:], others, strict=True)]
    for name, other, most in (*named, ("the others", np.mean(others, axis=0), _MOST_IN_MEAN)):
        unequal = differ(other - unsheared, most * weights[:, 0])
        if unequal.any():
            rows = sample == unequal.argmax()
            raise ValueError(
                f"a sample has a weight of {unsheared[rows].sum():.5g} in the rows whose "
                f"shear_type is noshear, but {other[rows].sum():.5g} in {name}: give all of the "
                f"catalogue, and {SAME_CUT}"
            )
    slopes = _totals(sample, sums[:, _SLOPE1 : _SLOPE2 + 1], len(blocks))
    if differ(
        sums[:, _SLOPE1] - sums[:, _SLOPE2], _MOST_UNALIKE * np.abs(slopes).sum(axis=1)
    ).any():
        raise ValueError(
            "the copies respond unalike to g1 and g2: were the shapes turned or flipped? flip_g2 "
            "(--flip-g2) renames the copies too"
        )


def _warn_of_noise(noisy: int, samples: int, noise: Floats) -> None:
    worst = (
        "is consistent with 0"
        if np.isnan(noise).all()
        else f"is known only to {np.nanmax(noise):.0%}"
    )
    which = "the sample is" if samples == 1 else f"{noisy} of {samples} samples are"
    warn(
        f"{which} small, so the response from the copies {worst}{' at worst' * (samples > 1)}. The "
        "errors include that uncertainty, but they are not Gaussian. Measure more sky, or use "
        "wider cuts"
    )
