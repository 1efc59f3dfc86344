import numpy as np
import pytest
from scipy import ndimage

from pdfsym.frames.maps import Islands


@pytest.mark.parametrize("diagonal", [False, True])
def test_patches_are_scipys(diagonal):
    rng = np.random.default_rng(0)
    for share in np.linspace(0, 1, 100):
        values = rng.random(rng.integers(1, 40, 2)[::-1], np.float32).T
        labels, count = ndimage.label(
            marked := values < share, np.ones((3, 3)) if diagonal else None
        )
        found = Islands.of(marked, diagonal=diagonal)
        assert found.places.tolist() == np.flatnonzero(marked).tolist()
        assert found.numbers.tolist() == (labels[marked] - 1).tolist()
        assert found.most(values).tolist() == [values[labels == i + 1].max() for i in range(count)]
