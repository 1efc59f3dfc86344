"""Statistics of sheared copies, on galaxies whose measured size depends on their shape."""

import numpy as np
import pytest
from astropy.cosmology import Planck18
from astropy.table import Table, vstack

import pdfsym
from pdfsym import PdfsymWarning

SHEARS = {"noshear": 0, "1p": 1, "1m": -1, "2p": 1j, "2m": -1j}
SMALL = "ignore:.* small, so the response"


def copies(n, g, seed=0, pull=1.5, step=0.02, side=1.0):
    """Each galaxy has e = R (e0 + g). Its `size` falls as shear stretches it further.

    So a cut on size keeps galaxies that lie across the shear, which Σe / ΣR does not know.
    """
    rng = np.random.default_rng(seed)
    ra, dec, z = rng.uniform(0, side, n), rng.uniform(0, side, n), rng.uniform(0.2, 1.4, n)
    e0, R, size = (
        rng.normal(0, 0.25, (n, 2)) @ [1, 1j],
        rng.uniform(0.5, 1.5, n),
        rng.normal(size=n),
    )
    g = g(ra, dec, z) if callable(g) else np.full(n, complex(g))
    tables = []
    for name, unit in SHEARS.items():
        e = R * (e0 + g + step * unit)
        own = {"ra": ra, "dec": dec, "z": z, "e1": e.real, "e2": e.imag, "R": R * (unit == 0)}
        own["size"] = size - 4 * pull * (e0.conj() * (g + step * unit)).real
        own |= {"g1_true": g.real, "g2_true": g.imag, "shear_step": np.full(n, step)}
        tables.append(Table(own | {"shear_type": np.full(n, name)}))
    return vstack(tables)


def naive(catalog):
    rows = catalog[catalog["shear_type"] == "noshear"]
    rows.remove_columns(["shear_type", "shear_step"])
    return rows


ALL = copies(60_000, 0.05 - 0.03j)
CUT = ALL[ALL["size"] > 0]
WEAK = copies(60_000, 0.01 - 0.005j)
WEAK = WEAK[WEAK["size"] > 0]
# A cut at the median loses 4 × 1.5 × 0.25² × √(2/π) of the response.
SCALE = 1 - 6 * 0.25**2 * np.sqrt(2 / np.pi)


def test_a_cut_a_weight_and_groups_are_unbiased():
    assert pdfsym.shear(naive(CUT)).g1 == pytest.approx(0.05 * SCALE, abs=0.005)
    weighted = Table({**ALL.columns, "w": 1 / (1 + np.exp(-3 * ALL["size"]))})
    by_size = pdfsym.shear_by(ALL, "size", [-9, -0.5, 0.5, 9])
    labelled = Table({**ALL.columns, "kind": np.where(ALL["size"] > 0, "large", "small")})
    fits = pdfsym.shear(CUT), pdfsym.shear(weighted, weight_column="w")
    for found in (*fits, by_size, pdfsym.shear_by(labelled, "kind")):
        assert np.all(abs(found.g1 - 0.05) < 3 * found.g1_err)
        assert np.all(abs(found.g2 + 0.03) < 3 * found.g2_err)
        assert np.all(found.g1_err < 0.004)
    assert (fits[0].n_used, fits[0].n_excluded) == (len(naive(CUT)), 0)


def test_a_weak_shear_is_metadetections_ratio():
    mean = {name: WEAK[WEAK["shear_type"] == name] for name in SHEARS}
    R = (
        mean["1p"]["e1"].sum()
        - mean["1m"]["e1"].sum()
        + mean["2p"]["e2"].sum()
        - mean["2m"]["e2"].sum()
    )
    assert pdfsym.shear(WEAK).g2 == pytest.approx(mean["noshear"]["e2"].sum() / (R / 0.08))


@pytest.mark.filterwarnings(SMALL)
def test_the_errors_hold_the_noise_of_the_response():
    """With a small step and a strong shear, that noise is much of the error."""
    pulls, without = [], []
    for seed in range(150):
        rows = copies(1500, 0.08, seed, pull=0.5, step=0.001)
        found = pdfsym.shear(rows := rows[rows["size"] > 0])
        truth = 0.08 * (1 - 2 * 0.25**2 * np.sqrt(2 / np.pi))
        plain = pdfsym.shear(naive(rows))
        pulls.append((found.g1 - 0.08) / found.g1_err)
        without.append((found.g1 - 0.08) / (plain.g1_err * found.g1 / plain.g1))
        assert abs(plain.g1 - truth) < 5 * plain.g1_err
    assert 0.85 < np.std(pulls) < 1.15
    assert np.std(without) > 1.25


