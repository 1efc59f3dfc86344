"""COSEBIs and the aperture mass."""

import mpmath
import numpy as np
import pytest
import sacc
import treecorr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from scipy.special import j0, jv
from scipy.stats import kstest

import pdfsym
from footprints import lines
from pdfsym import PdfsymWarning, aperture_mass, cosebis
from pdfsym.statistics.mode_integrals import LogCosebis
from samples import observed
from surveys import (
    ARCMINUTE,
    gaussian_shear,
    lensing_spectrum,
    noise,
    scattered,
    smooth_power,
    with_shapes,
)


def exact_filters(least, most, count, theta):
    """T₊ and T₋ of Schneider et al. 2010, from their linear equations in 60 digits."""
    with mpmath.workdps(60):
        end = mpmath.log(mpmath.mpf(most) / least)

        def moment(k, j, z=end):
            return z ** (j + 1) / (j + 1) * mpmath.hyp1f1(j + 1, j + 2, k * z)

        def product(c, d):
            return sum(x * y * first[i + j] for i, x in enumerate(c) for j, y in enumerate(d))

        first, found = [moment(1, j) for j in range(2 * count + 4)], []
        for n in range(1, count + 1):
            rows = [[moment(k, j) for j in range(n + 2)] for k in (2, 4)]
            rows += [[product(c, [0] * j + [1]) for j in range(n + 2)] for c in found]
            c = [*mpmath.lu_solve([r[:-1] for r in rows], [-r[-1] for r in rows]), 1]
            found.append([x * mpmath.sqrt(mpmath.expm1(end) / product(c, c)) for x in c])

        def at(c, z):
            plus = sum(x * z**j for j, x in enumerate(c))
            parts = [
                sum(x * moment(k, j, z) for j, x in enumerate(c)) * mpmath.exp(-k * z)
                for k in (2, 4)
            ]
            return plus, plus + 4 * parts[0] - 12 * parts[1]

        zs = [mpmath.log(mpmath.mpf(x) / least) for x in theta]
        return np.array([[at(c, z) for z in zs] for c in found], float).transpose(2, 0, 1)


@pytest.mark.parametrize(("least", "most", "count"), [(1, 400, 20), (0.5, 300, 5), (10, 15, 8)])
def test_the_filters_are_those_of_high_precision(least, most, count):
    theta = np.geomspace(least * 1.001, most, 5)
    found = LogCosebis(least, most, count)(theta) * 2 / ARCMINUTE**2
    np.testing.assert_allclose(
        found, exact_filters(least, most, count, theta), atol=1e-7, rtol=1e-7
    )


@given(st.floats(0.1, 10), st.floats(1.5, 1000), st.integers(1, 20))
def test_the_filters_are_orthonormal_and_blind_to_ambiguous_modes(least, ratio, count):
    nodes, weights = np.polynomial.legendre.leggauss(150)
    theta = least * ratio ** ((nodes + 1) / 2)
    weights = weights * theta / (weights @ theta)
    plus, minus = LogCosebis(least, least * ratio, count)(theta) * 2 / ARCMINUTE**2
    np.testing.assert_allclose(plus * weights @ plus.T, np.eye(count), atol=1e-8)
    for own, powers in ((plus, (1, 3)), (minus, (-1, -3))):
        for terms in (own * weights * theta**power for power in powers):
            assert (np.abs(terms.sum(axis=1)) < 1e-7 * np.abs(terms).sum(axis=1)).all()


@pytest.fixture(scope="module")
def theory():
    """ℓ, its weights in ∫ ℓ dℓ C_ℓ/2π for pyccl's spectrum, and ξ± summed from those."""
    _, knots, spectrum = lensing_spectrum()
    ell = np.concatenate([np.arange(2.5, 2000), np.arange(2002.5, 60_000, 5)])
    power = np.exp(CubicSpline(np.log(knots), np.log(spectrum))(np.log(ell)) - (ell / 2e4) ** 2)
    weights = ell * np.where(ell < 2000, 1, 5) * power / (2 * np.pi)
    theta = np.geomspace(0.005, 130, 260)
    x = np.outer(theta * ARCMINUTE, ell)
    curves = [CubicSpline(np.log(theta), bessel @ weights) for bessel in (j0(x), jv(4, x))]
    return ell, weights, [lambda at, own=own: own(np.log(at)) for own in curves]


