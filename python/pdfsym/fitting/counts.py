"""Counts of G − gB in bins placed symmetrically about zero."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pdfsym import _core
from pdfsym._base.checks import (
    Array,
    Counts,
    Floats,
    filled,
    finite_array,
    real_array,
    rising_edges,
)
from pdfsym._base.sampling import subsample
from pdfsym._base.tasks import blocks, thread_count

MAX_BINS = 1024
MAX_TRIALS = 1_000_000
MAX_CELLS = 1 << 26

_BLOCK_POINTS = 1 << 20


@dataclass(frozen=True)
class Binning:
    """The positive inner edges, and the |G| and |B| within which a point is not counted."""

    edges: Floats
    null_g: float = 0.0
    null_b: float = 0.0


class Points:
    """A sample of (G, B) in this process."""

    def __init__(self, G: ArrayLike, B: ArrayLike = 1.0, threads: int | None = None) -> None:
        self.G, self.B = real_array("G", G), real_array("B", B)
        if self.G.ndim != 1:
            raise ValueError(f"G must be 1-D, but has shape {self.G.shape}")
        if self.B.ndim != 0 and self.B.shape != self.G.shape:
            raise ValueError(
                f"B must be one number or have the shape of G, {self.G.shape}, not {self.B.shape}"
            )
        self.size = len(self.G)
        self.threads = thread_count(threads)

    def take(self, rows: slice | Array) -> tuple[Floats, Floats]:
        """Return some rows as float64; B stays one number if it is one."""
        return filled(self.G[rows]), filled(self.B[rows] if self.B.ndim else self.B)

    def subsample(self) -> tuple[Floats, Floats]:
        """Return a subsample that is large enough to set edges and find a bracket."""
        G, B = self.take(subsample(self.size))
        if not (np.isfinite(G).all() and np.isfinite(B).all()):
            raise self._not_finite()
        return G, np.broadcast_to(B, G.shape)

    def count(self, binning: Binning, trials: Floats) -> Counts:
        """Return counts (trial, bin) for trials in rising order."""
        edges, null = binning.edges, (binning.null_g, binning.null_b)
        counts = np.zeros((len(trials), 2 * len(edges) + 2), np.int64)
        # A point may cross every edge, so more edges mean fewer points between checks for Ctrl-C.
        size = self.threads * max(_BLOCK_POINTS // (1 + len(edges) // 8), counts.size // 8)
        for rows in blocks(self.size, size, "count", "points"):
            counted = _core.count_bins(*self.take(rows), edges, trials, *null, self.threads)
            if counted is None:
                raise self._not_finite()
            counts += counted
        return counts

    def _not_finite(self) -> ValueError:
        bad = {name: ~np.isfinite(filled(x)) for name, x in (("G", self.G), ("B", self.B))}
        name = "G" if bad["G"].any() else "B"
        return ValueError(
            f"{name} must be finite, but {bad[name].sum()} of its values are NaN, infinite or "
            f"masked, the first at index {bad[name].argmax()}"
        )


def count_bins(
    G: ArrayLike, B: ArrayLike, edges: ArrayLike, trials: ArrayLike, *, threads: int | None = None
) -> Counts:
    """Count G − gB in symmetric bins, exactly, for every trial g in one pass.

    Parameters
    ----------
    G, B
        The data, and their response to g, which may be one number.
    edges
        The M − 1 positive inner edges, in the units of G. A point on an edge goes to the outer bin,
        and one at exactly zero to neither side.
    trials
        Values of g, in any order.
    threads
        By default, all cores.

    Returns
    -------
    numpy.ndarray
        Counts of shape (len(trials), 2M), with the most negative bin first: the n_i of section 2 of
        the paper.

    Examples
    --------
    >>> pdfsym.count_bins([-2, 0.5, 3], 1, edges=[1], trials=[0, 1]).tolist()
    [[1, 0, 1, 1], [1, 1, 0, 1]]
    """
    inner = rising_edges("edges", edges, least=0)
    if inner.size and inner[0] <= 0:
        raise ValueError(f"edges must be positive, as zero is always an edge; found {inner[0]}")
    bins = 2 * inner.size + 2
    if bins > MAX_BINS:
        raise ValueError(f"{inner.size} edges make {bins} bins; the limit is {MAX_BINS} bins")
    most = min(MAX_TRIALS, MAX_CELLS // bins)
    given = np.atleast_1d(real_array("trials", trials))
    if given.ndim != 1 or given.size > most:
        raise ValueError(
            f"trials must be 1-D and, with {bins} bins, within the limit of {most}; "
            f"found shape {given.shape}"
        )
    values = finite_array("trials", given)
    points = Points(G, B, threads)
    counts = np.zeros((values.size, bins), np.int64)
    if values.size:
        order = np.argsort(values)
        counts[order] = points.count(Binning(inner), values[order])
    return counts


def equal_count_edges(values: Floats, bins: int) -> Floats:
    """Return edges that share out the non-zero |values| evenly; ties may leave fewer edges."""
    sizes = np.sort(np.abs(values))
    sizes = sizes[np.searchsorted(sizes, 0, side="right") :]
    ranks = np.arange(1, bins // 2) * sizes.size // (bins // 2)
    ranks = ranks[ranks > 0]
    return np.unique(sizes[ranks - 1] / 2 + sizes[ranks] / 2)


def fold(counts: Counts) -> Counts:
    """Turn counts (..., 2M) into (..., 2, M): the positive bins, then their mirror images."""
    half = counts.shape[-1] // 2
    return np.stack([counts[..., half:], counts[..., half - 1 :: -1]], axis=-2)
