"""What a likelihood needs: one covariance over several results, windows, and n(z)."""

import healpy
import numpy as np
import pyccl
import pytest
import sacc
import treecorr
from astropy.table import Table

import pdfsym
from footprints import binned, lines
from pdfsym import PdfsymWarning, correlation, joint_covariance, tangential_shear
from samples import cap, gaussian_field

EDGES = [1, 3, 9]


@pytest.fixture(scope="module")
def sky():
    rng = np.random.default_rng(0)
    sources, lenses = cap(rng, 5000, 10, 0, 0.7), cap(rng, 600, 10, 0, 0.7)
    e = gaussian_field(rng, sources, 10, 0) + [0.03, 0.03j] @ rng.normal(size=(2, 5000))
    sources["e1"], sources["e2"], sources["z"] = e.real, e.imag, rng.uniform(0.5, 1.5, 5000)
    lenses["z"] = rng.uniform(0.2, 0.4, 600)
    return sources, lenses


def test_the_joint_covariance_is_treecorrs(sky):
    sources, lenses = sky
    xi = correlation(sources, edges=EDGES, patches=20)
    gt = tangential_shear(lenses, sources, edges=EDGES, patches=xi)

    def theirs(table, **columns):
        # TreeCorr lifts its centres to the sphere, so it is given each point's patch.
        at = healpy.ang2vec(table["ra"], table["dec"], lonlat=True)
        patch = np.square(at[:, None] - xi.patch_centres).sum(axis=-1).argmin(axis=1)
        where = {"ra": table["ra"], "dec": table["dec"], "ra_units": "deg", "dec_units": "deg"}
        return treecorr.Catalog(**where, patch=patch, **columns)

    bins = {"min_sep": 1, "max_sep": 9, "nbins": 2, "sep_units": "arcmin", "bin_slop": 0}
    gg, ng = (
        kind(**bins, angle_slop=0.01) for kind in (treecorr.GGCorrelation, treecorr.NGCorrelation)
    )
    gg.process(shears := theirs(sources, g1=sources["e1"], g2=sources["e2"]))
    ng.process(theirs(lenses), shears)
    exact = treecorr.estimate_multi_cov([gg, ng], "jackknife", cross_patch_weight="match")
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(
        joint_covariance([xi, gt])[:6, :6] / scale, exact / scale, atol=0.005
    )


def test_results_that_cannot_be_joined_are_refused(sky, tmp_path):
    sources, lenses = sky[0].copy(), sky[1]
    sources["rows"], sources["columns"] = (
        np.argsort(np.argsort(sources[name])) // 500 for name in ("dec", "ra")
    )
    xi, rows = (correlation(sources, edges=[1, 3], patches=p) for p in (10, "rows"))

    def gt(patches, catalog=sources):
        return tangential_shear(lenses, catalog, edges=[1, 3], patches=patches)

    assert joint_covariance([xi, gt(10)]).shape == joint_covariance([rows, gt(rows)]).shape
    for results, message in [
        ([xi, gt(10, sources[::2])], "different patches"),
        ([xi, gt("rows")], "different patches"),
        ([rows, gt("columns")], "different patches"),
        ([xi, gt(None)], "result 1 has no patches"),
        ([xi, pdfsym.shear(sources)], "is a Shear"),
        (xi, "must be a list"),
    ]:
        with pytest.raises(ValueError, match=message):
            joint_covariance(results)
    with pytest.raises(ValueError, match="a measurement twice"):
        pdfsym.write_sacc([xi, xi], tmp_path / "twice.sacc")
    with pytest.raises(ValueError, match="records none"):
        gt(gt(None))
    with pytest.warns(PdfsymWarning, match="10 values from 10 patches is singular"):
        joint_covariance([xi, *[gt(xi)] * 4])


def test_a_patch_that_one_result_lacks_leaves_a_sound_covariance(sky):
    sources, _ = sky
    xi = correlation(sources, edges=[1, 3], patches=20)
    with pytest.warns(PdfsymWarning, match="patches are empty"):
        part = correlation(sources[sources["dec"] > -0.3], edges=[1, 3], patches=xi)
    cov = joint_covariance([xi, part])
    np.testing.assert_array_equal(cov[2:, 2:], part.cov)
    assert np.linalg.eigvalsh(cov).min() > 0
    assert cov[0, 2] > 0.6 * xi.xip_err[0] * part.xip_err[0]


def test_one_sacc_file_names_each_sample_once(sky, run):
    pdfsym.write_catalog(sky[0], "s.fits")
    pdfsym.write_catalog(sky[1], "l.fits")
    about = "tangential s.fits --lenses l.fits --edges 1 3 9 --patches-of xi.h5"
    for line in (
        "correlation s.fits --edges 1 9 --z-edges 0.5 1 1.5 --patches 30 -o xi.h5",
        f"{about} --z-edges 0.5 1 1.5 -o bins.fits",
        f"{about} -o all.csv",
        "sacc xi.h5 bins.fits all.csv -o joint.sacc",
    ):
        assert run(line)[::2] == (0, "")
    data = sacc.Sacc.load_fits("joint.sacc")
    xi, bins, whole = results = [pdfsym.load_result(x) for x in ("xi.h5", "bins.fits", "all.csv")]
    assert set(data.tracers) == {"source_0", "source_1", "source_2", "lens_0"}
    about_lenses = [point.tracers[0] for point in data.data[6:]]
    assert about_lenses == [f"source_{i}" for i in (0, 0, 1, 1, 2, 2)]
    np.testing.assert_array_equal(data.mean, [*xi.xip, *xi.xim, *bins.gt, *whole.gt])
    kept = np.r_[:10, 14:16]
    np.testing.assert_allclose(data.covariance.dense, joint_covariance(results)[np.ix_(kept, kept)])

    Table({"Z_MID": [0.5, 1], "BIN1": [1, 0], "BIN2": [0, 1]}).write("nz.fits")
    assert run("sacc xi.h5 bins.fits --n-of-z nz.fits -o given.sacc")[0] == 0
    assert sacc.Sacc.load_fits("given.sacc").tracers["source_1"].nz.tolist() == [0, 1]
    assert "for each of 3 tracers" in run("sacc xi.h5 all.csv --n-of-z nz.fits -o no.sacc")[2]


