"""How a frame is covered by a coarse grid and overlapping cells, alike from every side."""

from dataclasses import dataclass

import numpy as np

from pdfsym._base.checks import Floats

# A cell reaches this many β past the points that it owns, as the filter has the PSF's wings.
_MARGIN_BETAS = 11
_SIDES = (64, 96, 128, 160, 192)  # in points; the core's transforms are fastest at these


@dataclass(frozen=True)
class Cells:
    """The grid has a point every `step` pixels, and a cell is `n` points across."""

    step: int
    n: int
    axes: tuple[tuple[float, int, int], ...]
    """Along y and x: the first point's pixel, the points that a cell owns, and the cells."""

    @classmethod
    def cover(cls, shape: tuple[int, ...], beta: float) -> "Cells":
        """Choose the size of cell that leaves the least to transform."""
        step = 1 << max(int(np.floor(np.log2(beta / 0.95))), 0)
        margins = 2 * int(np.ceil(_MARGIN_BETAS * beta / step))
        points = [-(-size // step) for size in shape]

        def counts(n: int) -> list[int]:
            return [-(-each // (n - margins)) for each in points]

        n = min((n for n in _SIDES if n > margins), key=lambda n: np.prod(counts(n)) * n**2.2)
        axes = []
        for size, needed, cells in zip(shape, points, counts(n), strict=True):
            each = -(-needed // cells)
            axes.append(((size - 1 - (each * cells - 1) * step) / 2, each, cells))
        return cls(step, n, tuple(axes))

    def __len__(self) -> int:
        return self.axes[0][2] * self.axes[1][2]

    @property
    def widths(self) -> Floats:
        """Of what a cell owns along y and x, in pixels."""
        return np.array([each * self.step for _, each, _ in self.axes], float)

    def centres(self) -> Floats:
        """Return y and x of each cell, in row order."""
        y, x = (
            first + (np.arange(cells) * each + (each - 1) / 2) * self.step
            for first, each, cells in self.axes
        )
        return np.array(np.meshgrid(y, x, indexing="ij")).reshape(2, -1)

    def holding(self, y: Floats, x: Floats) -> tuple[np.ndarray, Floats]:
        """Return the cell that owns each position, and (y, x) from its centre in pixels."""
        row, column = (
            np.clip((at - first + self.step / 2) // (each * self.step), 0, cells - 1).astype(int)
            for at, (first, each, cells) in zip((y, x), self.axes, strict=True)
        )
        index = row * self.axes[1][2] + column
        return index, np.array([y, x]) - self.centres()[:, index]
