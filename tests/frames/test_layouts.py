"""Files that are laid out as each survey's writer does it, about a frame of known shear."""

import json
from dataclasses import replace

import galsim
import numpy as np
import pytest
from astropy import nddata, units
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import pdfsym
from pdfsym import FileError, PdfsymWarning, measure_scene, read_catalog, read_frame, read_psf

TAN = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30.0, "CRVAL2": -5.0}
TAN |= {"CRPIX1": 128.5, "CRPIX2": 128.5, "CD1_1": -0.2 / 3600, "CD2_2": 0.2 / 3600}
ONES = np.ones((256, 256), "f4")


def optics(g1=0.0):
    return galsim.Moffat(3.5, fwhm=3.8, trunc=16).shear(g1=g1, g2=0.02)


def drawn(profile, side=41):
    return profile.drawImage(nx=side, ny=side, scale=1).array


def galaxies(shape_at=lambda x, y: 0.0):
    """Four turns of a galaxy in each quarter, sheared by 0.03, under a PSF of g1 = shape_at."""
    image = np.random.default_rng(0).normal(size=ONES.shape).astype("f4")
    for row, column in np.ndindex(4, 4):
        turn = 45 * (2 * (row % 2) + column % 2) * galsim.degrees
        disc = galsim.Exponential(half_light_radius=2, flux=2e4).shear(g=0.2, beta=turn)
        y, x = 64 * row + 32, 64 * column + 32
        seen = galsim.Convolve(disc.shear(g1=0.03), optics(shape_at(x, y)))
        image[y - 24 : y + 25, x - 24 : x + 25] += drawn(seen, 49)
    return image


def sloping(x, y):
    return 0.06 * (x + y) / 512


IMAGE, SLOPING, PSF = galaxies(), galaxies(sloping), drawn(optics())
SOURCES = (IMAGE > 4).astype("i4")


def write(name, *hdus, first=()):
    own = [
        hdu
        if hasattr(hdu, "header")
        else fits.ImageHDU(hdu[1], fits.Header(TAN | dict(*hdu[2:])), hdu[0])
        for hdu in hdus
    ]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(dict(first))), *own]).writeto(name)


@pytest.fixture
def shear_of(run):
    """Run one command, check the shear and the number of galaxies, and return what it printed."""
    fits.writeto("psf.fits", PSF)

    def shear_of(words, used=16):
        status, out, errors = run(f"measure {words} --detect -o out.fits --overwrite")
        assert (status, errors) == (0, "")
        rows = read_catalog("out.fits")
        good = rows[rows["flags"] == 0]
        found = (good["G1"] + 1j * good["G2"]).sum() / good["N"].sum()
        assert (found, len(good)) == (pytest.approx(0.03, abs=2e-3), used)
        return out

    return shear_of


def test_rubins_own_files_are_read_as_they_come(data, run):
    if not (data / "rubin").is_dir():
        pytest.skip("no files of Rubin")
    cells, visit = (data / f"rubin/{name}.fits" for name in ("cell_coadd", "visit_image"))
    frame = read_frame(cells)
    assert frame.mask.sum() == frame.mask[:6, :6].sum() == 36
    np.testing.assert_array_equal(frame.psf(8, 2), fits.getdata(cells, "PSF")[0, 1])
    np.testing.assert_array_equal(frame.noise_image, fits.getdata(cells, "NOISE_REALIZATIONS/0"))
    assert read_psf(cells).x_edges.tolist() == [0, 6, 12]
    bits = fits.getdata(visit, "MASK")
    np.testing.assert_array_equal(read_frame(visit).mask, bits & ~(4 | 8 | 128 | 512) != 0)
    np.testing.assert_array_equal(read_frame(visit, mask_bits="spike").mask, bits & 2048 != 0)
    assert "holds no image of its PSF" in run(f"measure {visit} --scene -o out.fits")[2]
    assert "too few to measure the noise" in run(f"measure {cells} --scene -o out.fits")[2]