@pytest.mark.parametrize("suffix", ["fits", "csv", "parquet"])
def test_files_parts_and_data_frames_give_one_answer(suffix, tmp_path):
    rows = CUT[CUT["ra"] < 0.1]
    expected = pdfsym.shear(rows)
    names = [tmp_path / f"{name}.{suffix}" for name in SHEARS]
    for name in names:  # a file for each copy
        pdfsym.write_catalog(rows[rows["shear_type"] == name.stem], name)
    narrow = [pdfsym.read_catalog(name, columns=["e1", "e2", "R", "ra", "dec"]) for name in names]
    for given in (names, narrow, rows.to_pandas(), [rows[::2], rows[1::2]], rows.as_array()):
        found = pdfsym.shear(given)
        assert (found.g1, found.g1_err) == pytest.approx((expected.g1, expected.g1_err))


def test_dask_gives_the_same_shear_and_correlation(client, tmp_path):
    rows = CUT[CUT["ra"] < 0.2]
    names = [tmp_path / f"{name}.fits" for name in SHEARS]
    for name in names:
        pdfsym.write_catalog(rows[rows["shear_type"] == name.stem], name)
    assert pdfsym.shear(names, client=client).g1 == pytest.approx(pdfsym.shear(rows).g1)
    ours, theirs = (
        pdfsym.correlation(given, edges=[1, 3], patches=4, client=where)
        for given, where in ((rows, None), (names, client))
    )
    np.testing.assert_allclose([ours.xip, ours.xip_err], [theirs.xip, theirs.xip_err], rtol=1e-6)


def test_maps_biases_and_lenses_take_the_response_too():
    ratio = pdfsym.shear(WEAK).g1 / pdfsym.shear(naive(WEAK)).g1
    assert ratio == pytest.approx(1 / SCALE, rel=0.03)
    lenses = {"ra": [0.2, 0.9], "dec": [0.5, 0.1], "z": [0.1, 0.1]}
    for name, statistic in {
        "g1": lambda rows: pdfsym.shear_map(rows, cell=30),
        "gt": lambda rows: pdfsym.tangential_shear(lenses, rows, edges=[1, 10, 20]),
        "xip": lambda rows: pdfsym.correlation(rows, naive(ALL[ALL["ra"] < 0.1]), edges=[1, 2]),
    }.items():
        found, plain = (getattr(statistic(rows), name) for rows in (WEAK, naive(WEAK)))
        np.testing.assert_allclose(found, ratio * plain, rtol=1e-6)
    both = vstack([copies(30_000, g, seed) for seed, g in enumerate((0.06, -0.06))])
    bias = pdfsym.shear_bias(both[both["size"] > 0])
    assert abs(bias.m1) < 3 * bias.m1_err < 0.15


def test_the_response_for_surface_density_is_that_of_the_sources_behind():
    rows, lenses = (
        ALL[(ALL["size"] > 0) | (ALL["z"] < 0.8)],
        {"ra": [0.5], "dec": [0.5], "z": [0.7]},
    )
    found, plain = (
        pdfsym.tangential_shear(lenses, own, edges=[1, 8], cosmology=Planck18).gt
        for own in (rows, naive(rows))
    )
    assert found / plain == pytest.approx(1 / SCALE, rel=0.05)


def test_bins_from_a_column_reach_sacc_with_their_own_responses(tmp_path):
    import sacc

    rows = copies(50_000, lambda ra, dec, z: 0.08 * z + 0j, side=0.5)
    # The far bin is cut on size, and the rest of its rows are in no bin.
    rows["tomo"] = np.select([rows["z"] < 0.8, rows["size"] > 0], [1, 3], -1)
    xi = pdfsym.correlation(rows, edges=[1, 3], bin_column="tomo", patches=12)
    assert (xi.z_bin.tolist(), xi.other_z_bin.tolist(), xi.bin_labels) == (
        [1, 1, 3],
        [1, 3, 3],
        (1, 3),
    )
    true = 0.08**2 * np.array([0.5 * 0.5, 0.5 * 1.1, 1.1 * 1.1])
    assert np.all(abs(xi.xip - true) < 3 * xi.xip_err)
    assert np.all(xi.xip_err < 0.15 * true)
    pdfsym.write_sacc(xi, tmp_path / "xi.sacc")
    tracers = sacc.Sacc.load_fits(str(tmp_path / "xi.sacc")).tracers
    means = {name: np.average(own.z, weights=own.nz) for name, own in tracers.items()}
    assert means == pytest.approx({"source_1": 0.5, "source_3": 1.1}, abs=0.01)
    pdfsym.save_result(xi, tmp_path / "xi.fits")
    assert pdfsym.load_result(tmp_path / "xi.fits") == xi

    rows["tomo"] = np.ma.array(np.where(rows["tomo"] == 1, "low", "z_high"), mask=rows["tomo"] < 0)
    named = pdfsym.correlation(rows, edges=[1, 3], bin_column="tomo", patches=12)
    assert named.bin_labels == ("low", "z_high")
    np.testing.assert_allclose(named.xip, xi.xip, rtol=1e-4)


