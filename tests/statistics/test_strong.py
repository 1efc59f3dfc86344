"""Strong shear, on galaxies whose shapes follow the exact law for an ellipse."""

from functools import cache

import numpy as np
import pytest
from astropy import constants
from astropy.cosmology import Planck18
from astropy.table import Table, vstack

import pdfsym
from pdfsym import PdfsymWarning, mocks
from samples import about_lenses, cap

SHEARS = {"noshear": 0, "1p": 1, "1m": -1, "2p": 1j, "2m": -1j}
STEP = 0.01
LENS = Table({"ra": [40.0], "dec": [50.0], "z": [0.3]})
pytestmark = pytest.mark.filterwarnings("ignore:.* small, so the response")


def sheared(chi, area, g):
    """The distortion (a² − b²) / (a² + b²) and a² + b² (Schneider & Seitz 1995)."""
    growth = 1 + abs(g) ** 2 + 2 * (g * chi.conj()).real
    return (chi + 2 * g + g * g * chi.conj()) / growth, area * growth / (1 - abs(g) ** 2)


def metadetected(rng, points, g):
    """Five copies of galaxies, cut on their observed size, with no response of their own."""
    n, g = len(points), np.broadcast_to(g, len(points)).astype(complex)
    shape = 0.6 * np.sqrt(rng.random(n)) * np.exp(2j * np.pi * rng.random(n))
    seen, tables = sheared(shape, rng.lognormal(0, 0.5, n), g), []
    for name, unit in SHEARS.items():
        chi, area = sheared(*seen, STEP * complex(unit))
        own = Table({**points.columns, "e1": chi.real, "e2": chi.imag, "R": np.full(n, 1.0)})
        own["shear_type"], own["shear_step"] = name, STEP
        own["g1_true"], own["g2_true"] = g.real, g.imag
        tables.append(own[area > 0.6])
    return vstack(tables)


def constant(rng, n, g):
    return metadetected(rng, cap(rng, n, 40, 50, 0.2), g)


def assert_right(found, error, true, most_error):
    assert np.all(abs(found - true) < 3.5 * error), (found, error)
    assert np.all(error < most_error)


@pytest.mark.parametrize("g", [0.1j, -0.2, 0.3 * np.exp(0.7j), 0.45])
def test_a_constant_shear_is_exact(rng, g):
    found = [pdfsym.shear(constant(rng, 20_000, g)) for _ in range(12)]
    for values, true in zip(
        np.transpose([[one.g1, one.g2] for one in found]), (g.real, g.imag), strict=True
    ):
        assert_right(values.mean(), values.std(ddof=1) / len(values) ** 0.5, true, 0.001)


def test_the_errors_are_the_scatter_of_repeated_draws(rng):
    points, g = cap(rng, 2500, 40, 50, 0.1), 0.3 - 0.2j
    found = [pdfsym.shear(metadetected(rng, points, g)) for _ in range(150)]
    pulls = [[(one.g1 - g.real) / one.g1_err, (one.g2 - g.imag) / one.g2_err] for one in found]
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=3 / 300**0.5)
    np.testing.assert_allclose(np.mean(pulls, axis=0), 0, atol=3 / 150**0.5)


def test_groups_maps_and_the_bias_are_exact(rng):
    points = cap(rng, 120_000, 0, 0, 0.2)
    points["kind"] = rng.integers(4, size=len(points))
    true = np.array([0.01j, -0.15, 0.2 + 0.2j, 0.4])
    rows = metadetected(rng, points, true[points["kind"]])
    groups = pdfsym.shear_by(rows, "kind")
    assert_right(groups.g1, groups.g1_err, true.real, 0.005)
    assert_right(groups.g2, groups.g2_err, true.imag, 0.005)
    bias = pdfsym.shear_bias(rows)
    assert_right(bias.m1, bias.m1_err, 0, 0.01)
    cells = pdfsym.shear_map(metadetected(rng, points, 0.35), cell=4)
    full = cells.n > 1000
    assert np.mean(cells.g1[full]) == pytest.approx(0.35, abs=0.003)
    assert np.std((cells.g1[full] - 0.35) / cells.g1_err[full]) == pytest.approx(1, abs=0.4)


def test_rings_about_a_lens_are_exact(rng):
    points, edges, true = cap(rng, 150_000, 40, 50, 0.1), [1, 3, 4.5, 6], np.array([0.4, 0.2, 0.02])
    g = about_lenses(points, LENS, lambda lens, r: true[np.digitize(r, edges[1:-1])])
    rows = metadetected(rng, points, g)
    found = pdfsym.tangential_shear(LENS, rows, edges=edges)
    assert_right(found.gt, found.gt_err, true, 0.005)
    assert_right(found.gx, found.gx_err, 0, 0.005)


def test_a_stack_of_lenses_is_exact_with_a_jackknife(rng):
    lenses, parts = Table({"ra": 40.0 + np.arange(30), "dec": np.full(30, 50.0)}), []
    for lens in lenses:
        points = cap(rng, 4000, lens["ra"], lens["dec"], 0.05)
        parts.append(metadetected(rng, points, about_lenses(points, [lens], lambda *_: 0.35)))
    found = pdfsym.tangential_shear(lenses, parts, edges=[0.5, 2, 3], patches=30)
    assert_right(found.gt, found.gt_err, 0.35, 0.003)


def test_a_surface_density_is_exact(rng):
    points = cap(rng, 100_000, 40, 50, 0.1)
    points["z"] = rng.uniform(0.7, 1.5, len(points))
    lens, source = (Planck18.comoving_distance(own["z"]) for own in (LENS, points))
    critical = constants.c**2 / (4 * np.pi * constants.G) * 1.3 * source / (lens * (source - lens))
    size = 900 / critical.to_value("Msun / pc2")
    rows = metadetected(rng, points, about_lenses(points, LENS, lambda lens, r: size))
    found = pdfsym.tangential_shear(LENS, rows, edges=[0.2, 1.5], cosmology=Planck18)
    assert 0.3 < size.mean() < 0.4
    assert found.gt[0] == pytest.approx(900, abs=4.5 + 3 * found.gt_err[0])
    assert found.gt_err[0] < 5


def test_shapes_without_copies_cannot_be_corrected(rng):
    rows = constant(rng, 5000, 0.3)
    with pytest.warns(PdfsymWarning, match="may be off by more than 3%"):
        pdfsym.shear(rows[rows["shear_type"] == "noshear"]["e1", "e2", "R"])


@cache
def stamps(g):
    return mocks.PointGalaxies(size=32, rotations=8).at_snr(30, 300).catalog(24_000, g1=g, seed=0)


@pytest.mark.parametrize("g", [0.2, 0.35])
def test_stamps_are_exact_with_or_without_their_extended_columns(g):
    rows = stamps(g)
    five = rows["G1", "G2", "N", "U", "V", "flux", "snr_f"]
    for own, method in ((rows, "score"), (five, "mean")):
        found = pdfsym.shear(own)
        assert (found.method, found.g1) == (method, pytest.approx(g, rel=0.01))


def test_the_papers_method_stays_the_papers():
    with pytest.warns(PdfsymWarning, match="may be off by more than 3%"):
        found = pdfsym.shear(stamps(0.2), method="pdf")
    assert (found.method, found.g1 > 0.204) == ("pdf", True)
