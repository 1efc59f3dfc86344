import numpy as np
import pytest
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator

from pdfsym import _core
from pdfsym.pixels.frames.background import Mesh, even_edges
from pdfsym.pixels.frames.maps import Patches


@pytest.mark.parametrize("diagonal", [False, True])
def test_patches_are_scipys(diagonal):
    rng = np.random.default_rng(0)
    for share in np.linspace(0, 1, 100):
        values = rng.random(rng.integers(1, 40, 2)[::-1], np.float32).T
        labels, count = ndimage.label(
            marked := values < share, np.ones((3, 3)) if diagonal else None
        )
        found = Patches.of(marked, diagonal=diagonal)
        assert found.places.tolist() == np.flatnonzero(marked).tolist()
        assert found.numbers.tolist() == (labels[marked] - 1).tolist()
        assert found.most(values).tolist() == [values[labels == i + 1].max() for i in range(count)]


def test_block_sums_are_numpys():
    rng = np.random.default_rng(0)
    for _ in range(30):
        values = rng.integers(-9, 9, rng.integers(1, 70, 2))
        ys, xs = (even_edges(size, rng.uniform(2, 40)) for size in values.shape)
        expected = np.add.reduceat(np.add.reduceat(values, ys[:-1], 0), xs[:-1], 1)
        assert _core.block_sums(values, ys, xs).tolist() == expected.tolist()


def test_a_mesh_is_bilinear_within_and_beyond_its_nodes():
    rng = np.random.default_rng(0)
    for _ in range(30):
        nodes = [np.cumsum(rng.uniform(1, 9, n)) for n in rng.integers(2, 7, 2)]
        values = rng.normal(size=[len(own) for own in nodes])
        at = [rng.uniform(0, own[-1] + 2, rng.integers(1, 20)) for own in nodes]
        peer = RegularGridInterpolator(nodes, values, bounds_error=False, fill_value=None)
        expected = peer(tuple(np.meshgrid(*at, indexing="ij")))
        np.testing.assert_allclose(Mesh(*nodes, values).on(*at), expected, 1e-5, 1e-5)
