"""Weights that give a scene its smallest error, and are blind to the noise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, number
from pdfsym._base.runtime import thread_count
from pdfsym._base.seeds import Seed, generator
from pdfsym.pixels.frames.frame import Frame, as_frame
from pdfsym.pixels.frames.psfs import PsfOptions

from . import foils
from .combination import Combination
from .prepared import PreparedFrame, SceneOptions
from .solution import Totals, solve
from .weights import BETA_RATIO, DEFAULT_THRESHOLDS, SceneWeights

BASIS = SceneWeights(
    DEFAULT_THRESHOLDS[0],
    (1.5, 3.5, 8, 20, 60),
    (0.3, 0.55, 0.9, 1.5),
    (0.15, 0.4, 1.0),
    np.zeros((2, 3, 4, 4, 5)),
    curvature=0.1,
    crowding=0.85,
)
# Rows are summed over blocks this many β across, whose sums are taken as independent.
_BLOCK_BETAS = 24
_PIECES = 8  # into which a sum over all points is cut, for threads to share


def train_scene_weights(
    frames: Iterable[Any],
    psf: Any = None,
    *,
    snr_min: float = DEFAULT_THRESHOLDS[0],
    beta_ratio: float = BETA_RATIO,
    seed: Seed = 0,
    threads: int | None = None,
) -> SceneWeights:
    """Train the weights of `measure_scene` on frames like the ones to be measured.

    Parameters
    ----------
    frames
        Images, real or mock, whose shear need not be known; some 10⁷ pixels in all will do. An
        item may instead be a Frame, or a dict of `image` and any of `psf`, `wcs`, `mask`,
        `weight`, `saturation` and `chip`.
    psf
        For the frames that bring none, as for `measure_scene`.
    snr_min
        The threshold inside ψ, in units of the smoothed image's noise.
    beta_ratio
        β over the PSF's own scale on a sparse frame. It is lowered as sources fill a frame.
    seed
        Of the pure noise and the giant galaxy that are drawn beside each frame.
    threads
        By default, all cores.

    Returns
    -------
    SceneWeights
        For the argument `weights`. `save_result` writes them.

    Notes
    -----
    The coefficients are Cov(e)⁻¹⟨R⟩ with a price on the two second derivatives of ψ through
    which the noise enters, and on the pull of giant galaxies. Their ridge is chosen by
    cross-validation.

    Examples
    --------
    >>> mock = pdfsym.mocks.Sky()
    >>> pdfsym.train_scene_weights((mock.draw(seed=i) for i in range(10)), snr_min=4).threshold
    4.0
    """
    basis = replace(
        BASIS,
        threshold=number("snr_min", snr_min, 1, 1000),
        beta_ratio=number("beta_ratio", beta_ratio, 1.1, 3),
    )
    if isinstance(frames, dict) or getattr(frames, "ndim", 0) == 2 or hasattr(frames, "image"):
        frames = [frames]
    sky = (_with_psf(frame, psf) for frame in frames)
    return train([sky], [basis], seed, thread_count(threads))[0]


def train(
    skies: Iterable[Iterable[tuple[Frame, PsfOptions]]],
    bases: Sequence[SceneWeights],
    seed: Seed,
    threads: int,
) -> list[SceneWeights]:
    """Train bases that share one β and one envelope, to suit each sky's frames alike."""
    lowest, rng = min(bases, key=lambda basis: basis.threshold), generator(seed)
    totals = []
    for frames in skies:
        totals.append([Totals(basis.coefficients.size) for basis in bases])
        for frame, psf in frames:
            prepared = PreparedFrame.of(
                frame, SceneOptions(lowest, threads, psf, corrects_poisson=False)
            )
            sources, blank, giant = (
                Points.of(each, lowest, rng, threads)
                for each in (prepared, foils.blank(prepared, rng), foils.giant(prepared, rng))
            )
            for own, basis in zip(totals[-1], bases, strict=True):
                couplings = [points.couplings(basis, threads) for points in (sources, blank)]
                own.include(sources.sums(basis, threads), np.vstack(couplings))
                own.include_giant(giant.sums(basis, threads).sum(axis=0))
    return [
        replace(basis, coefficients=solve(own).reshape(basis.coefficients.shape))
        for basis, *own in zip(bases, *totals, strict=True)
    ]


