"""Weights that give a scene its smallest error, and are blind to the noise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, number, warn
from pdfsym._base.sampling import Seed, generator
from pdfsym._base.tasks import thread_count
from pdfsym.frames.frame import Frame, as_frame
from pdfsym.frames.prepare import PreparedFrame, prepare
from pdfsym.psf.limits import BETA_RATIO, CROWDING
from pdfsym.psf.protocol import FramePsf, PsfImage
from pdfsym_options import FrameOptions

from .combination import Combination
from .weights import DEFAULT_THRESHOLDS, SceneWeights

BASIS = SceneWeights(
    DEFAULT_THRESHOLDS[0],
    (1.5, 3.5, 8, 20, 60),
    (0.3, 0.55, 0.9, 1.5),
    (0.15, 0.4, 1.0),
    np.zeros((2, 3, 4, 4, 5)),
    curvature=0.1,
    crowding=CROWDING,
)
# Rows are summed over blocks this many β across, whose sums are taken as independent.
_BLOCK_BETAS = 24
_PIECES = 8  # into which a sum over all points is cut, for threads to share
# In units of β: the side of a giant's frame, and the range of its scale length.
_SIDE, _LENGTHS = 180, (4, 25)
# The ranges of its axis ratio, and of its central level over the noise of a pixel.
_RATIOS, _LEVELS = (0.1, 1), (1, 3000)
# What the weights pay for the scatter of R, and of its noise term, in units of the scatter of e.
_RESPONSE_COST, _NOISE_COST = 0.005, 0.002
# How the noise term's two couplings are mixed by a spectrum of faint galaxies, and by one of noise.
_GALAXIES, _NOISE = np.array([1, -2.2]), np.array([1, -5.2])
# What the weights pay for each mixture, on the frames and on pure noise. Higher costs raise the
# error, and lower ones the bias from a wrong spectrum.
_COUPLING_COSTS = np.kron(np.diag([1, 0.1]), [3.2 * _GALAXIES, 0.4 * _NOISE])
# They are trained as if every so many blocks held a giant galaxy, whose R counts for this much.
_BLOCKS_TO_A_GIANT, _GIANT_RESPONSE_COST = 2000, 0.1
_RIDGES = np.geomspace(1e-6, 1e-1, 11)
_FOLDS, _ROUNDS = 3, 4
_BLOCKS_FOR_EACH_FUNCTION = 3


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
    skies: Iterable[Iterable[tuple[Frame, FrameOptions]]],
    bases: Sequence[SceneWeights],
    seed: Seed,
    threads: int,
) -> list[SceneWeights]:
    """Train bases that share one β and one envelope, to suit each sky's frames alike."""
    lowest, rng = min(bases, key=lambda basis: basis.threshold), generator(seed)
    totals = []
    for frames in skies:
        totals.append([Totals(basis.coefficients.size) for basis in bases])
        for frame, options in frames:
            prepared = prepare(frame, replace(options, threads=threads), lowest.ratio_for)
            sources, blank, giant = (
                LivePoints.of(each, lowest, rng, threads)
                for each in (prepared, _blank(prepared, rng), _giant(prepared, rng))
            )
            for total, basis in zip(totals[-1], bases, strict=True):
                couplings = [points.couplings(basis, threads) for points in (sources, blank)]
                total.include(sources.sums(basis, threads), np.vstack(couplings))
                total.include_giant(giant.sums(basis, threads).sum(axis=0))
    return [
        replace(basis, coefficients=_solve(by_sky).reshape(basis.coefficients.shape))
        for basis, *by_sky in zip(bases, *totals, strict=True)
    ]


@dataclass(frozen=True)
class LivePoints:
    """The points at which a scene's ψ counts, in order of the block that their peak lies in."""

    parts: Array
    weights: Array
    block: Array
    noise: Array
    """The noise terms of each block."""

    @classmethod
    def of(
        cls, frame: PreparedFrame, basis: SceneWeights, rng: np.random.Generator, threads: int
    ) -> "LivePoints":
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
    index, matrices = _core.SCENE_VARIABLES, []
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
        matrices.append(terms)
    return matrices


def _with_psf(given: Any, psf: Any) -> tuple[Frame, FrameOptions]:
    """Take a Frame, an image, or a dict or object that holds an image and what goes with it."""
    if not isinstance(given, dict):
        given = vars(given) if hasattr(given, "image") else {"image": given}
    parts = {name: given.get(name) for name in ("psf", "wcs", "mask", "weight", "saturation")}
    if parts["psf"] is None and psf is None:
        raise ValueError("give a psf, or one with each frame")
    return as_frame(Frame(given["image"], psf), **parts), FrameOptions(chip=given.get("chip"))


def _blank(frame: PreparedFrame, rng: np.random.Generator) -> PreparedFrame:
    """Return pure noise with a frame's size, PSF and spectrum."""
    noise = frame.noise.normalized()
    made = PreparedFrame.of_mock(noise.draw(frame.planes.shape, rng), noise, frame.psf, frame.beta)
    return replace(made, wcs=frame.wcs)


def _giant(frame: PreparedFrame, rng: np.random.Generator) -> PreparedFrame:
    """Return one large exponential disc, seen with a frame's central PSF and its noise."""
    from scipy.signal import fftconvolve

    psf, noise = frame.psf.across(frame.planes.shape)[0], frame.noise.normalized()
    light = fftconvolve(_disc(frame.beta, rng), psf, "same")
    image = noise.draw(light.shape, rng) + light.astype(np.float32)
    return PreparedFrame.of_mock(image, noise, FramePsf(PsfImage(psf)), frame.beta)


