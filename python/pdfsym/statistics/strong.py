"""Shear to all orders, from the response across it. docs/sky.md has the derivation.

Under a shear g, any sample of isotropic sources has (1 + |g|²) Σe = g ΣR − g* ΣW, where a further
small shear δ would add δ R + δ* W to e. So Σe / ΣR needs a correction of order |g|². That is
noisier than Σe / ΣR itself, and so is made only as far as a shear is strong and sure.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.catalog.copies import COPY, PER_SHEAR
from pdfsym.catalog.rows import Rows, scrambled
from pdfsym.fitting.methods import Method

from .sample import BLOCK, BLOCKS, ID, weighted_shapes

E, OWN_R, R, W, STRENGTH = TERMS = range(5)
"""What is summed. OWN_R is that of the unsheared rows, and R that of any copies. STRENGTH is OWN_R
times the square of the shear for each unit of what is measured, which is 1 but for ΔΣ.
"""

Placer = Callable[[Rows], tuple[Array, Floats | None]]
"""Gives each row its group, or −1 for none, and any angle from its axes to the group's."""

# The correction sets in between these numbers of errors.
_UNSURE, _SURE = 3, 5
# Groups of one population differ in their κ by about this much.
_KAPPA_SPREAD = 0.15
_LEAST_BLOCKS, _MOST_SUMS = 16, 1 << 19


def strong_share(method: Method, size: Floats, error: Floats) -> Floats:
    """Return how much of the exact value each shear takes, from 0 for a weak one to 1."""
    if not method.blends:
        return ((size > method.exact_from) & (size > _SURE * error)).astype(float)
    significance = size / np.maximum(error, 1e-12)
    sure = _smooth_step((significance - _UNSURE) / (_SURE - _UNSURE))
    return np.nan_to_num(_smooth_step(size / method.exact_from - 1) * sure)


def _smooth_step(x: Floats) -> Floats:
    x = np.clip(x, 0, 1)
    return x * x * (3 - 2 * x)