@pytest.fixture(scope="module")
def cosmology():
    return pyccl.CosmologyVanillaLCDM(transfer_function="bbks")


def theory(cosmology, first, second, kind):
    """A function of arcminutes."""
    ell, theta = np.geomspace(1, 3e5, 300), np.geomspace(0.5, 200, 300)
    power = pyccl.angular_cl(cosmology, first, second, ell)
    values = pyccl.correlation(cosmology, ell=ell, C_ell=power, theta=theta / 60, type=kind)
    return lambda at: np.exp(np.interp(np.log(at), np.log(theta), np.log(values)))


def test_pyccl_through_the_files_windows_gives_the_measurement(rng, cosmology, tmp_path):
    """The sources are lensed by pyccl's γ_t of the true n(z), and the field cuts the last bin."""
    z, edges = np.linspace(0.01, 3, 300), [2, 6, 18, 54]
    n = z**2 * np.exp(-((z / 0.6) ** 1.5))
    lens_n = (z, np.exp(-(((z - 0.3) / 0.05) ** 2) / 2))
    galaxies = pyccl.NumberCountsTracer(cosmology, dndz=lens_n, bias=(z, 1 + 0 * z), has_rsd=False)
    true = pyccl.WeakLensingTracer(cosmology, dndz=(z, n))
    sources, lens = cap(rng, 100_000, 0, 0, 0.8), Table({"ra": [0.1], "dec": [0.0]})
    angles, turn = (x[0] for x in lines(lens, sources))
    g = -theory(cosmology, galaxies, true, "NG")(angles) * turn.conj()
    sources["e1"], sources["e2"] = g.real, g.imag
    sources["z"] = rng.choice(z, len(g), p=n / n.sum()).astype(np.float32)

    some = sources[:1500]
    pdfsym.write_sacc(tangential_shear(lens, sources, edges=edges), tmp_path / "gt.sacc")
    pdfsym.write_sacc(correlation(some, edges=edges), tmp_path / "xi.sacc")
    gt, xi = (sacc.Sacc.load_fits(str(tmp_path / name)) for name in ("gt.sacc", "xi.sacc"))
    tracer = gt.tracers["source_0"]
    assert np.average(tracer.z, weights=tracer.nz) == pytest.approx(sources["z"].mean(), abs=1e-5)
    read = pyccl.WeakLensingTracer(cosmology, dndz=(tracer.z, tracer.nz))

    def predicted(points, model):
        windows = [point["window"] for point in points]
        return [window.weight @ model(window.values) for window in windows]

    model = theory(cosmology, galaxies, read, "NG")
    misses = np.abs(np.array([predicted(gt.data, model), model(gt.get_tag("theta"))]) / gt.mean - 1)
    assert misses[0, :2].max() < 4e-3 < misses[1].min()
    assert misses[0, 2] < misses[1, 2] / 2  # no window follows one lens's pairs past a field's edge
    assert gt.get_tag("theta_min") + gt.get_tag("theta_max")[-1:] == edges

    angles = lines(some, some)[0].clip(1)
    for points, kind in ((xi.data[:3], "GG+"), (xi.data[3:], "GG-")):
        model = theory(cosmology, true, true, kind)
        pairs, total = binned(angles, edges, 1, model(angles))
        np.testing.assert_allclose(predicted(points, model), total / pairs, rtol=3e-3)


def test_a_healpix_file_has_the_weights_and_is_empty_outside(rng, tmp_path):
    points, path = cap(rng, 3000, 40, 50, 10), tmp_path / "map.fits"
    w, (e1, e2) = rng.random(3000), rng.normal(0, 0.2, (2, 3000))
    catalog = {**points, "e1": e1, "e2": e2, "w": w}
    found = pdfsym.shear_map(catalog, nside=16, weight_column="w")
    pdfsym.write_healpix(found, path)
    count, Q, weight = healpy.read_map(path, field=(0, 1, 5))
    pixel = healpy.ang2pix(16, points["ra"], points["dec"], lonlat=True)
    np.testing.assert_allclose([count, weight], [np.bincount(pixel, x, 3072) for x in (None, w)])
    assert (healpy.mask_bad(Q) == (count == 0)).all()

    with pytest.warns(PdfsymWarning, match="as UNSEEN"):
        pdfsym.write_healpix(fine := pdfsym.shear_map(catalog, nside=8192), path, overwrite=True)
    assert Table.read(path)["WEIGHT"].sum() == 3000
    with pytest.raises(ValueError, match="up to nside 4096"):
        pdfsym.write_healpix(fine, path, partial=False, overwrite=True)
