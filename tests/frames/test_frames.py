import json
from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from pdfsym import (
    Flag,
    NoisePower,
    PdfsymWarning,
    Stars,
    measure_image,
    read_catalog,
    remove_field_distortion,
    shear,
)
from pdfsym.frames.files import read_frame
from reference import five, gaussian, gaussian_estimators

G = 0.03 - 0.02j
PSF = gaussian((25, 25), 2.5 * np.eye(2))


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    """A GalSim frame with a turned, distorted WCS and a PSF that changes across it.

    Its galaxies are turned copies of one, whose shape cancels if all are measured with one β.
    """
    folder, side, rng = tmp_path_factory.mktemp("field"), 780, np.random.default_rng(0)
    cd = 0.2 / 3600 * np.array([[-0.84, 0.57], [0.53, 0.86]])
    cards = {f"CD{i + 1}_{j + 1}": cd[i, j] for i in (0, 1) for j in (0, 1)}
    cards |= {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRVAL1": 0.0, "CRVAL2": 60.0}
    cards |= {
        "CRPIX1": 100.0,
        "CRPIX2": 50.0,
        "A_ORDER": 2,
        "B_ORDER": 2,
        "A_2_0": 4e-5,
        "B_1_1": -3e-5,
    }
    image = galsim.ImageF(side, side, wcs=galsim.GSFitsWCS(header=cards))

    def psf_at(at):
        shape = {"g1": 0.05 * at.x / side, "g2": 0.03 - 0.04 * at.y / side}
        return galsim.Moffat(4.5, fwhm=0.7 + 0.05 * at.y / side).shear(**shape)

    kinds = {"stars": [], "galaxies": []}
    for i in range(144):
        at = galsim.PositionD(*(60 + 60 * np.array(divmod(i, 12)) + rng.uniform(-2, 2, 2)))
        kind = "stars" if (i + i // 12) % 3 == 0 else "galaxies"
        turn = 45 * len(kinds[kind]) * galsim.degrees
        galaxy = galsim.Gaussian(sigma=0.35).shear(g=0.3, beta=turn).shear(g1=G.real, g2=G.imag)
        source = psf_at(at) if kind == "stars" else galsim.Convolve(galaxy, psf_at(at))
        stamp = source.withFlux(1e5).drawImage(nx=56, ny=56, center=at, wcs=image.wcs.local(at))
        image[stamp.bounds] += stamp
        kinds[kind].append(np.degrees(image.wcs.toWorld(at).rad))
    pixels = image.array + 500 + 0.01 * np.arange(side) + rng.normal(0, 3, (side, side))
    fits.writeto(folder / "frame.fits", pixels.astype("f4"), fits.Header(cards))
    for kind, rows in kinds.items():
        Table(np.array(rows), names=["RA", "DEC"]).write(folder / f"{kind}.csv")
    return folder


def assert_shear(catalog, g=G, tolerance=1e-3):
    found = shear(catalog, method="mean")
    assert (found.frame, found.n_used) == ("sky", 96)
    assert abs(found.g1 + 1j * found.g2 - g) < tolerance


def test_a_distorted_field_with_a_varying_psf_returns_its_shear(field, run):
    common = f"measure {field}/frame.fits --positions {field}/galaxies.csv --beta 3"
    common += f" --stars {field}/stars.csv"
    assert run(f"{common} -o c.fits")[::2] == (0, "")
    catalog = read_catalog("c.fits")
    assert_shear(catalog)
    assert (catalog.meta["psf_order"], catalog["exposure"][0]) == (2, "frame.fits")
    np.testing.assert_array_equal(catalog["dec"], Table.read(field / "galaxies.csv")["DEC"])

    run(f"{common} --keep-distortion -o kept.fits")
    kept = read_catalog("kept.fits")
    distortion = np.mean(kept["gf1"] + 1j * kept["gf2"])
    assert abs(distortion) > 5 * 2e-3
    assert_shear(dict(kept.columns), G + distortion, 2e-3)  # which no longer records it
    assert_shear(kept, G, 2e-3)
    assert_shear(remove_field_distortion(kept), G, 2e-3)


def test_detection_finds_the_same_shear_among_the_stars(field, run):
    run(f"measure {field}/frame.fits --detect --stars {field}/stars.csv --beta 3 -o c.fits")
    found = json.loads(run("shear c.fits --method mean --where 'snr_f > 10' --json")[1])
    assert found["n_used"] == 144
    assert abs(found["g1"] + 1j * found["g2"] - G) < 1e-3


def test_a_piff_model(field, run):
    piff = pytest.importorskip("piff")
    config = {
        "input": {
            "image_file_name": str(field / "frame.fits"),
            "cat_file_name": "stars.fits",
            "ra_col": "RA",
            "dec_col": "DEC",
            "ra_units": "deg",
            "dec_units": "deg",
            "sky": float(np.median(fits.getdata(field / "frame.fits"))),
            "noise": 9.0,
            "stamp_size": 25,
        },
        "psf": {
            "model": {"type": "Moffat", "beta": 4.5, "fastfit": True},
            "interp": {"type": "Polynomial", "order": 1},
        },
    }
    Table.read(field / "stars.csv").write("stars.fits")
    piff.process(config, piff.config.setup_logger(0)).write("model.piff")
    run(
        f"measure {field}/frame.fits --positions {field}/galaxies.csv "
        "--psf model.piff --beta 3 -o c.fits"
    )
    assert_shear(read_catalog("c.fits"), tolerance=2e-3)


def scene(rng, sources, shape=(200, 260), galaxy=2.0):
    centre = (np.array(shape[::-1]) - 1) / 2
    covariance = 2.5 * np.eye(2) + galaxy
    clean = sum(gaussian(shape, covariance, flux, (x, y) - centre) for x, y, flux in sources)
    return clean + 100 + rng.normal(size=shape)


SHAPE = np.array([[3.0, 1.0], [1.0, 1.5]])


def assert_gaussian(row, flux):
    truth = gaussian_estimators(SHAPE, row["beta"], flux)
    np.testing.assert_allclose(five(Table(row))[0], truth, atol=0.01 * truth[2])


def test_a_psfex_model(rng, run):
    """Its first component is wrong alone, and its slope in x puts it right at the galaxy."""
    fine = [gaussian((51, 51), 4 * np.diag([variance, 2.5])) for variance in (3.5, 2.5)]
    basis = np.array([[fine[0], fine[1] - fine[0], 0 * fine[0]]], "f4")
    hdu = fits.BinTableHDU(Table({"PSF_MASK": basis}), name="PSF_DATA")
    hdu.header.update(
        POLNAXIS=2, POLNGRP=1, POLGRP1=1, POLGRP2=1, POLDEG1=1, PSF_SAMP=0.5, PSFNAXIS=3
    )
    hdu.header.update(POLNAME1="X_IMAGE", POLZERO1=1, POLSCAL1=100, PSFAXIS1=51, PSFAXIS2=51)
    hdu.header.update(POLNAME2="Y_IMAGE", POLZERO2=1, POLSCAL2=100, PSFAXIS3=3)
    hdu.writeto("model.psf")
    fits.writeto("frame.fits", scene(rng, [(100, 80, 3e4)], galaxy=SHAPE))
    assert "no celestial WCS" in run("measure frame.fits --detect --psf model.psf -o c.fits")[2]
    assert_gaussian(read_catalog("c.fits")[0], 3e4)


def test_neighbours_and_defects_are_not_measured(rng):
    sources = [(60, 60, 3e4), (82, 70, 6e4), (150, 60, 3e4), (157, 62, 3e4), (60, 150, 3e4)]
    sources += [(130, 150, 9e5), (250, 100, 3e4), (200, 150, 3e4)]
    image = scene(rng, sources, galaxy=SHAPE)
    mask, weight = np.zeros(image.shape, int), np.ones(image.shape)
    image[:, 40], mask[:, 40] = 1e4, 8
    weight[150, 61], image[130, 185] = 0, np.nan
    positions = Table(rows=[*sources, (-500, 7, 0)], names=["x", "y", "flux"])
    given = {"positions": positions, "mask": mask, "weight": weight, "saturation": 1e4}
    table = measure_image(image, PSF, fill=False, **given)
    blended, bad, edge = Flag.BLENDED, Flag.BAD_PIXELS, Flag.EDGE
    assert list(table["flags"]) == [0, 0, blended, blended, bad, Flag.SATURATED, edge, 0, edge]
    mended = measure_image(image, PSF, **given)
    assert mended["flags"][4] == 0
    for row in [*table[table["flags"] == 0], mended[4]]:
        assert_gaussian(row, row["flux_external"])


def test_correlated_noise_is_removed_with_or_without_noise_stamps(rng):
    white = rng.normal(size=(1500, 1500))
    y, x = np.mgrid[60:1450:45, 60:1450:45].reshape(2, -1)
    arguments = {"image": white + np.roll(white, 1, axis=1), "psf": PSF, "size": 20, "threshold": 3}

    def pull(**options):
        G1 = measure_image(positions={"x": x, "y": y}, **arguments, **options)["G1"]
        return abs(np.mean(G1)) / np.std(G1) * len(G1) ** 0.5

    with pytest.warns(PdfsymWarning):
        assert pull(noise_power=NoisePower([[2.0]])) > 3.5
    assert max(pull(noise_stamps=True), pull()) < 3.5


def test_frames_without_sources_or_stars(rng):
    blank = rng.normal(size=(100, 100))
    assert len(measure_image(blank, PSF, threshold=5)) == 0
    with pytest.raises(ValueError, match="none of the 1 stars"):
        measure_image(blank, Stars({"x": [50], "y": [50]}))
    with pytest.raises(ValueError, match="mask has shape"):
        measure_image(blank, PSF, mask=blank[1:])


def nearest(table, x, y):
    return table[np.hypot(table["x"] - x, table["y"] - y).argmin()]


def test_a_real_frame(data, run):
    Path("stars.txt").write_text("x y\n157.3 55.0\n")
    assert run(f"measure {data}/ccd/tpv.fits --detect --stars stars.txt -o stars.fits")[0] == 0
    # One star leaves the PSF uncertain by several per cent, so the two headers share a model.
    psf = galsim.Moffat(3, fwhm=9).drawImage(nx=95, ny=95, scale=1).array
    tables = [
        measure_image(read_frame(data / f"ccd/{name}.fits"), psf) for name in ("tpv", "tanflip")
    ]
    assert nearest(read_catalog("stars.fits"), 462.4, 422.3)["flags"] & Flag.SATURATED
    theirs = galsim.GSFitsWCS(str(data / "ccd/tpv.fits"))
    for x, y in ((236.6, 234.9), (208.7, 71.2)):
        row, flipped = (nearest(table, x, y) for table in tables)
        assert (row["flags"], row["N"] > 0) == (0, True)
        at = galsim.PositionD(row["x"] + 1, row["y"] + 1)
        np.testing.assert_allclose(
            [row["ra"], row["dec"]], np.degrees(theirs.toWorld(at).rad), atol=1e-7
        )
        distortion = theirs.local(at).getDecomposition()[1]
        assert np.hypot(row["gf1"], row["gf2"]) == pytest.approx(distortion.g, abs=1e-5)
        # The second header lacks the TPV terms, which shear the sky by about 1%.
        np.testing.assert_allclose(five(Table(flipped)), five(Table(row)), atol=0.03 * row["N"])


@pytest.mark.parametrize("change", ["flip x", "flip y", "turn"])
def test_a_flipped_or_turned_frame_gives_the_same_estimators(data, change):
    frame = read_frame(data / "ccd/tpv.fits")
    image, header = frame.image[:500, :470], fits.getheader(data / "ccd/tpv.fits")
    moved, A, b = {  # new = A old + b, for zero-based (x, y)
        "flip x": (image[:, ::-1], [[-1, 0], [0, 1]], [469, 0]),
        "flip y": (image[::-1], [[1, 0], [0, -1]], [0, 499]),
        "turn": (np.rot90(image), [[0, 1], [-1, 0]], [0, 469]),
    }[change]
    header.rename_keyword("RADECSYS", "RADESYS")
    cd = frame.wcs.wcs.cd @ np.linalg.inv(A)
    header.update({f"CD{i + 1}_{j + 1}": cd[i, j] for i in (0, 1) for j in (0, 1)})
    header["CRPIX1"], header["CRPIX2"] = A @ (frame.wcs.wcs.crpix - 1) + b + 1
    star = Stars(dict(zip(("ra", "dec"), frame.wcs.all_pix2world([157.3], [55.0], 0), strict=True)))
    before, after = (
        measure_image(pixels, star, wcs=wcs, noise_stamps=True)
        for pixels, wcs in ((image, frame.wcs), (moved, WCS(header, fix=False)))
    )
    plain = measure_image(image, star, wcs=frame.wcs, auto_mask=False)  # it keeps cosmic rays
    assert np.count_nonzero(plain["flags"] == 0) > 20 > np.count_nonzero(before["flags"] == 0) > 15
    assert before.meta["n_sharp"] == after.meta["n_sharp"] > 20
    np.testing.assert_array_equal(after["flags"], before["flags"])
    np.testing.assert_allclose(after["ra"], before["ra"], atol=1e-9, rtol=0)
    np.testing.assert_allclose(five(after), five(before), rtol=2e-3)
