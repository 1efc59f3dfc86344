"""Each survey's recipe, on a mock with its own columns, against the true shear and dsigma."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import sacc
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table, vstack
from dsigma import stacking
from dsigma.precompute import precompute
from dsigma.scripts.process_des_y3 import process_des_y3
from dsigma.scripts.process_hsc_y3 import process_hsc_y3

import pdfsym
from footprints import lines
from pdfsym import PdfsymWarning, read_catalog, tangential_shear

LENS, EDGES = Table({"ra": [30.0], "dec": [-30.0], "z": [0.1], "w_sys": [1.0]}), [1, 30]
STEPS = {"noshear": 0, "1p": 0.01, "1m": -0.01, "2p": 0.01j, "2m": -0.01j}
GAMMA, SIZE = 0.03, 40_000


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def galaxies(rng, n=SIZE):
    """Positions, a tangential shear about the lens, and shapes that cancel in fours on a ray."""
    rays, radii = fours(rng.uniform(0, 360, n // 4)), np.sqrt(rng.uniform(2**2, 29**2, n))
    at = SkyCoord(30, -30, unit="deg").directional_offset_by(rays * u.deg, radii * u.arcmin)
    points = Table({"ra": at.ra.deg, "dec": at.dec.deg})
    e = np.outer([0.2, 0.2j] @ rng.normal(size=(2, n // 4)), [1, 1j, -1, -1j]).ravel()
    return points, -GAMMA * lines(LENS, points)[1][0].conj(), e


def fours(values):
    return np.repeat(values, 4)


def gamma_of(catalog, **options):
    return tangential_shear(LENS, catalog, edges=EDGES, **options)


def by_dsigma(sources, **corrections):
    sources["z"] = 1.0
    summed = precompute(LENS.copy(), sources, EDGES * u.arcmin, weighting=0, nside=16)
    return stacking.tangential_shear(summed, **corrections)


def metacal(rng, n):
    """A response of 0.7, and a cut, weights and bins on an SNR that goes with the shape."""
    points, g, e = galaxies(rng, n)
    base, colour = fours(rng.uniform(7, 20, n // 4)), fours(rng.uniform(0, 4, n // 4))
    steps = {}
    for step, added in STEPS.items():
        shape = e + 0.7 * (g + added)
        snr = base * (1 - 1.5 * np.abs(shape) ** 2)
        bhat = np.floor(colour + np.abs(shape) ** 2).clip(0, 3).astype(int)
        steps[step] = {"e_1": shape.real, "e_2": shape.imag, "snr": snr, "bhat": bhat}
        steps[step] |= {"weight": snr.clip(1, 15), "select": snr > 10}
    R = {name: np.full(n, 0.7 * (name[1] == name[2])) for name in ("R11", "R12", "R21", "R22")}
    steps["noshear"] |= {**points, **R}
    return steps


def write_des_y3(steps):
    with (
        h5py.File("DESY3_metacal_v03-004.h5", "w") as shapes,
        h5py.File("DESY3_sompz_v0.50.h5", "w") as bins,
        h5py.File("DESY3_indexcat.h5", "w") as index,
    ):
        index["catalog/metacal"] = h5py.ExternalLink("DESY3_metacal_v03-004.h5", "catalog")
        index["catalog/sompz"] = h5py.ExternalLink("DESY3_sompz_v0.40.h5", "catalog/sompz")
        for step, columns in steps.items():
            group, end = ("unsheared", "") if step == "noshear" else (f"sheared_{step}", f"_{step}")
            index[f"index/select{end}"] = np.flatnonzero(columns["select"])
            bins[f"catalog/sompz/{group}/bhat"] = columns["bhat"]
            for name in columns.keys() - {"select", "bhat"}:
                shapes[f"catalog/{group}/{name}"] = columns[name]


def n_of_z_table():
    return Table({"Z_MID": [0.5, 1.0], **{f"BIN{i}": [1.0, 1.0] for i in range(1, 5)}})


def test_des_y3_from_its_three_files_is_dsigmas(rng, run):
    write_des_y3(metacal(rng, SIZE))
    hdus = [fits.PrimaryHDU(), *(fits.BinTableHDU(n_of_z_table()) for _ in range(6))]
    fits.HDUList(hdus).writeto("2pt_NG_final_2ptunblind_02_26_21_wnz_maglim_covupdate.fits")
    process_des_y3()
    theirs = Table.read("des_y3.hdf5", path="catalog")
    for survey, with_m in (("DES Y3+raw", False), ("des-y3", True), ("des-y3+m", True)):
        found = gamma_of(
            "DESY3_indexcat.h5", survey=survey, bin_column="z_bin", subtract_mean=False
        )
        corrections = {"matrix_shear_response_correction": True}
        corrections["scalar_shear_response_correction"] = with_m
        # dsigma turns the whole matrix R to each pair's line, where we take its trace.
        expected = [by_dsigma(theirs[theirs["z_bin"] == i], **corrections)[0] for i in range(4)]
        np.testing.assert_allclose(found.gt, expected, rtol=5e-3)
    assert (found.survey, "the published m" in found.calibration) == ("des-y3+m", True)

    line = "correlation DESY3_indexcat.h5 --edges 1 2 --bin-column z_bin"
    assert "give survey='des-y3' (--survey des-y3)" in run(line)[2]
    status, out, errors = run(f"{line} --survey des-y3")
    assert (status, errors) == (0, "")
    assert all(words in out for words in ("the selection response", "published m", "-0.0369"))

    with pytest.warns(PdfsymWarning, match="only in its index"):
        alone = gamma_of("DESY3_metacal_v03-004.h5", survey="des-y3")
    assert alone.gt == pytest.approx(gamma_of("DESY3_indexcat.h5", survey="des-y3").gt)
    Path("DESY3_sompz_v0.50.h5").rename("DESY3_sompz_v0.40.h5")
    with pytest.warns(PdfsymWarning, match="has corrected the bins"):
        read_catalog("DESY3_indexcat.h5", survey="des-y3")
    Path("DESY3_metacal_v03-004.h5").unlink()
    with pytest.raises(ValueError, match=r"needs DESY3_metacal_v03-004\.h5"):
        read_catalog("DESY3_indexcat.h5", survey="des-y3")


def test_des_y3s_selection_response_recovers_the_shear(rng):
    """The selection lowers the response by 17%, which these galaxies measure to about 1%."""
    steps = metacal(rng, 400_000)
    flat = dict(steps["noshear"])
    for step in list(STEPS)[1:]:
        flat |= {f"{name}_{step}": steps[step][name] for name in ("select", "weight", "bhat")}
    assert gamma_of(flat, survey="des-y3").gt[0] == pytest.approx(GAMMA, rel=0.03)
    unsheared = Table(steps["noshear"])
    with pytest.raises(ValueError, match="rows that DES cuts, but no sheared selections"):
        gamma_of(unsheared, survey="des-y3")
    with pytest.warns(PdfsymWarning, match="selection response of 1–2% is left out"):
        assert gamma_of(unsheared[unsheared["select"]], survey="des-y3").gt[0] < 0.9 * GAMMA


def metadetection(rng):
    """Stars and flagged rows have a false shape, and a weight goes with the shape."""
    points, g, e = galaxies(rng)
    kinds, z_bin = fours(rng.integers(8, size=SIZE // 4)), fours(rng.integers(2, size=SIZE // 4))
    parts = []
    for step, added in STEPS.items():
        shape = e + (0.5 + 0.2 * z_bin) * (g + added)
        w = np.exp(-2 * np.abs(shape) ** 2)
        shape = np.where(kinds < 3, -0.2 * g / GAMMA, shape) + 0.002
        columns = {"step": [step] * SIZE, "g1": shape.real, "g2": shape.imag, "w": w}
        parts.append(Table({**points, **columns, "kind": kinds, "z_bin": z_bin}))
    return vstack(parts)


def test_des_y6_from_its_groups(rng, run):
    rows = metadetection(rng)
    with h5py.File("y6.hdf5", "w") as file:
        for own in rows[rows["kind"] >= 3].group_by(["step", "z_bin"]).groups:
            group = file.create_group(f"{own['step'][0]}/tomo_bin_{own['z_bin'][0]}")
            group.update({name: own[name] for name in ("ra", "dec", "w")})
            group.update(gauss_g_1=own["g1"], gauss_g_2=own["g2"])
    found = gamma_of("y6.hdf5", survey="des-y6", bin_column="z_bin")
    raw = gamma_of("y6.hdf5", survey="des-y6+raw", bin_column="z_bin")
    np.testing.assert_allclose(raw.gt, GAMMA, rtol=0.01)
    np.testing.assert_allclose(raw.gt / found.gt, [1 - 0.0034, 1.00646], rtol=1e-5)
    frame = read_catalog("y6.hdf5", "des-y6").to_pandas()
    for survey in (None, "des-y6"):
        again = gamma_of(frame, survey=survey, bin_column="z_bin")
        np.testing.assert_allclose(again.gt, found.gt, rtol=1e-6)
    assert "--survey des-y6" in run("shear y6.hdf5")[2]


def test_rubins_table_with_its_cuts(rng, run):
    rows = metadetection(rng)
    table = rows["ra", "dec", "g1", "g2"]
    table.rename_columns(["g1", "g2"], ["gauss_g1", "gauss_g2"])
    table["metaStep"] = np.where(rows["step"] == "noshear", "ns", rows["step"])
    table["gauss_g1_g1_Cov"] = table["gauss_g2_g2_Cov"] = 0.06 / rows["w"] - 0.22**2
    table["gauss_T"], table["gauss_psfReconvolved_T"] = 0.6 * (rows["kind"] != 0), 0.8
    table["gauss_shape_flags"], table["is_primary"] = 4 * (rows["kind"] == 1), rows["kind"] != 2
    table.write("shear.parquet")
    found = gamma_of("shear.parquet", survey="rubin")
    assert found.gt[0] == pytest.approx(GAMMA, rel=0.01)
    assert found.n_excluded == np.sum(rows["kind"] < 3) / 5
    assert gamma_of(table.to_pandas(), survey="rubin") == found
    assert "--survey rubin" in run("shear shear.parquet")[2]


def hsc(rng):
    """Distortions in axes that point east, by the inverse of the published formula."""
    points, g, e = galaxies(rng)
    rms, m, w = (fours(rng.uniform(*x, SIZE // 4)) for x in ((0.36, 0.42), (-0.2, 0), (2, 6)))
    c = -0.1 * g + 0.002
    seen = (e + 2 * (1 - np.average(rms**2, weights=w)) * ((1 + m) * g + c)).conj()
    derived = {"weight": w, "rms_e": rms, "shear_bias_m": m}
    derived |= {"shear_bias_c1": c.real, "shear_bias_c2": -c.imag}
    columns = {"e1": seen.real, "e2": seen.imag} | {f"derived_{k}": x for k, x in derived.items()}
    table = Table({f"i_hsmshaperegauss_{name}": x for name, x in columns.items()})
    table["i_ra"], table["i_dec"] = points["ra"], points["dec"]
    return table


def test_hsc_recovers_the_shear_in_either_years_names(rng, run):
    table = hsc(rng)
    assert gamma_of(table, survey="hsc").gt[0] == pytest.approx(GAMMA, rel=3e-3)
    older = [
        name.replace("i_hsmshaperegauss", "ishape_hsm_regauss").replace("_weight", "_shape_weight")
        for name in table.colnames[:-2]
    ]
    Table(table, names=[*older, "ira", "idec"]).write("s16a.fits")
    assert gamma_of("s16a.fits", survey="HSC") == gamma_of(table, survey="hsc")
    assert "--survey hsc" in run("shear s16a.fits")[2]


def test_hsc_in_six_fields_with_its_selection_bias_is_dsigmas(rng):
    table = hsc(rng)
    table.remove_columns([f"i_hsmshaperegauss_derived_shear_bias_c{i}" for i in (1, 2)])
    table["i_hsmshaperegauss_resolution"] = fours(0.3 + rng.exponential(0.2, SIZE // 4))
    table["i_apertureflux_10_mag"] = fours(rng.uniform(20, 25.5, SIZE // 4))
    table["hsc_y3_zbin"] = fours(rng.integers(5, size=SIZE // 4))
    table["b_mode_mask"] = table["i_dec"] > -30.2
    fields = ["GAMA09H", "GAMA15H", "HECTOMAP", "VVDS", "WIDE12H", "XMM"]
    for name, rows in zip(fields, np.array_split(np.arange(SIZE), 6), strict=True):
        table[rows].write(f"{name}.fits")
        Path(f"{name}.fits.xz").symlink_to(f"{name}.fits")
    n_of_z_table().write("nz.fits")
    process_hsc_y3()
    theirs = Table.read("hsc_y3.hdf5", path="catalog")
    names = ("scalar_shear_response", "shear_responsivity", "selection_bias")
    corrections = {f"{name}_correction": True for name in names}
    expected = [by_dsigma(theirs[theirs["z_bin"] == i], **corrections)[0] for i in range(4)]
    found = gamma_of([f"{name}.fits" for name in fields], survey="hsc", bin_column="z_bin")
    np.testing.assert_allclose(found.gt, expected, rtol=3e-3)


def test_hscs_additive_selection_bias_goes_with_the_psf(rng):
    table = hsc(rng)[:400]
    table["i_hsmshaperegauss_resolution"] = np.where(np.arange(400) < 8, 0.305, 0.6)
    table["i_hsmshaperegauss_derived_weight"] = 1.0
    before = pdfsym.shear(table, survey="hsc")
    for name, moment in (("11", 1.1), ("22", 0.9), ("12", 0.05)):
        table[f"i_sdssshape_psf_shape{name}"] = moment
    after = pdfsym.shear(table, survey="hsc")
    leak = 2 * 0.0063 / (1 + 2 * 0.01919)  # 2% of the rows lie within 0.01 of the cut
    assert (after.g1 - before.g1, after.g2 - before.g2) == pytest.approx((-0.1 * leak, 0.05 * leak))


def kids(rng):
    """Each bin has its own c, and rows of weight 0 have no shape."""
    points, g, e = galaxies(rng)
    z_b, w = fours(rng.integers(1, 140, SIZE // 4)), fours(rng.integers(4, size=SIZE // 4))
    z_bin = np.searchsorted([10, 30, 50, 70, 90, 120], z_b) - 1
    seen = np.where(w > 0, e + g + (0.02 - 0.01j) * (z_bin - 1), 0.9)
    columns = {"ALPHA_J2000": points["ra"], "DELTA_J2000": points["dec"], "weight": w * 5.0}
    columns |= {"e1": seen.real, "e2": seen.imag, "Z_B": (z_b / 100).astype(np.float32)}
    return Table(columns), z_bin


def test_kids_has_its_weights_c_and_bin_edges(rng, run):
    table, z_bin = kids(rng)
    hdus = [fits.BinTableHDU(table, name="OBJECTS"), fits.BinTableHDU(LENS, name="FIELDS")]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("kids.cat")
    catalog = read_catalog("kids.cat", survey="kids+raw")
    assert catalog["z_bin"].tolist() == np.where(z_bin < 5, z_bin, -1).tolist()

    options = {"edges": [1, 3], "weight_column": "weight", "bin_column": "bin"}
    true = {**catalog["ra", "dec", "weight"], "bin": catalog["z_bin"]}
    e = table["e1"] + 1j * table["e2"]
    for i in range(5):
        e[z_bin == i] -= np.average(e[z_bin == i], weights=table["weight"][z_bin == i])
    expected = pdfsym.correlation({**true, "e1": e.real, "e2": e.imag}, **options).xip
    raw = "--survey kids+raw --subtract-mean"
    for bins in ("--bin-column z_bin", "--z-edges 0.1 0.3 0.5 0.7 0.9 1.2"):
        status, out, errors = run(f"correlation kids.cat {raw} --edges 1 3 --json {bins}")
        assert (status, errors, json.loads(out)["survey"]) == (0, "", "kids+raw")
        np.testing.assert_allclose(json.loads(out)["xip"], expected, atol=1e-8)

    # What a mean is to measure stays in it, and a map has it taken off.
    c = pdfsym.shear_by(catalog, "z_bin")
    np.testing.assert_allclose(c.g1, 0.02 * np.arange(-1, 4), atol=2e-3)
    cells = pdfsym.shear_map(catalog, cell=100, subtract_mean=True)
    assert pdfsym.shear_map(catalog.to_pandas(), cell=100, subtract_mean=True).g1 == cells.g1
    assert np.hypot(cells.g1, cells.g2) < 0.01 * cells.g1_err  # as its axes turn by 0.01
    binned = {"bin_column": "z_bin", "subtract_mean": True}
    plain, with_m = (gamma_of("kids.cat", survey=s, **binned) for s in ("kids+raw", "kids"))
    np.testing.assert_allclose(plain.gt, GAMMA, rtol=0.01)
    np.testing.assert_allclose(plain.gt / with_m.gt, [0.991, 0.989, 0.985, 1.002, 1.007], 1e-5)
    status, _, errors = run("shear kids.cat")
    assert (status, "--survey kids" in errors, run("shear kids.cat --survey none")[0]) == (
        1,
        True,
        0,
    )


def test_a_surveys_photometric_redshifts_are_not_silently_taken_as_exact(rng, run):
    kids(rng)[0][:2000].write("kids.fits")
    LENS.write("lens.csv")
    n_of_z_table()["Z_MID", "BIN1"].write("nz.csv")
    about = "tangential kids.fits --survey kids --lenses lens.csv --edges 1 3"
    for line, remedy in (
        ("--cosmology Planck18", "--source-z"),
        ("--sacc a --overwrite", "--n-of-z"),
    ):
        assert "taken as exact" in run(f"{about} {line}")[2]
        assert run(f"{about} {line} {remedy} nz.csv")[::2] == (0, "")


def test_redshifts_of_unknown_origin_are_not_either(rng):
    kids(rng)[0][:2000].write("kids.fits")
    frame = read_catalog("kids.fits", "kids").to_pandas()  # which drops what the recipe said of z
    with pytest.warns(PdfsymWarning, match="taken as exact.*source_z"):
        tangential_shear(LENS, frame, edges=[0.5, 2], cosmology="Planck18")
    with pytest.warns(PdfsymWarning, match="taken as exact.*source_n_of_z"):
        pdfsym.write_sacc(gamma_of(frame), "gt.sacc")


def test_text_files_have_their_truth_values_and_their_bad_cells_named(rng):
    table = hsc(rng)[:200]
    table["b_mode_mask"] = np.arange(200) >= 40
    table.write("hsc.csv")
    assert pdfsym.shear("hsc.csv", survey="hsc").n_excluded == 40
    table = kids(rng)[0][:200]
    table["ALPHA_J2000"] = [*table["ALPHA_J2000"][:199].astype(str), "#REF!"]
    with pytest.raises(ValueError, match="ra in row 200 is '#REF!'"):
        gamma_of(table, survey="kids")
    rows = {"gauss_g1": [0, 0], "gauss_g2": [0, 0], "metaStep": ["NS", "3p"]}
    with pytest.raises(ValueError, match=r"column metaStep must hold .* row 2 is '3p'"):
        pdfsym.shear(rows, survey="rubin")


def test_kids_legacy_is_dsigmas(rng):
    from dsigma.scripts.process_kids_legacy import process_kids_legacy

    table = kids(rng)[0]
    table.rename_columns(["ALPHA_J2000", "DELTA_J2000"], ["RAJ2000", "DECJ2000"])
    table["TOMOBIN"] = fours(rng.integers(1, 7, SIZE // 4))
    table.write("legacy.fits")
    Path("KiDS_Legacy_NS_unblind_final.fits.gz").symlink_to("legacy.fits")
    spectra = {"TOMOBIN": np.arange(1, 7), "z_spec": np.ones(6), "final_weight": np.ones(6)}
    Table(spectra).write("KiDZ_Legacy_unblind_final.fits")
    process_kids_legacy()
    theirs = Table.read("kids_legacy.hdf5", path="catalog")
    correction = {"scalar_shear_response_correction": True}
    expected = [by_dsigma(theirs[theirs["z_bin"] == i], **correction)[0] for i in range(6)]
    found = gamma_of("legacy.fits", survey="kids+m", bin_column="z_bin", subtract_mean=False)
    np.testing.assert_allclose(found.gt, expected, rtol=1e-3)


def test_a_recipe_is_applied_once_however_the_catalogue_travels(rng):
    table = hsc(rng)[:2000]
    table["i_hsmshaperegauss_e1"][:4] = -9999
    table.write("hsc.fits")
    first, catalog = pdfsym.shear("hsc.fits", survey="hsc"), read_catalog("hsc.fits", "hsc")
    pdfsym.write_catalog(catalog, "again.h5")
    pdfsym.save_result(first, "shear.fits")
    assert (first.n_excluded, pdfsym.load_result("shear.fits")) == (4, first)
    for again in (catalog, "again.h5", read_catalog("hsc.fits", "hsc", columns=["e1", "e2", "R"])):
        assert pdfsym.shear(again) == pdfsym.shear(again, survey="hsc") == first
    assert pdfsym.shear(catalog.to_pandas()).g1 == first.g1
    for given, survey, message in [
        (catalog, "kids", "has been read as survey='hsc'"),
        (table, "kids", "survey='kids' needs the column e1"),
        (table, "hsc+m", "needs the published m"),
        (table, "des", "survey must be one of des-y3, des-y6, rubin, hsc, kids"),
        (catalog["e1", "e2"], None, "has lost its response"),
    ]:
        with pytest.raises(ValueError, match=message):
            pdfsym.shear(given, survey=survey)


def wide_kids(rng, n=40_000):
    """Both fields, of 440 square degrees. Each has its own c in each bin, and there is no shear."""
    north, z_bin = rng.random(n) < 0.5, rng.integers(2, size=n)
    ra = np.where(north, 150, 0) + rng.uniform(0, 55, n)
    dec = np.where(north, 0, -31) + rng.uniform(-4, 4, n)
    e = (4e-4 * np.where(north, 1, -1) + 6e-4j) * (1 + z_bin)
    e += [1e-5, 1e-5j] @ rng.normal(size=(2, n))
    columns = {"RAJ2000": ra, "DECJ2000": dec, "e1": e.real, "e2": e.imag}
    return Table(columns | {"weight": np.full(n, 10.0), "TOMOBIN": 1 + 5 * z_bin})


def test_the_mean_shape_is_that_of_each_whole_field_and_bin(rng):
    table, options = wide_kids(rng), {"survey": "kids", "edges": [5, 20, 60]}
    tiles = [table[table["RAJ2000"] // 10 == i] for i in (*range(6), *range(15, 21))]
    for given, more in (
        (table, {}),
        (tiles, {"bin_column": "z_bin"}),
        (table, {"where": "ra < 8"}),
    ):
        found = pdfsym.correlation(given, **options, **more)
        assert np.abs(found.xip).max() < 1e-10
        assert "the mean shear is subtracted" in found.calibration
    cells = pdfsym.shear_map(table, survey="kids", nside=16)
    assert np.median(np.hypot(cells.g1, cells.g2)) < 3e-6


def test_a_cut_out_keeps_its_mean_shear(rng):
    table = wide_kids(rng)
    table = table[table["TOMOBIN"] == 6]
    is_cut_out = (table["RAJ2000"] < 10) & (table["DECJ2000"] < -15)
    table["e1"][is_cut_out], table["e2"][is_cut_out] = 1.045 * 0.02, 0
    found = pdfsym.correlation(table[is_cut_out], survey="kids", edges=[5, 60])
    assert (found.xip[0], "subtracted" in found.calibration) == (pytest.approx(4e-4, 1e-3), False)
    cells = pdfsym.shear_map(table[is_cut_out | (table["DECJ2000"] > -15)], survey="kids", nside=64)
    np.testing.assert_allclose(cells.g1[cells.dec < -15], 0.02, rtol=1e-3)
    np.testing.assert_allclose(cells.g1[cells.dec > -15], 0, atol=6e-5)


def test_m_is_applied_once_and_recorded(rng):
    table = wide_kids(rng, 2000)
    table["e1"], table["e2"] = 0.03 * np.where(table["TOMOBIN"] == 6, 1.045, 0.977), 0.0
    table.write("kids.fits")
    raw = read_catalog("kids.fits", "kids+raw")
    as_released = raw.copy()  # as 0.3.0 saved it
    as_released.meta["survey"] = "kids"
    calibrated = read_catalog("kids.fits", "kids")
    for given, survey in (
        ("kids.fits", "kids"),
        (calibrated, None),
        (as_released, None),
        (raw, "kids"),
    ):
        assert pdfsym.shear_by(given, "z_bin", survey=survey).g1 == pytest.approx([0.03, 0.03])
    for given, survey in ((raw, None), (calibrated, "kids+raw")):
        found = pdfsym.shear_by(given, "z_bin", survey=survey)
        assert found.g1 == pytest.approx([0.03 * 0.977, 0.03 * 1.045])

    for given, is_applied in ((calibrated, True), (raw, False)):
        pdfsym.save_result(pdfsym.correlation(given, edges=[5, 60]), "xi.fits", overwrite=True)
        pdfsym.write_sacc(pdfsym.load_result("xi.fits"), "xi.sacc", overwrite=True)
        about = sacc.Sacc.load_fits("xi.sacc").metadata
        assert (about["m_applied"], "0.03 0.045" in about["calibration"]) == (is_applied, True)
    del table["TOMOBIN"]
    with pytest.raises(ValueError, match=r"does not have those.*kids\+raw"):
        pdfsym.shear(table, survey="kids")


def of_the_package(rng):
    """The result of metadetect, with the columns and shapes that version 0.12 gives it."""
    rows = metadetection(rng)
    table = Table({"wmom_g": np.transpose([rows["g1"] - 0.002, rows["g2"]]), **rows["ra", "dec"]})
    table["wmom_g_cov"] = np.ones((len(rows), 2, 2))
    table["wmom_flags"], table["wmom_s2n"] = 1 * (rows["kind"] == 0), 30.0 * (rows["kind"] != 1)
    table["wmom_T_ratio"] = np.where(rows["kind"] == 2, 1.1, 1.5)
    return {step: table[rows["step"] == step].as_array() for step in STEPS}


def test_what_metadetect_returns_needs_no_option(rng):
    copies = of_the_package(rng)
    found = gamma_of(copies)
    assert found.gt[0] == pytest.approx(GAMMA, rel=0.01)
    whole = vstack([Table({**Table(x), "shear_type": [k] * SIZE}) for k, x in copies.items()])
    whole.write("whole.fits")
    hdus = (fits.BinTableHDU(rows, name=step) for step, rows in copies.items())
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("five.fits")
    with h5py.File("five.h5", "w") as file:
        file.update(copies)
    for given in (whole, "whole.fits", "five.fits", "five.h5"):
        assert gamma_of(given) == found
    with pytest.raises(ValueError, match="needs the column mdet_step"):
        gamma_of(copies["noshear"], survey="metadetect")


def leaking(rng, survey, n=6000):
    """Half of the PSF's shape is in the galaxies' own, in a survey's columns and signs."""
    ra, dec = rng.uniform(0, 0.4, (2, n))
    psf, e = (scale * ([1, 1j] @ rng.normal(size=(2, n))) for scale in (0.05, 0.2))
    T, e, ones = rng.normal(0.6, 0.05, n), e + 0.5 * psf, np.ones(n)
    chi = 2 * psf / (1 + abs(psf) ** 2)
    xx, yy, xy = T * (1 + chi.real) / 2, T * (1 - chi.real) / 2, T * chi.imag / 2
    if survey == "kids":
        columns = {"e1": e.real, "e2": e.imag, "weight": ones, "Z_B": ones / 2}
        columns |= {"PSF_e1": psf.real, "PSF_e2": psf.imag, "PSF_Q11": xx, "PSF_Q22": yy}
    elif survey == "hsc":
        own = {"e1": 2 * e.real, "e2": -2 * e.imag, "derived_weight": ones}
        own |= {"derived_rms_e": 0 * ones, "derived_shear_bias_m": 0 * ones}
        columns = {f"i_hsmshaperegauss_{name}": x for name, x in own.items()}
        moments = {"11": xx, "22": yy, "12": -xy}
        columns |= {f"i_sdssshape_psf_shape{name}": x for name, x in moments.items()}
    else:
        ra, dec, psf, T = (np.tile(x, 5) for x in (ra, dec, psf, T))
        e, steps = np.add.outer(list(STEPS.values()), e).ravel(), np.repeat(list(STEPS), n)
        names = {
            "rubin": "metaStep gauss_g1 gauss_g2 psfOriginal_g1 psfOriginal_g2 psfOriginal_T",
            "des-y6": "mdet_step gauss_g_1 gauss_g_2 psfrec_g_1 psfrec_g_2 psfrec_T",
        }[survey]
        values = steps, e.real, e.imag, psf.real, psf.imag, T
        columns = dict(zip(names.split(), values, strict=True))
    return Table({"ra": ra, "dec": dec, **columns})


