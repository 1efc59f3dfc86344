"""The shape noise about lenses that share their sources.

A source's shape e adds −e Σ w exp(−2iφ) to a bin, summed over its lenses. The variance goes as the
square of that sum, and not as Σ w². The two differ where the lenses lie to one side of their
sources, as along the edges of a survey. Random points have the same sum there, and take it off.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym._base.subsamples import subsample
from pdfsym._base.threads import ordered_map
from pdfsym.catalogs.sphere import chord
from pdfsym.files.runs.store import records_of

from .engine import Pairs
from .pair_sums import indexed
from .points import Tile

# The sums are taken for a subsample of the sources, which has about so many pairs, and whose size
# is within these limits. The errors are then good to about 2%.
_PAIRS, _LEAST_SOURCES, _MOST_SUMS = 2e6, 2048, 1 << 20
# A bin that the subsample hardly touches counts as independent, with the weight of so many sources.
_PRIOR_SOURCES = 5
# Pairs count as independent unless sharing changes a variance, and so an error, by more than that.
_NEGLIGIBLE = 0.04


def noise_modes(each: Sequence[Pairs]) -> list[Floats]:
    """Return the modes of the noise about several catalogues of lenses with the same sources.

    Each is (mode, component, bin), in units of the error that independent pairs would give.
    """
    sources, bins = each[0].second, len(each) * len(each[0].counts)
    assert sources is not None
    affordable = _PAIRS * len(sources) / max(sum(pairs.counts.sum() for pairs in each), 1)
    size = int(max(min(affordable, _MOST_SUMS / bins), _LEAST_SOURCES))
    probes = sources.subsample.take(subsample(len(sources.subsample), size))

    sums = [Sensitivities.of(pairs, probes, pairs.edges) for pairs in each]
    spin2, squares = np.hstack([own.spin2 for own in sums]), np.hstack([x.squares for x in sums])
    variance = probes["summed"][:, 3:].astype(float)
    total, paired = np.sum(variance * squares, axis=0), np.count_nonzero(squares, axis=0)
    prior = _PRIOR_SOURCES * max(1 - len(probes) / max(len(sources), 1), 0)
    trust = np.where(total > 0, paired / np.maximum(paired + prior, 1), 0)
    terms = spin2 * np.sqrt(variance * (trust / np.where(total > 0, total, 1)))

    cov = terms.T @ terms.conj() + np.diag(1 - trust)
    sizes, vectors = np.linalg.eigh(
        cov if np.abs(cov - np.eye(bins)).max() > _NEGLIGIBLE else np.eye(bins)
    )
    modes = (vectors * np.sqrt(sizes.clip(0))).T
    modes = np.concatenate([modes, 1j * modes])
    return np.split(np.stack([modes.real, modes.imag], axis=1), len(each), axis=-1)


class Sensitivities(NamedTuple):
    """Sums over each source's lenses, as (source, bin).

    A pair has the efficiency c, the weight w that is c times the lens's, and the angle φ.
    """

    spin2: Array
    """Σ w exp(−2iφ)."""
    squares: Floats
    """Σ w²."""
    response: Floats
    """Σ w c."""
    cubes: Floats
    """Σ w c³."""
    spin4: Array
    """Σ w c exp(−4iφ)."""

    @classmethod
    def of(cls, pairs: Pairs, sources: Array, edges: Floats) -> "Sensitivities":
        """Take records of some sources, and the edges of some of the pairs' bins."""
        total, xyz = np.zeros((len(sources), len(edges) - 1, 7)), sources["xyz"].T.copy()

        def of_tile(tile: Tile) -> tuple[Array, Floats | float]:
            reach = chord(edges[-1] * tile.scale)
            low, high = tile.box[0, :, None] - reach, tile.box[1, :, None] + reach
            if not (near := np.flatnonzero(((low <= xyz) & (xyz <= high)).all(axis=0))).size:
                return near, 0.0
            records = records_of(tile.bundle)
            lenses = indexed(records, np.pad(records["summed"], ((0, 0), (0, 1))))
            nearby = indexed(sources.take(near), np.zeros((len(near), 5), np.float32))
            return near, _core.sum_sensitivities(lenses, nearby, edges.tolist())

        for near, sums in ordered_map(of_tile, pairs.first.tiles, pairs.engine.runner.threads):
            total[near] += sums
        cosine, sine, squares, response, cubes, cosine4, sine4 = total.transpose(2, 0, 1)
        return cls(cosine - 1j * sine, squares, response, cubes, cosine4 - 1j * sine4)
