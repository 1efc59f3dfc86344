"""The shape noise about lenses that share their sources.

A source's shape e adds −e Σ w exp(−2iφ) to a bin, summed over its lenses. The variance goes as the
square of that sum, and not as Σ w². The two differ where the lenses lie to one side of their
sources, as along the edges of a survey. Random points have the same sum there, and take it off.
"""

from collections.abc import Sequence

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

    sums = np.concatenate([_sums(pairs, probes) for pairs in each], axis=1)
    cosine, sine, squares = sums.transpose(2, 0, 1)
    variance = probes["summed"][:, 3:].astype(float)
    total, paired = np.sum(variance * squares, axis=0), np.count_nonzero(squares, axis=0)
    prior = _PRIOR_SOURCES * max(1 - len(probes) / max(len(sources), 1), 0)
    trust = np.where(total > 0, paired / np.maximum(paired + prior, 1), 0)
    terms = (cosine - 1j * sine) * np.sqrt(variance * (trust / np.where(total > 0, total, 1)))

    cov = terms.T @ terms.conj() + np.diag(1 - trust)
    sizes, vectors = np.linalg.eigh(
        cov if np.abs(cov - np.eye(bins)).max() > _NEGLIGIBLE else np.eye(bins)
    )
    modes = (vectors * np.sqrt(sizes.clip(0))).T
    modes = np.concatenate([modes, 1j * modes])
    return np.split(np.stack([modes.real, modes.imag], axis=1), len(each), axis=-1)


def _sums(pairs: Pairs, probes: Array) -> Floats:
    """Return (source, bin, Σ w cos 2φ or Σ w sin 2φ or Σ w²)."""
    total, xyz = np.zeros((len(probes), len(pairs.counts), 3)), probes["xyz"].T.copy()

    def of_tile(tile: Tile) -> tuple[Array, Floats | float]:
        reach = chord(pairs.edges[-1] * tile.scale)
        low, high = tile.box[0, :, None] - reach, tile.box[1, :, None] + reach
        if not (near := np.flatnonzero(((low <= xyz) & (xyz <= high)).all(axis=0))).size:
            return near, 0.0
        ends = (
            indexed(own, np.pad(own["summed"], ((0, 0), (0, 1))))
            for own in (records_of(tile.bundle), probes.take(near))
        )
        return near, _core.sum_sensitivities(next(ends), next(ends), pairs.edges.tolist())

    for near, sums in ordered_map(of_tile, pairs.first.tiles, pairs.engine.runner.threads):
        total[near] += sums
    return total