@dataclass(frozen=True)
class StrongGroups:
    """The groups whose shear needs the correction."""

    method: Method
    """One whose shapes, or whose copies, give W."""
    groups: Array
    """Their rising numbers."""
    share: Floats
    """Of the exact value in each."""

    @classmethod
    def of(
        cls, method: Method, sampled: Rows, share: Floats, numbers: Array | None = None
    ) -> "StrongGroups | None":
        """Take every group's share and number. Return None if no group is strong."""
        chosen = np.flatnonzero(share)
        if not chosen.size:
            return None
        groups = chosen if numbers is None else numbers[chosen]
        return cls(method.exact(sampled), groups, share[chosen])

    @property
    def blocks(self) -> int:
        """The number of random parts of each group, for a jackknife."""
        return int(np.clip(_MOST_SUMS // len(self.groups), 2 * _LEAST_BLOCKS, BLOCKS))

    def terms(self, rows: Rows) -> Iterator[tuple[Rows, Array, Array]]:
        """Yield a chunk's rows and then any sheared ones, each with (term, row) and its blocks."""
        for some in filter(len, [rows] if rows.sheared is None else [rows, rows.sheared]):
            shapes = weighted_shapes(self.method, some)
            e, terms = shapes.e1 + 1j * shapes.e2, np.zeros((len(TERMS), len(some)), complex)
            if some is not rows:
                terms[R] = (e * some[PER_SHEAR] * np.where(some[COPY] > 2, -1j, 1)).real / 2
                terms[W] = e * some[PER_SHEAR] * np.where(some[COPY] > 2, 1j, 1) / 2
            else:
                terms[E], terms[OWN_R], terms[STRENGTH] = e, shapes.R, shapes.R
            if shapes.W is not None:
                terms[R], terms[W] = shapes.R, shapes.W[0] + 1j * shapes.W[1]
            yield some, terms, _block_codes(some) % self.blocks

    def sums(
        self, rows: Rows, place: Placer, known: Callable[[Rows], Array] | None = None
    ) -> Array:
        """Return a chunk's (term, group, block), with a known shear taken off."""
        total = np.zeros((len(TERMS), len(self.groups), self.blocks), complex)
        for some, terms, blocks in self.terms(rows):
            group, turn = place(some)
            if known is not None:
                terms[E] -= known(some) * terms[OWN_R]
            if turn is not None:
                terms[E] *= np.exp(-2j * turn)
                terms[W] *= np.exp(-4j * turn)
            index = np.searchsorted(self.groups, group).clip(max=len(self.groups) - 1)
            inside = self.groups[index] == group
            total += self.added(terms[:, inside], index[inside], blocks[inside])
        return total

    def added(self, terms: Array, index: Array, blocks: Array) -> Array:
        """Sum (term, row) by each row's place among the groups, and by its block."""
        keys, size = index * self.blocks + blocks, len(self.groups) * self.blocks
        sums = [
            np.bincount(keys, x.real, size) + 1j * np.bincount(keys, x.imag, size) for x in terms
        ]
        return np.reshape(sums, (len(terms), len(self.groups), self.blocks))

    def solved(
        self, sums: Array, g: Array, errors: Floats, scale: float | None = None
    ) -> tuple[Array, Floats, Floats]:
        """Take these groups' first-order shears, and their errors as (component, group).

        Return both again with the correction, and how far it stretches each error. Groups with a
        common `scale`, the copies' ΣR over their own, are one population and share its κ.
        """
        has_scatter = np.count_nonzero(sums.any(axis=0), axis=-1) >= _LEAST_BLOCKS
        left = left_out(sums)
        left[:, ~has_scatter] = left[:, ~has_scatter, :1]
        with np.errstate(all="ignore"):
            first_order, exact = _exact(left, errors, self.share, has_scatter, scale)
            moved = np.isfinite(exact).all(axis=1) & (left[R].real > 0).all(axis=1)
            share = np.where(moved, self.share, 0)
            factor = np.abs(exact[:, 0] / first_order[:, 0])
            scatter = np.where(has_scatter, jackknife_errors(exact), factor * errors)
            stretch = np.where(has_scatter, scatter / jackknife_errors(first_order), factor)

        def blended(weak: Any, strong: Any) -> Any:
            return np.where(moved, weak + share * (strong - weak), weak)

        return blended(g, exact[:, 0]), blended(errors, scatter), blended(1, stretch)


def _block_codes(rows: Rows) -> Array:
    """The rows of one galaxy must share a block."""
    if BLOCK in rows.columns:
        return rows[BLOCK]
    return scrambled(rows[ID] if ID in rows.columns else rows["G1"].view(np.int64))


def left_out(sums: Array) -> Array:
    """Take sums whose last axis is the block. Return the whole, and then that without each one."""
    total = sums.sum(axis=-1, keepdims=True)
    return np.concatenate([total, total - sums], axis=-1)


def jackknife_errors(values: Array) -> Floats:
    """Take complex (group, the whole and then without each block). Return (component, group)."""
    changes = values[:, 1:] - values[:, :1]
    blocks = np.count_nonzero(changes, axis=1)
    squares = np.sum([changes.real**2, changes.imag**2], axis=-1)
    return np.sqrt(squares * (blocks - 1) / np.maximum(blocks, 1))


def _exact(
    sums: Array, errors: Floats, share: Floats, has_scatter: Array, scale: float | None
) -> tuple[Array, Array]:
    """Return the first-order and the exact shear from (term, group, sample of a jackknife).

    The response across the shear, over the one that the first is divided by, is 1 + κ |g|².
    """
    response = sums[R].real if scale is None else scale * sums[OWN_R].real
    strength = np.sqrt(sums[STRENGTH].real / sums[OWN_R].real)
    first_order = sums[E] / response
    g = first_order * strength
    across_shear = jackknife_errors(g * np.abs(g[:, :1]) / g[:, :1])[1]
    noise = np.where(has_scatter, across_shear, errors.min(axis=0) * strength[:, 0])[:, None]
    # With this much of the noise taken off, g times it has the right mean.
    square = np.maximum(np.abs(g) ** 2 - 4 * noise**2, np.abs(g) ** 2 / 4)
    from_W, leverage = -(sums[W] * g.conj() ** 2).real, response * square**2
    kappa = (from_W + (sums[R].real - response) * square) / leverage
    if scale is not None:
        # The copies' R is left out here: its difference from the other follows the noise of g.
        counts = (share * np.isfinite(kappa).all(axis=1))[:, None]
        common = np.nansum(counts * from_W, axis=0) / np.nansum(counts * leverage, axis=0)
        variance = np.where(has_scatter, jackknife_errors(kappa)[0] ** 2, np.inf)[:, None]
        kappa = common + (kappa - common) / (1 + variance / _KAPPA_SPREAD**2)
    across = 1 + kappa * square
    factor = 2 / (across + np.sqrt(np.maximum(across**2 - 4 * square, 0)))
    return first_order, np.where(across > 0, first_order * factor, np.nan)