@dataclass(frozen=True)
class Points:
    """The points at which a scene's ψ counts, in order of the block that their peak lies in."""

    parts: Array
    weights: Array
    block: Array
    noise: Array
    """The noise terms of each block."""

    @classmethod
    def of(
        cls, frame: PreparedFrame, basis: SceneWeights, rng: np.random.Generator, threads: int
    ) -> "Points":
        """Measure a frame, and keep its points."""
        scene, _ = Combination.of_one(frame).run(basis, rng, threads, keep_parts=True)
        peaks, live = scene.peaks(), scene.live_points()
        y, x = (np.maximum(peaks[name], 0) // (_BLOCK_BETAS * frame.beta) for name in "yx")
        keys = (y * frame.planes.shape[1] + x)[peaks["row_of_point"][live["number"]]]
        _, first, block = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(block, kind="stable")
        noise = live["noise"][live["cell"][first]]
        return cls(live["parts"][:, order], live["weights"][order], block[order], noise)

    def sums(self, basis: SceneWeights, threads: int) -> Floats:
        """Return (block, function, e1 or e2 or R's two terms)."""
        parts, weights, block = self._over(basis.threshold)
        starts = np.searchsorted(block, np.arange(len(self.noise) + 1))
        return basis.basis().sums(parts, weights, starts, self.noise, threads)

    def couplings(self, basis: SceneWeights, threads: int) -> Floats:
        """Return (coupling to the noise, function), summed over all points."""
        parts, weights, block = self._over(basis.threshold)
        starts = np.linspace(0, len(block), _PIECES + 1).astype(int)
        sums = [
            basis.basis().sums(parts, weights, starts, np.array([terms] * _PIECES), threads)
            for terms in _couplings()
        ]
        return np.sum(sums, axis=1)[..., -1]

    def _over(self, threshold: float) -> tuple[Array, Array, Array]:
        kept = self.parts[_core.SCENE_VARIABLES["F"]] > threshold
        padding = (0, _core.SCENE_PADDING)
        parts = np.pad(self.parts[:, kept], [(0, 0), padding])
        return parts, np.pad(self.weights[kept], padding), self.block[kept]


def _couplings() -> list[Array]:
    """Return the two noise terms through which any spectrum enters the sums of e and R.

    One is its fourth moment, which ties F to S and D to itself. The other is its sixth, which ties
    T to S.
    """
    index, found = _core.SCENE_VARIABLES, []
    for along, across in (
        (
            [("F", "S1", 1), ("D1", "D1", -0.5), ("D2", "D2", 0.5)],
            [("F", "S2", 1), ("D1", "D2", -0.5)],
        ),
        ([("T", "S1", 1)], [("T", "S2", 1)]),
    ):
        terms = np.zeros((3, len(index), len(index)), np.float32)
        for matrix, entries in zip(terms[1:], (along, across), strict=True):
            for a, b, value in entries:
                matrix[index[a], index[b]] = matrix[index[b], index[a]] = value
        found.append(terms)
    return found


def _with_psf(given: Any, psf: Any) -> tuple[Frame, PsfOptions]:
    """Take a Frame, an image, or a dict or object that holds an image and what goes with it."""
    if not isinstance(given, dict):
        given = vars(given) if hasattr(given, "image") else {"image": given}
    own = {name: given.get(name) for name in ("psf", "wcs", "mask", "weight", "saturation")}
    if own["psf"] is None and psf is None:
        raise ValueError("give a psf, or one with each frame")
    return as_frame(Frame(given["image"], psf), **own), PsfOptions(given.get("chip"))