@pytest.fixture(scope="module")
def wide():
    """Points with pairs to 100′, whose number falls short of θ dθ by up to a fifth."""
    rng = np.random.default_rng(0)
    return with_shapes(scattered(rng, 100_000, 10), noise(rng, 100_000, 0.2))


def test_cosebis_of_a_theory_are_its_integral_over_ell_and_converge(theory, wide):
    ell, weights, xi = theory
    nodes, shares = np.polynomial.legendre.leggauss(2000)
    theta = 50.5 + 49.5 * nodes
    windows = LogCosebis(1, 100, 5)(theta)[0] * 2 * 49.5 * shares * theta
    exact = windows @ j0(np.outer(theta * ARCMINUTE, ell)) @ weights
    misses = []
    for bins in (24, 40, None):
        E, B = cosebis(wide, 1, 100, theta_bins=bins, slop=0.1).predict(*xi)
        misses.append([np.abs(E / exact - 1).max(), np.abs(B / exact).max()])
    assert misses[-1][0] < 0.005
    assert misses[-1][1] < 1e-3
    assert (np.diff(misses, axis=0) < 0).all()


@pytest.mark.parametrize("aperture", ["gaussian", "polynomial"])
def test_the_aperture_mass_of_a_theory_is_its_integral_over_ell(theory, aperture):
    ell, weights, xi = theory
    rng, radii = np.random.default_rng(0), np.array([1.0, 2, 5])
    dense = with_shapes(scattered(rng, 60_000, 1.5), noise(rng, 60_000, 0.2))
    x = np.outer(radii * ARCMINUTE, ell)
    window = x**2 * np.exp(-(x**2) / 2) / 2 if aperture == "gaussian" else 24 * jv(4, x) / x**2
    E, B = aperture_mass(dense, radii, aperture=aperture, slop=0.1).predict(*xi)
    np.testing.assert_allclose(E, window**2 @ weights, rtol=0.005)
    assert (np.abs(B) < 0.005 * E).all()


@pytest.fixture(scope="module")
def field():
    """Points in a smooth E-mode shear without noise, and that shear."""
    rng = np.random.default_rng(1)
    points = scattered(rng, 30_000, 1)
    return points, gaussian_shear(rng, smooth_power(0.02, 1), 1, padding=2)(points)


@pytest.mark.parametrize(
    ("aperture", "theirs"), [("gaussian", "Crittenden"), ("polynomial", "Schneider")]
)
def test_the_aperture_mass_is_treecorrs(field, aperture, theirs):
    catalog = with_shapes(field[0].copy(), field[1] * np.exp(0.5j))
    radii = np.array([0.7, 1.5]) * (1 if aperture == "gaussian" else 4)
    where = {"ra": catalog["ra"], "dec": catalog["dec"], "ra_units": "deg", "dec_units": "deg"}
    gg = treecorr.GGCorrelation(min_sep=0.01, max_sep=13, nbins=300, sep_units="arcmin", bin_slop=1)
    gg.process(treecorr.Catalog(**where, g1=catalog["e1"], g2=catalog["e2"]))
    E, _, B, *_ = gg.calculateMapSq(R=radii, m2_uform=theirs)
    found = aperture_mass(catalog, radii, aperture=aperture)
    np.testing.assert_allclose([found.E, found.B], [E, B], rtol=0.01)


