"""Weights that give a scene its smallest error, and are blind to the noise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, number, warn
from pdfsym._base.runtime import thread_count
from pdfsym._base.seeds import Seed, generator
from pdfsym.pixels.frames.background import Mesh
from pdfsym.pixels.frames.planes import Planes
from pdfsym.pixels.frames.wcs import check_wcs

from .survey import Survey
from .weights import BETA_RATIO, DEFAULT_THRESHOLDS, SceneWeights

BASIS = SceneWeights(
    DEFAULT_THRESHOLDS[0],
    (2, 5, 15, 60),
    (0.35, 0.6, 1.2),
    (0.07, 0.2, 0.7),
    np.zeros((2, 3, 4, 3, 4)),
)
# Rows are summed over blocks this many β across, whose sums are taken as independent.
_BLOCK_BETAS = 24
# What the weights pay for the scatter of R, and of its noise term, in units of the scatter of e.
_RESPONSE_COST, _NOISE_COST = 0.03, 0.01
_RIDGE = 1e-5
_BLOCKS_FOR_EACH_FUNCTION = 5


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
        item may instead be a mock frame, or a dict of `image` and any of `psf`, `wcs`, `mask`,
        `weight`, `saturation` and `chip`.
    psf
        For the frames that bring none, as for `measure_scene`.
    snr_min
        The threshold inside ψ, in units of the smoothed image's noise.
    beta_ratio
        β over the PSF's own scale.
    seed
        Of the pure noise that is drawn beside each frame.
    threads
        By default, all cores.

    Returns
    -------
    SceneWeights
        For the argument `weights`. `save_result` writes them.

    Notes
    -----
    The coefficients are Cov(e)⁻¹⟨R⟩ under six constraints: ∂²ψ/∂F∂S, ∂²ψ/∂T∂S and ∂²ψ/∂D² have
    zero mean on the frames, and on pure noise.

    Examples
    --------
    >>> mock = pdfsym.mocks.Frames()
    >>> pdfsym.train_scene_weights((mock.draw(seed=i) for i in range(10)), snr_min=4).threshold
    4.0
    """
    basis = replace(
        BASIS,
        threshold=number("snr_min", snr_min, 1, 1000),
        beta_ratio=number("beta_ratio", beta_ratio, 1.1, 3),
    )
    return train(frames, psf, [basis], seed, thread_count(threads))[0]


def train(
    frames: Iterable[Any], psf: Any, bases: Sequence[SceneWeights], seed: Seed, threads: int
) -> list[SceneWeights]:
    """Train bases that share one β on the same frames."""
    if isinstance(frames, dict) or getattr(frames, "ndim", 0) == 2 or hasattr(frames, "image"):
        frames = [frames]
    lowest, rng = min(bases, key=lambda basis: basis.threshold), generator(seed)
    totals = [Totals(basis) for basis in bases]
    for frame in frames:
        survey = _survey(frame, psf, lowest.beta_ratio, threads)
        sources, blank = (
            Points.of(each, lowest, rng, threads) for each in (survey, _blank(survey, rng))
        )
        for each in totals:
            each.include(sources, blank, threads)
    return [each.solve() for each in totals]


