import json
from dataclasses import replace

import numpy as np
import pytest
import treecorr
from astropy.table import vstack
from scipy.ndimage import gaussian_filter

import pdfsym
from pdfsym import PdfsymWarning, learn_weights, measure, mocks, score_shapes, shear
from samples import about_lenses, assert_recovered, cap

G = 0.02 - 0.01j
GALAXIES = mocks.PointGalaxies(psf=mocks.Moffat(g1=0.04, g2=0.03), size=32)
BRIGHT = GALAXIES.at_snr(20, 300)
# The Moffat's cut aliases, which leaves c near 4e-5 by any method. A Gaussian has no cut.
EXACT = mocks.PointGalaxies(psf=mocks.Gaussian(g1=0.04), size=40, rotations=8)


def catalog(mock, n, g=G, seed=0, **options):
    return mock.catalog(n, g1=np.real(g), g2=np.imag(g), seed=seed, extended=True, **options)


def value(found):
    return complex(found.g1, found.g2)


@pytest.fixture(scope="module")
def bright():
    return catalog(BRIGHT, 60_000)


@pytest.mark.parametrize(
    ("draws", "noise_stamps", "psf"),
    [
        (12, False, GALAXIES.psf),
        (12, True, GALAXIES.psf),
        pytest.param(300, True, GALAXIES.psf, marks=pytest.mark.slow),
        pytest.param(300, False, mocks.Moffat(g2=0.12), marks=pytest.mark.slow),
    ],
)
def test_faint_galaxies_bias_pdf_and_not_score(rng, draws, noise_stamps, psf):
    """+g and −g share their noise, and the error is the scatter of the draws."""
    clean = replace(GALAXIES.at_snr(6, 8), psf=psf, rotations=8, noise=0.0)
    signs = [clean.draw(8192, g1=g, seed=1).stamps for g in (0.02, -0.02)]

    def observe():
        noise, blanks = (mocks.add_noise(0 * signs[0], 1, seed=rng) for _ in range(2))
        options = {"noise": blanks if noise_stamps else None, "extended": True}
        return [measure(stamps + noise, clean.psf_image(), **options) for stamps in signs]

    weights, m = learn_weights(observe()[0]), []
    for _ in range(draws):
        both = observe()
        with pytest.warns(PdfsymWarning, match="so faint"):
            pdf = [shear(each, method="pdf").g1 for each in both]
        score = [shear(each, method="score", weights=weights).g1 for each in both]
        m.append([(plus - minus) / 0.04 - 1 for plus, minus in (pdf, score)])
    (pdf, score), (pdf_error, error) = np.mean(m, axis=0), np.std(m, axis=0, ddof=1) / draws**0.5
    assert abs(score) < 3e-3 + 3 * error < 0.04
    if not noise_stamps:
        assert pdf < -3 * pdf_error


def test_the_error_is_below_that_of_pdf(bright):
    found, pdf = shear(bright, method="score"), shear(bright, method="pdf")
    assert_recovered(found, G)
    assert found.g1_err + found.g2_err < 0.95 * (pdf.g1_err + pdf.g2_err)
    assert found.plot().axes