def test_cosebis_are_the_sum_over_single_pairs(rng):
    points = scattered(rng, 1500, 0.3)
    g = gaussian_shear(rng, smooth_power(0.03, 1), 0.3, 128)(points) + noise(rng, 1500, 0.01)
    angles, turn = lines(points, points)
    own, edges = g * turn, np.geomspace(1, 8, 201)
    index = np.searchsorted(edges, angles.ravel())
    count, *sums = (
        np.bincount(index, x.ravel(), 202)[1:-1]
        for x in (angles * 0 + 1, (own * own.T.conj()).real, (own * own.T).real)
    )
    theta = np.sqrt(edges[1:] * edges[:-1])
    plus, minus = np.einsum(
        "cnb,cb->cn", LogCosebis(1, 8, 3)(theta), sums / count * theta * np.diff(edges)
    )
    found = cosebis(with_shapes(points, g), 1, 8, modes=3)
    np.testing.assert_allclose(
        [found.E, found.B], [plus + minus, plus - minus], atol=0.01 * found.E[0]
    )


def test_a_turn_of_45_degrees_swaps_e_and_b_and_a_constant_xi_plus_drops_out(field):
    points, g = field
    E, B = (cosebis(with_shapes(points.copy(), g * turn), 0.5, 8) for turn in (1, 1j))
    assert np.abs(E.B).max() < 0.03 * E.E[0]
    np.testing.assert_allclose([B.B, B.E], [E.E, E.B], atol=1e-4 * E.E[0])
    assert B.p_value < 1e-10
    flat = cosebis(with_shapes(points.copy(), 0 * g + 0.03), 0.5, 8)
    assert np.abs(flat.E + flat.B).max() < 1e-4 * E.E[0]


def test_the_tree_keeps_the_signal_of_exact_pairs(field):
    catalog = with_shapes(field[0].copy(), field[1])
    exact, tree = (cosebis(catalog, 0.5, 12, slop=slop) for slop in (0, 0.024))
    np.testing.assert_allclose([tree.E, tree.B], [exact.E, exact.B], atol=0.005 * exact.E.max())


@pytest.mark.parametrize("patches", [None, 30])
def test_errors_and_p_values_hold_over_repeated_draws(patches):
    pulls, chances = [], []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        catalog = with_shapes(scattered(rng, 2000, 0.5), noise(rng, 2000, 0.26))
        catalog["z"] = rng.random(2000)
        found = cosebis(catalog, 1, 8, modes=3, z_edges=[0, 0.5, 1], patches=patches, threads=1)
        pulls.append([found.E / found.E_err, found.B / found.B_err])
        chances.append(found.p_value)
    assert np.std(pulls) == pytest.approx(1, abs=0.12)
    assert kstest(chances, "uniform").pvalue > 0.01


def test_estimators_give_the_modes_of_their_shear(field, rng):
    points, g = field
    truth = cosebis(with_shapes(points.copy(), g), 0.5, 8, modes=2)
    found = cosebis(observed(rng, points, g, sigma=0.05), 0.5, 8, modes=2)
    assert found.method == "pdf"
    np.testing.assert_allclose(found.E, truth.E, rtol=0.15)


@pytest.fixture(scope="module")
def binned(field):
    catalog = with_shapes(
        field[0][:8000], field[1][:8000] + noise(np.random.default_rng(2), 8000, 0.02)
    )
    catalog["z"] = np.random.default_rng(3).random(8000)
    return catalog, {"z_edges": [0, 0.4, 1], "patches": 40}


def test_files_little_memory_and_a_cluster_change_nothing(binned, tmp_path, client):
    catalog, options = binned
    pdfsym.write_catalog(catalog, file := tmp_path / "all.fits")
    whole = cosebis(catalog, 1, 8, modes=2, **options)
    for more in ({"max_memory": 1}, {"client": client, "max_memory": 2}):
        found = cosebis(file, 1, 8, modes=2, **options, **more)
        np.testing.assert_allclose(found.E, whole.E, rtol=1e-6)
        np.testing.assert_allclose(found.cov, whole.cov, rtol=1e-5)