def _disc(beta: float, rng: np.random.Generator) -> Array:
    length, ratio, level = np.exp(rng.uniform(*np.log([_LENGTHS, _RATIOS, _LEVELS]).T))
    steps = np.arange(int(_SIDE * beta)) / beta - _SIDE / 2
    place = (steps + 1j * steps[:, None]) * np.exp(1j * rng.uniform(0, np.pi))
    radius = np.hypot(place.real, place.imag / ratio)
    # It is cut off smoothly inside the frame, so that the frame's corners add no shape.
    return level * np.exp(-radius / length - (2.6 * radius / _SIDE) ** 8)


class Totals:
    """Sums over one sky's blocks, which are dealt in turn into folds."""

    def __init__(self, size: int) -> None:
        self.blocks, self.response = np.zeros(_FOLDS), np.zeros((_FOLDS, size))
        self.products, self.couplings = np.zeros((_FOLDS, size, size)), np.zeros((4, size))
        self.giants: list[Floats] = []

    def include(self, sums: Floats, couplings: Floats) -> None:
        """Add a frame's (block, function, output), and its couplings and those of pure noise."""
        self.couplings += couplings
        for fold in range(_FOLDS):
            e1, e2, signal, noise = np.moveaxis(sums[fold::_FOLDS], -1, 0).copy()
            R = signal + noise
            self.blocks[fold] += len(R)
            self.response[fold] += R.sum(axis=0)
            self.products[fold] += (e1.T @ e1 + e2.T @ e2) / 2
            self.products[fold] += _RESPONSE_COST * R.T @ R + _NOISE_COST * noise.T @ noise

    def include_giant(self, sums: Floats) -> None:
        """Add the (function, output) of a frame that holds one giant galaxy."""
        e1, e2, signal, noise = sums.T
        self.giants.append(np.array([e1, e2, (2 * _GIANT_RESPONSE_COST) ** 0.5 * (signal + noise)]))

    def means(self, folds: Sequence[int]) -> "_Means":
        """Return the means over some folds' blocks."""
        blocks = max(self.blocks[list(folds)].sum(), 1)
        response = self.response[list(folds)].sum(axis=0) / blocks
        cost = self.products[list(folds)].sum(axis=0) / blocks
        cost -= _RESPONSE_COST * np.outer(response, response)
        giants = np.vstack(self.giants)
        cost += giants.T @ giants / (2 * len(self.giants) * _BLOCKS_TO_A_GIANT)
        return _Means(cost, response, _COUPLING_COSTS @ self.couplings / self.blocks.sum())


@dataclass(frozen=True)
class _Means:
    cost: Floats
    response: Floats
    couplings: Floats

    def log_variance(self, coefficients: Floats) -> float:
        """Of the shear from one block."""
        both = np.array([coefficients @ self.cost @ coefficients, coefficients @ self.response])
        return float(np.log(both.clip(1e-30)) @ [1, -2])


def _solve(skies: Sequence[Totals]) -> Floats:
    """Return the best coefficients, with the ridge that does best on blocks that were held out."""
    if not skies or not all(np.diag(sky.products.sum(axis=0)).all() for sky in skies):
        raise ValueError("the frames have no sources over the threshold to train on")
    blocks, size = sum(sky.blocks.sum() for sky in skies), skies[0].response.shape[1]
    if blocks < _BLOCKS_FOR_EACH_FUNCTION * size:
        warn(
            f"{blocks:.0f} blocks of sky are too few to train {size} weights well, so the default "
            f"weights may do better. Give enough frames for {_BLOCKS_FOR_EACH_FUNCTION * size} "
            "blocks"
        )
    folds, scores = range(_FOLDS), np.zeros(len(_RIDGES))
    for held_out in folds:
        taught = [sky.means([fold for fold in folds if fold != held_out]) for sky in skies]
        judges = [sky.means([held_out]) for sky in skies]
        for i, ridge in enumerate(_RIDGES):
            trial = _best(taught, ridge)
            scores[i] += sum(judge.log_variance(trial) for judge in judges)
    return _best([sky.means(folds) for sky in skies], _RIDGES[scores.argmin()])


def _best(skies: Sequence[_Means], ridge: float) -> Floats:
    """Minimise the skies' mean log variance, so that a shallow sky counts as much as a deep one.

    The result is scaled so that a block's e has a scatter near 1.
    """
    variances = responses = np.ones(len(skies))
    for _ in range(_ROUNDS if len(skies) > 1 else 1):
        cost = sum(sky.cost / variance for sky, variance in zip(skies, variances, strict=True))
        pull = sum(sky.response / response for sky, response in zip(skies, responses, strict=True))
        couplings = np.vstack(
            [sky.couplings / v**0.5 for sky, v in zip(skies, variances, strict=True)]
        )
        scale = np.sqrt(np.diag(cost)).clip(1e-30)
        system = (cost + couplings.T @ couplings) / np.outer(scale, scale)
        best = np.linalg.solve(system + ridge * np.eye(len(scale)), pull / scale) / scale
        variances = np.array([best @ sky.cost @ best for sky in skies])
        responses = np.abs([best @ sky.response for sky in skies])
    return best / np.sqrt(variances.mean())
