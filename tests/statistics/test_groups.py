import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from astropy_healpix import HEALPix

from pdfsym import load_result, save_result, shear, shear_bias, shear_by, shear_map
from samples import about_lenses, cap, constant, lensed, observed

both_methods = pytest.mark.parametrize("method", ["pdf", "mean"])


@both_methods
def test_each_group_equals_its_own_fit(rng, method):
    catalog = constant(rng, 6000)
    catalog["band"], catalog["z"] = rng.choice([b"g", b"r", b"$i"], 6000), rng.random(6000)
    by_band = shear_by(catalog, "band", method=method)
    assert list(by_band.group) == ["$i", "g", "r"]
    assert by_band.g2[1] == pytest.approx(shear(catalog[catalog["band"] == "g"], method=method).g2)
    by_z = shear_by(catalog, "z", [0.2, 0.6, 1, 2], method=method)
    alone = shear(catalog[catalog["z"] >= 0.6], method=method)
    assert (by_z.g1[1], by_z.g1_err[1]) == pytest.approx((alone.g1, alone.g1_err))
    assert (by_z.notes[2], by_z.n_excluded) == ("no galaxies", np.sum(catalog["z"] < 0.2))
    assert list(shear_by(catalog, "z", 3, method=method).n) == [2000] * 3
    by_band.plot().canvas.draw()


def test_sparse_groups_take_the_normalised_mean(rng):
    catalog = constant(rng, 1051)
    catalog["tile"], catalog["flux"] = np.repeat([0, 1, 2], [1000, 50, 1]), rng.uniform(1, 2, 1051)
    found = shear_by(catalog, "tile")
    assert list(found.methods) == ["pdf", "mean", "mean"]
    assert found.g1[1] == pytest.approx(shear(catalog[1000:1050], method="mean", normalize=True).g1)
    assert "one galaxy" in found.notes[2]


@pytest.mark.parametrize("dec", [0, 60, 89.9])
@pytest.mark.parametrize("cells", [{"cell": 0.1 * u.deg}, {"nside": 512}])
def test_maps_follow_the_true_shear(rng, dec, cells):
    lens = cap(rng, 1, 0, dec - 3, 0.01)

    def truth(points):
        return about_lenses(points, lens, lambda *_: 0.1)

    points = cap(rng, 25_000, 0, dec, 0.5)
    found = shear_map(observed(rng, points, truth(points), sigma=0.1), method="pdf", **cells)
    full, g = found.n > 100, truth(Table({"ra": found.ra, "dec": found.dec}))
    pulls = np.array([(found.g1 - g.real) / found.g1_err, (found.g2 - g.imag) / found.g2_err])
    assert 0.8 < np.sqrt(np.mean(pulls[:, full] ** 2)) < 1.25
    assert (found.n.sum(), set(found.methods)) == (25_000, {"pdf", "mean"})
    if "nside" in cells:
        assert list(HEALPix(512).lonlat_to_healpix(found.ra * u.deg, found.dec * u.deg)) == list(
            found.pixel
        )
    else:
        corners = np.s_[:: found.shape[0] - 1, :: found.shape[1] - 1]  # outside the round field
        assert found.n.reshape(found.shape)[corners].tolist() == [[0, 0], [0, 0]]
        assert set(found.notes[found.n == 0]) == {"no galaxies"}
        assert np.isnan(found.g1[found.n == 0]).all()
    assert found.plot().axes


def test_maps_refuse_what_does_not_fit(rng):
    catalog = observed(rng, cap(rng, 500, 0, 0, 80), np.zeros(500))
    for cells, message in (
        ({}, "either cell"),
        ({"cell": 60}, "use nside"),
        ({"nside": 3}, "power of 2"),
    ):
        with pytest.raises(ValueError, match=message):
            shear_map(catalog, **cells)
    with pytest.raises(ValueError, match="limit"):
        shear_map(catalog[np.abs(catalog["ra"] - 20) + np.abs(catalog["dec"]) < 20], cell=0.01)


def biased(rng, n, m=0.2, c=0.01):
    true = rng.uniform(-0.05, 0.05, n) + 1j * rng.choice([-0.03, 0, 0.03], n)
    catalog = lensed(rng, true + m * true.real + 1j * c)
    catalog["g1_true"], catalog["g2_true"] = true.real, true.imag
    return catalog


@both_methods
def test_bias_fits_recover_m_and_c_with_honest_errors(rng, method):
    fits = [shear_bias(biased(rng, 4000), method=method, groups=4) for _ in range(60)]
    for name, truth in (("m1", 0.2), ("m2", 0), ("c1", 0), ("c2", 0.01)):
        pulls = [(getattr(fit, name) - truth) / getattr(fit, f"{name}_err") for fit in fits]
        assert abs(np.mean(pulls)) < 0.45
        assert 0.7 < np.std(pulls) < 1.3


def test_a_bias_fit_needs_more_than_one_shear(rng):
    catalog = constant(rng, 1000)
    catalog["g1_true"], catalog["g2_true"] = 0.02, -0.01
    with pytest.raises(ValueError, match="two or more values"):
        shear_bias(catalog)


@pytest.mark.parametrize("suffix", ["fits", "csv"])
def test_results_save_and_load(rng, tmp_path, suffix):
    catalog = biased(rng, 2000)
    catalog.add_columns(list(cap(rng, 2000, 0, 0, 1).itercols()))
    for result in (
        shear(catalog),
        shear_bias(catalog),
        shear_by(catalog, "g2_true"),
        shear_map(catalog, cell=20),
    ):
        save_result(result, tmp_path / f"r.{suffix}", overwrite=True)
        assert load_result(tmp_path / f"r.{suffix}") == result
        assert type(result).__name__ in repr(result)
        assert result.plot().axes