@pytest.mark.parametrize("suffix", ["fits", "csv", "h5", "parquet"])
def test_the_modes_are_saved_and_exported(binned, tmp_path, suffix):
    catalog, options = binned
    modes = cosebis(catalog, 1, 8, modes=2, **options)
    mass = aperture_mass(catalog, [1, 2], z_edges=options["z_edges"], patches=modes)
    for i, result in enumerate((modes, mass)):
        pdfsym.save_result(result, tmp_path / f"{i}.{suffix}")
        read = pdfsym.load_result(tmp_path / f"{i}.{suffix}")
        assert read == result
        np.testing.assert_array_equal(
            read.predict(np.sqrt, np.sqrt), result.predict(np.sqrt, np.sqrt)
        )
        assert len(read.plot().axes[0].containers) == 3
    pdfsym.write_sacc([modes, mass], tmp_path / "modes.sacc")
    data = sacc.Sacc.load_fits(str(tmp_path / "modes.sacc"))
    assert list(data.tracers) == ["source_0", "source_1"]
    ends = "source_0", "source_1"
    np.testing.assert_array_equal(data.get_mean("galaxy_shear_cosebi_bb", ends), modes.B[2:4])
    assert data.get_tag("mode", "galaxy_shear_cosebi_ee", ends) == [1, 2]
    rows = data.indices("galaxy_shear_apertureMass_ee")
    np.testing.assert_array_equal(data.mean[rows], mass.E)
    np.testing.assert_allclose(data.covariance.dense[np.ix_(rows, rows)], mass.cov[:6, :6])


def test_pairs_that_share_a_label_are_left_out(field, rng):
    catalog = field[0][:8000]
    catalog["exposure"] = rng.integers(2, size=8000)
    patterns = [1j * gaussian_shear(rng, smooth_power(0.02, 1), 1)(catalog) for _ in range(2)]
    with_shapes(catalog, np.choose(catalog["exposure"], patterns))
    every, apart = (cosebis(catalog, 1, 8, modes=1, exclude=names) for names in ((), "exposure"))
    assert abs(apart.B[0]) < 0.2 * every.B[0]


@pytest.mark.parametrize(
    ("least", "most", "cause"),
    [(1, 200, "field is too small"), (200, 900, "has none"), (0.001, 0.2, "close together")],
)
def test_scales_that_lack_pairs_give_nan_and_say_why(binned, least, most, cause):
    with pytest.warns(PdfsymWarning, match=cause):
        found = cosebis(binned[0][:2000], least, most)
    assert np.isnan([*found.B, *found.B_err, found.p_value]).all()
    assert "too few pairs" in found.notes[0]


def test_an_empty_bin_spoils_only_its_own_pairs(binned):
    with pytest.warns(PdfsymWarning, match="4 of 6 values are NaN"):
        found = cosebis(binned[0], 1, 8, modes=2, z_edges=[0, 1, 2], patches=20)
    assert np.isfinite([*found.B[:2], *found.B_err[:2], found.p_value]).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: cosebis(c, 0, 10), "theta_min must be one positive angle"),
        (lambda c: cosebis(c, 10, 1), "theta_max must be 1.5 to"),
        (lambda c: cosebis(c, 1, 5000), "at most 1200"),
        (lambda c: cosebis(c, 1, 10, modes=21), "modes must be from 1 to 20"),
        (lambda c: cosebis(c, 1, 10, theta_bins=10), "at least 3 for each mode"),
        (lambda c: cosebis(c, 1, 10, theta_bins=500), "theta_bins must be from"),
        (lambda c: aperture_mass(c, [2, 1]), "must rise"),
        (lambda c: aperture_mass(c, [0, 1]), "positive angles"),
        (lambda c: aperture_mass(c, [1], aperture="top hat"), "aperture must be one of"),
        (lambda c: cosebis(c, 1, 8).predict([1], [1]), "must be a function"),
    ],
)
def test_bad_arguments_are_refused(binned, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(binned[0])
