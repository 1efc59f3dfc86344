"""What other tools read, and the sign of g2 in each."""

import healpy
import numpy as np
import pytest
import sacc
import treecorr
from astropy.table import Table

import pdfsym
from samples import about_lenses, cap, observed


def test_sacc_has_the_tracers_and_types_that_a_likelihood_looks_for(rng, run):
    catalog, lenses = (
        observed(rng, cap(rng, 6000, 0, 0, 0.5), np.zeros(6000)),
        cap(rng, 50, 0, 0, 0.5),
    )
    catalog["z"], lenses["z"] = rng.uniform(0.5, 1.5, 6000), 0.305
    catalog["w"] = catalog["z"] ** 4
    pdfsym.write_catalog(catalog, "c.fits")
    pdfsym.write_catalog(lenses, "l.fits")
    common = "c.fits --edges 1 2 4 --method mean --weight-column w"
    assert run(f"correlation {common} --z-edges 0.5 1 1.5 --sacc xi.sacc")[0] == 0
    assert run(f"tangential {common} --lenses l.fits --sacc gt.sacc -o gt.fits")[0] == 0

    xi, gt = (sacc.Sacc.load_fits(name) for name in ("xi.sacc", "gt.sacc"))
    for tracer, rows in zip(
        xi.tracers.values(), (catalog["z"] < 1, catalog["z"] >= 1), strict=True
    ):
        assert (type(tracer).__name__, tracer.quantity) == ("NZTracer", "galaxy_shear")
        assert np.sum(tracer.nz) * np.diff(tracer.z).mean() == pytest.approx(1)
        mean = np.average(catalog["z"][rows], weights=(catalog["w"] * catalog["N"])[rows])
        assert np.average(tracer.z, weights=tracer.nz) == pytest.approx(mean, abs=1e-3)
    assert len(xi.get_tracer_combinations(sacc.standard_types.galaxy_shear_xi_plus)) == 3
    theta, values, cov = gt.get_theta_xi(
        sacc.standard_types.galaxy_shearDensity_xi_t, "source_0", "lens_0", return_cov=True
    )
    saved, lens = pdfsym.load_result("gt.fits"), gt.tracers["lens_0"]
    np.testing.assert_allclose(
        [theta, values, np.diag(cov) ** 0.5], [saved.theta, saved.gt, saved.gt_err]
    )
    assert (lens.quantity, lens.z[lens.nz.argmax()]) == ("galaxy_density", pytest.approx(0.305))


def test_healpy_finds_a_positive_e_mode_at_a_lens(rng, tmp_path):
    points, lens = cap(rng, 60_000, 40, 50, 25), Table({"ra": [40.0], "dec": [50.0]})
    ra, dec = np.radians(points["ra"] - 40), np.radians(points["dec"])
    # The direction to the lens, from west towards north, and the distance to it.
    north = np.cos(dec) * np.sin(np.radians(50)) - np.sin(dec) * np.cos(np.radians(50)) * np.cos(ra)
    to_lens = np.cos(np.radians(50)) * np.sin(ra) + 1j * north
    g = -0.05 * to_lens**2 / 0.15**2 * np.exp(-(np.abs(to_lens / 0.15) ** 2))
    catalog = {**points, "e1": g.real, "e2": g.imag, "R": np.ones(60_000)}
    assert pdfsym.tangential_shear(lens, catalog, edges=[300, 600]).gt[0] > 0.01
    found = pdfsym.shear_map(catalog, nside=32)

    modes = {}
    for convention in ("COSMO", "IAU"):
        pdfsym.write_healpix(found, tmp_path / "map.fits", convention=convention, overwrite=True)
        maps, header = healpy.read_map(tmp_path / "map.fits", field=(0, 1, 2), h=True)
        assert [dict(header)[key] for key in ("ORDERING", "COORDSYS", "POLCCONV")] == [
            "RING",
            "C",
            convention,
        ]
        np.testing.assert_array_equal(maps[0][found.pixel], found.n)
        modes[convention] = [healpy.alm2map(alm, 32) for alm in healpy.map2alm(maps)[1:]]
    E, B = modes["COSMO"]
    assert E[healpy.ang2pix(32, 40, 50, lonlat=True)] > 20 * np.abs(B).max()
    assert np.abs(modes["IAU"][1]).max() > 0.2 * E.max()


def test_flip_g2_is_treecorrs_and_is_a_mirror(rng, run):
    points, lenses = cap(rng, 2000, 10, 30, 0.3), cap(rng, 3, 10, 30, 0.2)
    g = about_lenses(points, lenses, lambda _, r: 0.02 * np.exp(-r / 9))
    catalog = Table({**points, "e1": g.real, "e2": g.imag, "R": np.ones(2000)})
    units, flipped = {"ra_units": "deg", "dec_units": "deg"}, pdfsym.flip_g2(catalog)
    ng = treecorr.NGCorrelation(
        min_sep=2, max_sep=9, nbins=1, sep_units="arcmin", bin_slop=0, angle_slop=0
    )
    sources = treecorr.Catalog(**points, g1=flipped["e1"], g2=flipped["e2"], flip_g2=True, **units)
    ng.process(treecorr.Catalog(**lenses, **units), sources)
    pdfsym.write_catalog(flipped, "east.fits")
    pdfsym.write_catalog(lenses, "lenses.fits")
    run("tangential east.fits --flip-g2 --lenses lenses.fits --edges 2 9 -o gt.fits")
    assert pdfsym.load_result("gt.fits").gt == pytest.approx(ng.xi, rel=1e-4)

    mock = pdfsym.mocks.PointGalaxies(size=32).at_snr(30, 100)
    stamps, psf = mock.draw(5, seed=0).stamps.astype(float), mock.psf_image()
    mirrored = pdfsym.measure(stamps[..., ::-1], psf[..., ::-1], extended=True)
    for name, column in pdfsym.flip_g2(pdfsym.measure(stamps, psf, extended=True)).columns.items():
        np.testing.assert_allclose(
            column, mirrored[name], rtol=1e-4, atol=1e-9 * mirrored["N"].max(), err_msg=name
        )


def test_a_pipeline_tile_keeps_its_own_exposure_numbers(tmp_path):
    (tmp_path / "tile.cat").write_text(
        "EXPO_NUM ra dec g1 g2 de h1 h2\n3 1 2 .1 .1 1 0 0\n8 1 3 .1 .1 1 0 0\n"
    )
    assert pdfsym.read_catalog(tmp_path / "tile.cat")["exposure"].tolist() == [3, 8]
