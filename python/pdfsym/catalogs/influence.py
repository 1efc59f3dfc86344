"""Whether a few rows of a catalogue rule a result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pdfsym._base.checks import Floats, warn

# The number of largest terms that are kept.
TOP = 10
# They rule if they hold this share of the variance, in a sample of at least so many rows.
_MOST_SHARE, _LEAST_ROWS = 0.5, 30
# They must also stand this far over a typical row, or the sample is only small.
_OUTSTANDING = 10.0
# A row this far over a typical one rules any bin or cell that it falls in.
_WILD = 300.0


@dataclass(frozen=True)
class Influence:
    """The rows that add most to a sample's variance, and sums over the rest."""

    rows: tuple[int, ...]
    """Their numbers, from the largest term down."""
    terms: Floats
    """The square roots of what they add."""
    rest: float
    """The square root of what the other rows add."""
    typical: float
    """The other rows' rms term, weighted by what each adds, so that empty rows do not count."""
    size: int
    labels: tuple[str, ...] = ()
    """How to tell a user of those rows."""

    @classmethod
    def of(cls, terms: Floats) -> "Influence":
        """Take each row's term, whose square adds to the variance."""
        scale = float(np.abs(terms).max(initial=0)) or 1.0
        squares = np.square(terms / scale)
        top = np.argpartition(-squares, TOP)[:TOP] if len(terms) > TOP else np.arange(len(terms))
        top = top[np.argsort(-squares[top], kind="stable")]
        squares[top] = 0
        rest = float(squares.sum())
        typical = float(squares @ squares) / (rest or 1)
        sums = scale * rest**0.5, scale * typical**0.5
        return cls(tuple(top.tolist()), np.abs(terms[top]), *sums, len(terms))

    @classmethod
    def join(cls, chunks: Sequence["Influence"]) -> "Influence":
        """Put together chunks whose rows have labels."""
        top = cls.of(np.concatenate([chunk.terms for chunk in chunks]))
        rests, typicals = np.array([(each.rest, each.typical) for each in (top, *chunks)]).T
        rest = float(np.hypot.reduce(rests))
        typical = float(np.hypot.reduce(typicals * (rests / (rest or 1))))
        rows = [row for chunk in chunks for row in chunk.rows]
        names = [label for chunk in chunks for label in chunk.labels]
        numbers, labels = tuple(rows[i] for i in top.rows), tuple(names[i] for i in top.rows)
        return cls(numbers, top.terms, rest, typical, sum(c.size for c in chunks), labels)

    def share(self, count: int = TOP) -> float:
        """Return the share of the variance that so many of the largest rows hold."""
        total = np.hypot.reduce([*self.terms, self.rest])
        return float(np.sum(np.square(self.terms[:count] / (total or 1))))

    def ruling(self, binned: bool = False) -> "Influence | None":
        """Return the rows that rule the whole sample or, if it is `binned`, any part of it."""
        if self.size < _LEAST_ROWS:
            return None
        outstanding, wild = (
            int(np.count_nonzero(self.terms > factor**0.5 * self.typical))
            for factor in (_OUTSTANDING, _WILD)
        )
        count = outstanding if self.share(outstanding) > _MOST_SHARE else wild * binned
        if not count:
            return None
        rest = float(np.hypot.reduce([*self.terms[count:], self.rest]))
        kept = {name: getattr(self, name)[:count] for name in ("rows", "terms", "labels")}
        return replace(self, rest=rest, **kept)

    def advise(self, binned: bool = False) -> None:
        """Warn of any rows that rule, by their labels."""
        if (largest := self.ruling(binned)) is None:
            return
        whole = largest.share() > _MOST_SHARE
        warn(
            f"{'the result' if whole else 'any bin that they fall in'} rests on about "
            f"{len(largest.rows)} of the {self.size} rows, which hold {largest.share():.0%} of the "
            f"whole sample's variance: {', '.join(largest.labels)}. Look at their pixels, and flag "
            "any that are defects. If they are the estimators of bright galaxies, give "
            "normalize=True or method='pdf'"
        )
