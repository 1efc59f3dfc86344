import numpy as np
import pytest

from pdfsym import measure, mocks, paper
from pdfsym.mocks.points import random_walks


def asymmetry(g, with_u):
    """How far G1 − g1 B is from being odd between sources and their mirror images in x = y."""
    z = random_walks(np.random.default_rng(0), 50, 100, 4.0).astype(complex)
    z = np.concatenate([z, 1j * z.conj()])
    z = (z + g * z.conj()) / (1 - g**2)
    psf = mocks.Gaussian()
    table = measure(psf.draw(z.real, z.imag), psf.image(), beta=3)
    residual = np.array(table["G1"] - g * (table["N"] + with_u * table["U"]))
    return np.sqrt(np.mean((residual[:50] + residual[50:]) ** 2)) / np.mean(table["N"])


def test_appendix_a_symmetry_holds_to_second_order_only_with_u():
    orders = [np.log2(asymmetry(0.08, u) / asymmetry(0.04, u)) for u in (True, False)]
    np.testing.assert_allclose(orders, [3, 1], atol=0.1)
    assert asymmetry(0.04, True) < 0.05 * asymmetry(0.04, False)


@pytest.mark.parametrize(
    ("number", "scale"),
    [(1, 0.01), (3, 0.5), (4, 0.05), (5, 0.005), (6, 0.2), (7, 0.002), (8, 1e-4)],
)
def test_tables_recover_their_input(number, scale):
    result = paper.reproduce(number, scale=scale)
    assert np.abs(result.to_table()["pull"]).max() < 3.5
    assert all(draw().axes for draw in result.figures.values())


def test_table_2_has_the_known_variances():
    table = paper.reproduce(2, scale=0.1).to_table()
    np.testing.assert_allclose(table["value"][[0, 1, 4, 9]], [1, np.pi / 2, 1, 0.5], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 3, 4, 5, 6, 7, 8])
def test_tables_at_their_default_size(number):
    assert np.abs(paper.reproduce(number).to_table()["pull"]).max() < 3.5