@pytest.mark.parametrize("survey", ["kids", "hsc", "rubin", "des-y6"])
def test_the_report_finds_each_surveys_psf(rng, survey):
    leaking(rng, survey).write("survey.parquet")
    catalog = read_catalog("survey.parquet", survey)
    for name in ("e1", "e2"):
        psf = catalog[f"PSF_{name}" if survey == "kids" else f"psf_{name}"]
        assert np.polyfit(psf, catalog[name] / catalog["R"], 1)[0] == pytest.approx(0.5, abs=0.16)
    assert np.mean(catalog["psf_T"]) == pytest.approx(0.6, abs=0.003)
    lines = str(pdfsym.report("survey.parquet", survey=survey)).splitlines()
    shape, size = (line for line in lines if line.startswith("Shear against the PSF"))
    assert ("FAIL" in shape.upper(), "not run" in size) == (True, False)


def test_the_report_finds_the_psf_in_des_y3s_files(rng):
    steps = metacal(rng, 8000)
    steps["noshear"] |= dict(zip(("psf_e1", "psf_e2", "psf_T"), rng.random((3, 8000)), strict=True))
    write_des_y3(steps)
    lines = str(pdfsym.report("DESY3_indexcat.h5", survey="des-y3")).splitlines()
    about_psf = [line for line in lines if line.startswith("Shear against the PSF")]
    assert [("not run" in line) for line in about_psf] == [False, False]