@dataclass(frozen=True)
class Points:
    """A scene's points over the threshold, in order of the block that their peak lies in."""

    parts: Array
    weights: Array
    block: Array
    noise: Array
    """The noise terms of each block."""

    @classmethod
    def of(
        cls, survey: Survey, basis: SceneWeights, rng: np.random.Generator, threads: int
    ) -> "Points":
        """Measure a frame, and keep its points."""
        scene, _ = survey.run(basis, rng, threads, keep_parts=True)
        peaks, cells = scene.peaks(), scene.cells()
        weights = np.concatenate([cell[1] for cell in cells])
        parts = np.hstack([cell[0][:, : len(cell[1])] for cell in cells])
        owner = np.repeat(np.arange(len(cells)), [len(cell[1]) for cell in cells])
        y, x = (np.maximum(peaks[name], 0) // (_BLOCK_BETAS * survey.beta) for name in "yx")
        live = np.flatnonzero(weights > 0)
        keys = (y * survey.planes.shape[1] + x)[peaks["row_of_point"][live]]
        _, first, block = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(block, kind="stable")
        noise = np.array([cell[2] for cell in cells])[owner[live[first]]]
        return cls(parts[:, live[order]], weights[live[order]], block[order], noise)

    def sums(self, basis: SceneWeights, threads: int, noise: Array | None = None) -> Floats:
        """Return (block, function, e1 or e2 or R's two terms); with other `noise`, of all at
        once.
        """
        kept, padding = (
            self.parts[_core.SCENE_VARIABLES["F"]] > basis.threshold,
            (0, _core.SCENE_PADDING),
        )
        parts, weights = (
            np.pad(self.parts[:, kept], [(0, 0), padding]),
            np.pad(self.weights[kept], padding),
        )
        if noise is not None:
            starts = np.linspace(0, kept.sum(), 9).astype(int)
            return (
                basis.basis()
                .sums(parts, weights, starts, np.array([noise] * 8), threads)
                .sum(axis=0)
            )
        starts = np.searchsorted(self.block[kept], np.arange(len(self.noise) + 1))
        return basis.basis().sums(parts, weights, starts, self.noise, threads)


class Totals:
    """What the coefficients are solved from, summed over frames."""

    def __init__(self, basis: SceneWeights) -> None:
        size = basis.coefficients.size
        self.basis, self.blocks = basis, 0
        self.ee, self.rr, self.nn = np.zeros((3, size, size))
        self.response, self.couplings = np.zeros(size), np.zeros((2, 3, size))

    def include(self, sources: Points, blank: Points, threads: int) -> None:
        """Add a frame, and pure noise like its own."""
        e1, e2, signal, noise = np.moveaxis(sources.sums(self.basis, threads), -1, 0).copy()
        R = signal + noise
        self.blocks += len(R)
        self.ee += (e1.T @ e1 + e2.T @ e2) / 2
        self.rr += R.T @ R
        self.nn += noise.T @ noise
        self.response += R.sum(axis=0)
        for own, points in zip(self.couplings, (sources, blank), strict=True):
            own += [points.sums(self.basis, threads, terms)[:, -1] for terms in _couplings()]

    def solve(self) -> SceneWeights:
        """Return the best coefficients, scaled so that e has a scatter of 1 in a block."""
        if not (self.blocks and (np.diag(self.ee) > 0).all()):
            raise ValueError("the frames have no sources over the threshold to train on")
        size = len(self.response)
        if self.blocks < _BLOCKS_FOR_EACH_FUNCTION * size:
            warn(
                f"{self.blocks} blocks of sky are too few to train {size} weights well, and the "
                f"default ones may do better: {_BLOCKS_FOR_EACH_FUNCTION * size} are needed"
            )
        scatter = self.rr - np.outer(self.response, self.response) / self.blocks
        cost, scale = (
            self.ee + _RESPONSE_COST * scatter + _NOISE_COST * self.nn,
            np.sqrt(np.diag(self.ee)),
        )
        # Few blocks call for a stronger ridge, and for constraints that give way to their noise.
        ridge = _RIDGE + 1e-3 * (size / self.blocks) ** 2
        couplings = self.couplings.reshape(6, -1) / scale
        cost = (
            cost / np.outer(scale, scale)
            + ridge * np.eye(size)
            + 1e3 * couplings.T @ couplings / self.blocks
        )
        best = np.linalg.solve(cost, self.response / scale) / scale
        best /= np.sqrt(best @ self.ee @ best / self.blocks)
        return replace(self.basis, coefficients=best.reshape(self.basis.coefficients.shape))


def _couplings() -> list[Array]:
    """Return noise terms whose responses are ∂²ψ/∂F∂S, ∂²ψ/∂T∂S and ∂²ψ/∂D²."""
    index, found = _core.SCENE_VARIABLES, []
    for along, across in (
        ([("F", "S1", 1)], [("F", "S2", 1)]),
        ([("T", "S1", 1)], [("T", "S2", 1)]),
        ([("D1", "D1", 1), ("D2", "D2", -1)], [("D1", "D2", 1)]),
    ):
        terms = np.zeros((3, len(index), len(index)), np.float32)
        for matrix, entries in zip(terms[1:], (along, across), strict=True):
            for a, b, value in entries:
                matrix[index[a], index[b]] = matrix[index[b], index[a]] = value
        found.append(terms)
    return found


def _survey(frame: Any, psf: Any, beta_ratio: float, threads: int) -> Survey:
    given = (
        vars(frame)
        if hasattr(frame, "image")
        else frame
        if isinstance(frame, dict)
        else {"image": frame}
    )
    if (psf := given.get("psf", psf)) is None:
        raise ValueError("give a psf, or one with each frame")
    planes = Planes.of(
        given["image"], given.get("mask"), given.get("weight"), given.get("saturation")
    )
    wcs = check_wcs(given.get("wcs"))
    return Survey.of(planes, psf, threads, beta_ratio=beta_ratio, wcs=wcs, chip=given.get("chip"))


def _blank(survey: Survey, rng: np.random.Generator) -> Survey:
    """Return the survey of pure noise with the same spectrum."""
    shape = survey.planes.shape
    noise = survey.noise.draw(shape, rng)
    planes = Planes(noise, 0.0, survey.noise.variance**0.5, np.zeros(shape, bool), None, None)
    flat = Mesh.constant(1)
    return replace(
        survey,
        planes=planes,
        sky=replace(survey.sky, level=Mesh.constant(0), noise=flat, expected=flat),
    )