def test_a_cell_coadd_needs_no_other_file(shear_of, rng):
    shapes = np.array([[0.05, -0.04], [0.0, 0.03]])
    image = galaxies(lambda x, y: shapes[y // 128, x // 128])
    psfs = np.array([[drawn(optics(g)) for g in row] for row in shapes], float)
    psfs[1, 0] = np.nan
    box = {"y": {"start": 384, "stop": 640}, "x": {"start": 128, "stop": 384}}
    bounds = {"grid": {"cell_shape": {"y": 128, "x": 128}}, "bbox": box}
    text = json.dumps({"image": {"yx0": [384, 128]}, "psf": {"bounds": bounds}}).encode()
    column = fits.Column("JSON", "PB", array=[np.frombuffer(text, "u1")])
    bits = {"MSKN0000": "NO_DATA", "MSKM0000": 1, "MSKN0001": "DETECTED", "MSKM0001": 2}
    blank = 1.05 * rng.normal(size=ONES.shape)
    write(
        "cells.fits",
        *[("IMAGE", image), ("MASK", 2 * SOURCES, bits), ("VARIANCE", ONES)],
        *[("MASK_FRACTIONS/REJECTED", 0 * ONES), ("NOISE_REALIZATIONS/0", blank)],
        fits.ImageHDU(psfs, name="PSF"),
        fits.BinTableHDU.from_columns([column], name="JSON"),
    )
    assert "noise [5] NOISE_REALIZATIONS/0" in shear_of("cells.fits", used=12)
    frame = read_frame("cells.fits")
    np.testing.assert_allclose(frame.noise_image, blank, atol=1e-5)
    meta = measure_scene(frame).meta  # the noise image gives the spectrum, and the frame its level
    assert (meta["psf_cells"], meta["noise_sigma"]) == (4, pytest.approx(1, rel=0.015))


def test_euclids_flags_of_sources_are_no_defects(shear_of):
    flags = SOURCES << 24 | SOURCES << 18
    flags[:128, :128] |= 1 << 5
    planes = ("1-1.E.SCI", IMAGE), ("1-1.E.RMS", ONES), ("1-1.E.FLG", flags)
    write("vis.fits", *planes, first={"TELESCOP": "Euclid", "INSTRUME": "VIS"})
    shear_of("vis.fits --psf psf.fits", used=12)
    shear_of("vis.fits --psf psf.fits --mask-bits INVALID COSMIC")


@pytest.mark.parametrize("centres", [("x_center", "y_center", 0), ("x", "y", 1)])
def test_a_euclid_mosaic_has_its_rms_flags_and_psfs_in_other_files(shear_of, centres):
    fits.writeto("mosaic.fits", 3 * SLOPING, fits.Header(TAN))
    fits.writeto(rms := "EUC_MER_MOSAIC-VIS-RMS_TILE1.fits", 3 * ONES)
    fits.writeto(flags := "EUC_MER_MOSAIC-VIS-FLAG_TILE1.fits", SOURCES << 24)
    y, x = np.mgrid[:5, :5].reshape(2, -1)
    sheet = np.block([[drawn(optics(sloping(60 * j, 60 * i))) for j in range(5)] for i in range(5)])
    rows = Table({name: 60.0 * at for name in ("x", "x_center", "y", "y_center") for at in [x]})
    rows[centres[0]], rows[centres[1]] = 41 * x + 20 + centres[2], 41 * y + 20 + centres[2]
    rows["RA"], rows["Dec"] = WCS(fits.Header(TAN)).all_pix2world(60 * x, 60 * y, 0)
    write("grid.fits", ("PSF", sheet, {"STMPSIZE": 41}), fits.BinTableHDU(rows))
    assert "sigma EUC" in shear_of(f"mosaic.fits --weight {rms} --mask {flags} --psf grid.fits")
    np.testing.assert_allclose(read_frame("mosaic.fits", weight=rms).weight, 1 / 9)

    elsewhere = replace(read_frame("mosaic.fits"), wcs=WCS(fits.Header(TAN | {"CRVAL1": 30.5})))
    with pytest.raises(ValueError, match="the PSF of another tile"):
        measure_scene(elsewhere, read_psf("grid.fits", elsewhere))


def test_a_weight_without_a_name_is_told_or_warned_of(run, rng):
    fits.writeto("frame.fits", 5 * IMAGE)
    fits.writeto("plane.fits", plane := rng.normal(5, 0.05, ONES.shape))
    fits.writeto("brick-invvar-r.fits", plane)
    with pytest.warns(PdfsymWarning, match="has the size of the image's rms"):
        read_frame("frame.fits", weight="plane.fits")
    for kind, power in (("rms", -2), ("variance", -1), ("weight", 1)):
        found = read_frame("frame.fits", weight="plane.fits", weight_type=kind).weight
        np.testing.assert_allclose(found, plane**power)
    np.testing.assert_allclose(read_frame("frame.fits", weight="brick-invvar-r.fits").weight, plane)
    with pytest.raises(FileError, match="it has no weight"):
        read_frame("frame.fits", weight_type="rms")


@pytest.mark.parametrize("band", ["VIS", "NIR_Y", "NIR_J", "NIR_H"])
def test_real_euclid_cutouts_run_in_every_band(data, run, band):
    if not (name := data / "euclid/group.fits").exists():
        pytest.skip("no files of Euclid")
    status, out, _ = run(f"measure '{name}[{band}_FLUX]' --scene -o out.fits")
    assert (status, f"{band}_RMS" in out) == (0, True)
    np.testing.assert_array_equal(
        read_frame(f"{name}[{band}_FLUX]").psf, fits.getdata(name, f"{band}_PSF")
    )
    rows = read_catalog("out.fits")
    assert np.hypot(rows["x"] - 149.5, rows["y"] - 150).min() < 3  # the target


def fine(profile, samples=4):
    return profile.drawImage(
        nx=41 * samples, ny=41 * samples, scale=1 / samples, method="no_pixel"
    ).array


def test_stpsfs_images_and_grids(shear_of, run):
    dq = np.where(SOURCES, 4, 0).astype("u4")  # a jump that the ramp's fit has left out
    dq[:128, :128] |= 1
    write("cal.fits", ("SCI", SLOPING), ("ERR", ONES), ("DQ", dq), first={"TELESCOP": "JWST"})
    fits.writeto("plain.fits", IMAGE, fits.Header(TAN))
    cards = {"OVERSAMP": 4, "DET_SAMP": 4, "PIXELSCL": 0.05}
    binned = cards | {"OVERSAMP": 1, "CALCSAMP": 4, "PIXELSCL": 0.2}
    images = [fits.ImageHDU(fine(optics()), fits.Header(cards), "OVERSAMP")]
    write("stpsf.fits", *images, fits.ImageHDU(PSF, fits.Header(binned), "DET_SAMP"))
    for hdu in ("OVERSAMP", "DET_SAMP"):
        shear_of(f"plain.fits --psf stpsf.fits[{hdu}]")

    places = [(0, 0), (255, 0), (0, 255), (255, 255)]
    grid = [fine(galsim.Convolve(optics(sloping(x, y)), galsim.Pixel(1))) for y, x in places]
    listed = {f"DET_YX{i}": str((float(y), float(x))) for i, (y, x) in enumerate(places)}
    fits.writeto("grid.fits", np.array(grid), fits.Header(cards | listed))
    shear_of("cal.fits --psf grid.fits", used=12)
    assert read_psf("grid.fits")(0, 0).max() == pytest.approx(PSF.max() / PSF.sum(), rel=3e-3)

    fits.writeto("other.fits", fine(optics()), fits.Header(cards | {"DET_SAMP": 6}))
    said = run("measure plain.fits --psf other.fits --scene -o refused.fits")[2]
    assert "for pixels of 0.3″, but the frame's are 0.2″" in said
    assert "--psf-oversampling 4 " in said
    shear_of("plain.fits --psf other.fits --psf-oversampling 4")


def test_a_roman_image_with_its_gwcs(shear_of, run):
    asdf, gwcs = pytest.importorskip("asdf"), pytest.importorskip("gwcs")
    from astropy.coordinates import ICRS
    from astropy.modeling import models

    # The frame is stored with x towards the north, so its shear is g1 = −0.03 in pixels.
    transform = (models.Shift(-127.5) & models.Shift(-127.5)) | models.Mapping((1, 0))
    transform |= (models.Scale(-0.2 / 3600) & models.Scale(0.2 / 3600)) | models.Pix2Sky_TAN()
    transform |= models.RotateNative2Celestial(30, -5, 180)
    sky = gwcs.CelestialFrame(reference_frame=ICRS(), name="world")
    wcs = gwcs.WCS([(gwcs.Frame2D(name="detector"), transform), (sky, None)])
    wcs.bounding_box = ((-0.5, 255.5), (-0.5, 255.5))
    dq = np.where(SOURCES, 4, 0).astype("u4")
    dq[:128, :128] |= 1
    meta = {"wcs": wcs, "instrument": {"optical_element": "F158"}}
    meta["observation"] = {"observation_id": "0000101001001001001011010001"}
    image = {"data": IMAGE.T.copy(), "err": ONES.astype("f2"), "dq": dq.T.copy(), "meta": meta}
    tagged = asdf.tagged.TaggedDict(image, "asdf://stsci.edu/datamodels/roman/tags/wfi_image-1.0.0")
    asdf.AsdfFile({"roman": tagged}).write_to("cal.asdf", all_array_compression="lz4")
    fits.writeto("turned.fits", PSF.T)
    assert "mask dq, sigma err" in shear_of("cal.asdf --psf turned.fits", used=12)

    rows = read_catalog("out.fits")
    truth = WCS(fits.Header(TAN)).all_pix2world(rows["y"], rows["x"], 0)
    np.testing.assert_allclose([rows["ra"], rows["dec"]], truth, atol=1e-9, rtol=0)
    assert (rows.meta["band"], rows["exposure"][0][:7]) == ("F158", "0000101")
    assert measure_scene(read_frame("cal.asdf"), PSF.T, positions=rows["ra", "dec"])[
        "matched"
    ].any()

    asdf.AsdfFile({"other": ONES}).write_to("other.asdf")
    assert "holds no Roman image" in run("measure other.asdf --scene -o refused.fits")[2]
    with open("cal.asdf", "r+b") as file:  # noqa: PTH123
        file.truncate(20_000)
    assert run("measure cal.asdf --scene --psf psf.fits -o refused.fits")[2].count("\n") == 1


def test_the_legacy_surveys_mask_applies_by_band(shear_of):
    bits = np.zeros(ONES.shape, "i4")
    bits[:, :20] = 1  # NPRIMARY
    bits[:128, :128] |= 1 << 3  # SATUR_R
    bits[128:] |= 1 << 8 | 1 << 11  # WISEM1 and MEDIUM
    write("maskbits.fits", ("MASKBITS", bits, {"MBIT_0": "NPRIMARY"}), ("WISEM1", 0 * bits))
    for band, used in (("g", 16), ("r", 12)):
        fits.writeto(f"{band}.fits", IMAGE, fits.Header(TAN | {"FILTER": band}))
        shear_of(f"{band}.fits --mask maskbits.fits --psf psf.fits", used)
    shear_of("g.fits --mask maskbits.fits --mask-bits MEDIUM --psf psf.fits", used=8)


def test_a_piff_models_chip_is_the_one_whose_wcs_is_the_frames(shear_of, run, rng):
    piff = pytest.importorskip("piff")
    for chip, g1 in enumerate((0.0, 0.05)):
        header = fits.Header(TAN | {"CCDNUM": chip + 1, "CRPIX1": 128.5 - 300 * chip})
        field = rng.normal(size=ONES.shape)
        field[80:121, 80:121] += 1e6 * drawn(optics(g1))
        fits.writeto(f"field{chip}.fits", field, header)
        fits.writeto(f"ccd{chip + 1}.fits", galaxies(lambda x, y, g1=g1: g1), header)
    Table({"x": [101.0], "y": [101.0]}).write("stars.fits")
    given = {"image_file_name": ["field0.fits", "field1.fits"], "cat_file_name": ["stars.fits"] * 2}
    model = {
        "type": "SingleChip",
        "model": {"type": "Moffat", "beta": 3.5},
        "interp": {"type": "Mean"},
    }
    config = {"input": given | {"ra": 2.0, "dec": -5.0, "noise": 1.0}, "psf": model}
    (model := piff.process(config, piff.config.setup_logger(0))).write("both.piff")
    for ccd in (1, 2):
        shear_of(f"ccd{ccd}.fits --psf both.piff")
    said = run("measure ccd1.fits --psf both.piff --chip 1 --detect -o refused.fits")[2]
    assert "is the Piff model's chip 0, and not its chip 1" in said
    frame = read_frame("ccd2.fits")
    assert np.median(measure_scene(frame, model)["psf_e1"]) == pytest.approx(0.05, abs=0.005)
    with pytest.warns(PdfsymWarning, match="and no other fits"):
        measure_scene(frame, model, chip=1, wcs=WCS(fits.Header(TAN | {"CRVAL1": 31})))


def test_nddata_and_an_hdu_are_frames():
    wcs, mask = WCS(fits.Header(TAN)), np.zeros(ONES.shape, bool)
    mask[:100, :100] = True
    sigma = np.where(np.indices(ONES.shape)[0] > 200, np.inf, ONES)
    expected = measure_scene(IMAGE, PSF, wcs=wcs, mask=mask, weight=sigma**-2.0)
    for kind, plane in (
        (nddata.StdDevUncertainty, sigma),
        (nddata.VarianceUncertainty, sigma**2),
        (nddata.InverseVariance, sigma**-2),
    ):
        parts = {"wcs": wcs, "mask": mask, "uncertainty": kind(plane), "psf": PSF}
        for frame in (
            nddata.NDData(IMAGE, **parts),
            nddata.CCDData(IMAGE, unit=units.adu, **parts),
        ):
            np.testing.assert_array_equal(measure_scene(frame), expected)
    with pytest.raises(ValueError, match="uncertainty is of an unknown kind"):
        measure_scene(nddata.NDData(IMAGE, uncertainty=nddata.UnknownUncertainty(ONES)), PSF)

    header = fits.Header(TAN | {"EXPNUM": 7, "FILTER": "r"})
    for hdu in (fits.PrimaryHDU(IMAGE, header), fits.CompImageHDU(IMAGE, header)):
        rows = pdfsym.measure_image(hdu, PSF)
        assert (rows.meta["frame"], rows.meta["band"], rows["exposure"][0]) == ("sky", "r", "7")
    for wrong, cause in ((fits.HDUList([hdu]), "use read_frame"), (fits.PrimaryHDU(), "no image")):
        with pytest.raises(ValueError, match=cause):
            measure_scene(wrong, PSF)