@pytest.mark.filterwarnings(SMALL)
def test_a_jackknife_takes_the_response_anew_without_each_patch():
    rows = copies(4000, 0.08, step=0.002, side=0.2)
    rows = rows[rows["size"] > 0]
    rows["patch"] = (rows["ra"] > 0.1) + 2 * (rows["dec"] > 0.1)
    rows["ra"] += rows["patch"]  # no pair then spans two patches
    whole = pdfsym.correlation(rows, edges=[1, 3], patches="patch")
    left = [pdfsym.correlation(rows[rows["patch"] != i], edges=[1, 3]).xip[0] for i in range(4)]
    np.testing.assert_allclose(whole.jackknife[:, 0], left, rtol=1e-4)
    # Without patches, the response's noise ties the bins together.
    cov = pdfsym.correlation(rows, edges=[1, 2, 3]).cov
    assert cov[0, 1] > 0.5 * np.sqrt(cov[0, 0] * cov[1, 1])


SOME = CUT[CUT["ra"] < 0.1]
KIND = np.asarray(SOME["shear_type"])


def changed(**columns):
    return Table({name: x for name, x in {**SOME.columns, **columns}.items() if x is not None})


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (SOME[KIND == "noshear"], "no rows whose shear_type is 1p 1m 2p 2m"),
        (SOME[KIND != "2m"], "no rows whose shear_type is 2m"),
        (SOME[KIND != "noshear"], "no usable rows whose shear_type is noshear"),
        (
            SOME[(KIND != "noshear") | (SOME["size"] > 0.1)],
            "in the rows whose shear_type is noshear",
        ),
        (SOME[(KIND != "1p") | (SOME["dec"] > 0.05)], "but .* in 1p"),
        (changed(shear_type=None), "lacks the column shear_type"),
        (changed(shear_type=None, shear_step=None), "lacks the column shear_type"),
        (changed(shear_step=None), "lacks shear_step"),
        (changed(shear_step=np.zeros(len(SOME))), "must be above 0"),
        (changed(shear_type=np.where(KIND == "1p", "up", KIND)), "not 'up'"),
        (changed(e2=-SOME["e2"]), "respond unalike"),
        ([SOME, naive(SOME)], "cannot be mixed"),
    ],
)
def test_copies_that_were_not_treated_alike_are_refused(rows, cause):
    for statistic in (
        pdfsym.shear,
        lambda own: pdfsym.shear_by(own, "z", 1),
        lambda own: pdfsym.correlation(own, edges=[1, 2]),
    ):
        with pytest.raises(ValueError, match=cause):
            statistic(rows)


def test_weights_and_bins_that_used_the_copy_are_refused():
    rows = changed(w=1.0 + (KIND == "1m"), tomo=np.where(KIND == "noshear", 1, 0), half=SOME["z"])
    for more, cause in [
        ({"weight_column": "w"}, "in 1m"),
        ({"weight_column": "R"}, "has the unsheared R"),
        ({"bin_column": "tomo"}, "no rows whose shear_type is 1p"),
        ({"bin_column": "shear_type"}, "leaves no response"),
        ({"bin_column": "half"}, "whole numbers or names"),
        ({"bin_column": "tomo", "z_edges": [0, 1]}, "not both"),
        ({"bin_column": "other"}, "no column other"),
    ]:
        with pytest.raises(ValueError, match=cause):
            pdfsym.correlation(rows, edges=[1, 2], **more)


def test_flipping_renames_the_copies():
    found, flipped = pdfsym.shear(SOME), pdfsym.shear(pdfsym.flip_g2(SOME))
    assert (flipped.g1, flipped.g2) == pytest.approx((found.g1, -found.g2))


def test_a_small_sample_and_one_without_places_are_warned_of():
    with pytest.warns(PdfsymWarning, match="the sample is small, so the response"):
        pdfsym.shear(SOME[SOME["dec"] < 0.03])
    with pytest.warns(PdfsymWarning, match="cannot be paired"):
        assert pdfsym.shear(CUT["e1", "e2", "R", "shear_type", "shear_step"]).g1_err > 0.002
