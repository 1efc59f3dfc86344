"""The coefficients of ψ that serve several skies best, from sums over their frames."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdfsym._base.checks import Floats, warn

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


def solve(skies: Sequence[Totals]) -> Floats:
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
