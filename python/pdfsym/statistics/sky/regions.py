"""Patches cut into compact regions of a bounded number of rows."""

import numpy as np

from pdfsym._base.checks import Array, Floats

_POINTS_IN_REGION = 256  # enough to place a cut


class Regions:
    """A k-d tree for each patch, made from a subsample so that it does not depend on the files."""

    def __init__(self, xyz: Floats, patch: Array, patches: int, most: float) -> None:
        """`most` is how many of these points a region may hold."""
        step = max(int(most / _POINTS_IN_REGION), 1)
        xyz, patch, most = xyz[::step], patch[::step], most / step
        # A node is (axis, cut, lower child), or for a region (0, infinity, itself).
        nodes = [(0, np.inf, i) for i in range(patches)]
        regions: list[tuple[int, int]] = []
        for own in range(patches):
            waiting = [(own, xyz[patch == own])]
            while waiting:
                node, points = waiting.pop()
                if len(points) > max(most, 1):
                    axis = int(np.ptp(points, axis=0).argmax())
                    cut = float(np.median(points[:, axis]))
                    if (upper := points[:, axis] > cut).any():
                        lower, nodes[node] = len(nodes), (axis, cut, len(nodes))
                        nodes += [(0, np.inf, lower), (0, np.inf, lower + 1)]
                        waiting += [(lower, points[~upper]), (lower + 1, points[upper])]
                        continue
                regions.append((node, own))
        self._axis, self._cut, self._lower = map(np.array, zip(*nodes, strict=True))
        leaves, self.patch = np.array(regions).T
        self._region = np.full(len(nodes), -1)
        self._region[leaves] = np.arange(len(leaves))

    def __call__(self, xyz: Floats, patch: Array) -> Array:
        """Return each point's region. Regions that follow each other mostly touch."""
        node, rows, flat, starts = (
            patch,
            np.arange(len(patch)),
            xyz.T.ravel(),
            self._axis * len(xyz),
        )
        while (region := self._region.take(node)).min(initial=0) < 0:
            along = flat.take(starts.take(node) + rows)
            node = self._lower.take(node) + (along > self._cut.take(node))
        return region
