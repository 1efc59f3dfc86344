"""Joint symmetrisation: a weight on all moments at once, corrected for noise."""

from .weights import ScoreWeights, learn_weights, score_shapes

__all__ = ["ScoreWeights", "learn_weights", "score_shapes"]