@pytest.mark.parametrize("size", [60, 300, 2000])
def test_errors_cover_with_weights_learnt_from_the_same_rows(size):
    draws = min(400, 160_000 // size)
    whole = catalog(GALAXIES.at_snr(8, 200), size * draws, seed=size)
    fits = [shear(whole[i * size : (i + 1) * size], method="score") for i in range(draws)]
    pulls = np.array([((f.g1 - G.real) / f.g1_err, (f.g2 - G.imag) / f.g2_err) for f in fits])
    assert np.mean(np.abs(pulls) < 1) == pytest.approx(0.683, abs=3 * 0.465 / pulls.size**0.5)
    assert abs(pulls.mean()) < 3 / pulls.size**0.5


@pytest.mark.parametrize("g", [G, 0.1 + 0.05j, -0.2j])
@pytest.mark.filterwarnings("ignore:a shear of 0.2")
def test_noise_free_galaxies_and_large_shears(g):
    found = shear(catalog(EXACT, 4000, g), method="score")
    assert abs((value(found) / g).real - 1) < 1e-3 + abs(g) ** 2


def test_depths_psfs_units_stars_and_flagged_rows_mix():
    wide = mocks.PointGalaxies({"random_walk": 0.8, "star": 0.2}, mocks.Gaussian(2, g2=-0.05))
    deep = replace(BRIGHT, noise=1e-9, flux=1e-6)
    parts = [catalog(mock, 15_000, seed=i) for i, mock in enumerate((wide.at_snr(8, 40), deep))]
    parts.append(measure(np.full((5, 32, 32), np.nan), BRIGHT.psf_image(), extended=True))
    found = shear(vstack(parts), method="score")
    assert_recovered(found, G)
    assert found.g1_err < min(shear(part, method="score").g1_err for part in parts[:2])
    assert found.n_excluded == 5
    assert value(shear(parts, method="score")) == pytest.approx(value(found))


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv"])
def test_saved_weights_serve_another_catalogue(bright, tmp_path, suffix):
    weights, other = learn_weights(bright[:3000]), bright[-5000:]
    pdfsym.save_result(weights, tmp_path / f"w.{suffix}")
    found = shear(other, method="score", weights=pdfsym.load_result(tmp_path / f"w.{suffix}"))
    assert found == shear(other, method="score", weights=weights)
    shapes = score_shapes(other, weights)
    assert shapes["e1"].sum() / shapes["R"].sum() == pytest.approx(found.g1, abs=1e-4)


def test_weights_for_one_shear_are_refused_for_a_field(bright, tmp_path):
    pdfsym.save_result(shear(bright[:500], method="score").weights, tmp_path / "w.fits")
    with pytest.raises(ValueError, match="learn_weights"):
        score_shapes(bright, pdfsym.load_result(tmp_path / "w.fits"))


def test_shapes_are_linear_in_shear_even_for_a_peaked_pdf():
    rings = replace(EXACT, kinds={"ring": 0.5, "random_walk": 0.5})
    weights = learn_weights(catalog(replace(rings, rotations=1), 40_000, 0))
    shapes = score_shapes(catalog(rings, 40_000, 0.03, seed=1), weights)
    assert shapes["e1"].sum() / shapes["R"].sum() == pytest.approx(0.03, rel=3e-3)


def test_what_is_not_handled_is_refused(bright, rng):
    block, psf = replace(BRIGHT, noise=0.0).draw(500, seed=0), BRIGHT.psf_image()
    coloured = gaussian_filter(rng.normal(size=(2, 500, 32, 32)), (0, 0, 0.5, 0.5), mode="wrap")
    stars = replace(BRIGHT, kinds="star")
    for message, table in {
        "extended=True": measure(block.stamps, psf, extended=False),
        "larger beta": measure(block.stamps, psf, beta=1.1 * bright["beta0"][0], extended=True),
        "white noise": measure(block.stamps + coloured[0], psf, coloured[1], extended=True),
        "does not respond": catalog(stars, 3000),
    }.items():
        with pytest.raises(ValueError, match=message):
            shear(table, method="score")
    with pytest.raises(ValueError, match="weights are for"):
        shear(bright, method="pdf", weights=learn_weights(bright[:100]))
    with pytest.raises(ValueError, match="noise_variance"):
        measure(block.stamps, psf, extended=True, noise_variance=-1)


def test_the_sky_statistics_take_it(rng):
    points, lenses = cap(rng, 20_000, 0, 60, 0.5), cap(rng, 6, 0, 60, 0.4)
    g = about_lenses(points, lenses, lambda _, r: 0.08 * np.exp(-((r / 10) ** 2)) * r / (r + 2))
    table = catalog(BRIGHT, len(g), g, jacobian=np.eye(2))
    table["ra"], table["dec"] = points["ra"], points["dec"]
    units = {"ra_units": "deg", "dec_units": "deg"}
    truth = treecorr.Catalog(ra=table["ra"], dec=table["dec"], g1=g.real, g2=g.imag, **units)
    bins = {"min_sep": 2, "max_sep": 8, "nbins": 1, "sep_units": "arcmin", "bin_slop": 0.02}
    gg, ng = treecorr.GGCorrelation(**bins), treecorr.NGCorrelation(**bins)
    gg.process(truth, num_threads=1)
    ng.process(treecorr.Catalog(ra=lenses["ra"], dec=lenses["dec"], **units), truth, num_threads=1)

    options = {"method": "score", "weights": learn_weights(table)}
    xi = pdfsym.correlation(table, edges=[2, 8], patches=20, **options)
    assert abs(xi.xip - gg.xip) < 3 * xi.xip_err < gg.xip
    gt = pdfsym.tangential_shear(lenses, table, edges=[2, 8], **options)
    assert abs(gt.gt - ng.xi) < 3.5 * gt.gt_err < ng.xi / 3
    groups = pdfsym.shear_by(table, "g1_true", 4, **options)
    assert (np.abs(groups.g1 - groups.group) < 3.5 * groups.g1_err).all()
    assert pdfsym.shear_map(table, cell=10, **options).n.sum() == len(table)
    bias = pdfsym.shear_bias(table, **options)
    assert abs(bias.m1) < 3.5 * bias.m1_err < 0.5


def test_the_commands(run):
    for name, g in (("a", 0.03), ("b", -0.03)):
        assert run(f"simulate -n 2e3 --snr 20 99 --g1={g} --seed 0 -o {name}.fits")[0] == 0
    assert run("measure a.fits --extended --noise-variance 1 -o c.fits")[0] == 0
    assert run("shapes c.fits -o shapes.fits --save-weights w.ecsv")[0] == 0
    found = json.loads(run("shear c.fits --method score --weights w.ecsv --json")[1])
    shapes = pdfsym.read_catalog("shapes.fits")
    assert shapes["e1"].sum() / shapes["R"].sum() == pytest.approx(
        found["g1"], abs=found["g1_err"] / 10
    )
    assert abs(found["g1"] - 0.03) < 3.5 * found["g1_err"]
    for seed, g in enumerate((0.04, -0.04)):
        run(
            f"simulate -n 2e3 --snr 20 99 --g1={g} --seed {seed} --catalog --extended "
            f"-o m{seed}.fits"
        )
    bias = json.loads(run("bias 'm?.fits' --method score --json --plot bias.png")[1])
    assert abs(bias["m1"]) < 3.5 * bias["m1_err"]
