"""Frames as surveys write them. The truth is GalSim's shear of 0.03 along x, which points west."""

import json
from pathlib import Path

import galsim
import galsim.des
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import pdfsym
from pdfsym import Flag, measure_image, measure_scene, read_catalog, read_psf

PSF = galsim.Moffat(3.5, fwhm=3.6, trunc=15).shear(g1=-0.02, g2=0.03)
OTHER = galsim.Moffat(3.5, fwhm=4.2, trunc=15).shear(g1=0.04)
TAN = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30.0, "CRVAL2": -5.0}
TAN |= {"CRPIX1": 128.5, "CRPIX2": 128.5, "CD1_1": -0.2 / 3600, "CD2_2": 0.2 / 3600}


def drawn(profile, side=49, step=1.0):
    return (
        galsim.Convolve(profile, galsim.Pixel(1))
        .drawImage(nx=side, ny=side, scale=step, method="no_pixel")
        .array
    )


def grid():
    image = np.random.default_rng(0).normal(size=(256, 256)).astype("f4")
    for i, (y, x) in enumerate(np.ndindex(4, 4)):
        disc = galsim.Exponential(half_light_radius=2, flux=4e4).shear(
            g=0.2, beta=45 * i * galsim.degrees
        )
        image[64 * y + 8 : 64 * y + 57, 64 * x + 8 : 64 * x + 57] += drawn(
            galsim.Convolve(disc.shear(g1=0.03), PSF)
        )
    return image


IMAGE = grid()
DEFECT = np.zeros((256, 256), "i2")
DEFECT[20:44, 36] = DEFECT[84:108, 36] = DEFECT[148:172, 36] = DEFECT[212:236, 36] = 1
SPOILT = IMAGE + 300 * DEFECT * np.float32(np.arange(256)[:, None] % 64 > 0)


def assert_shear(catalog, g=0.03, used=None, tolerance=1.5e-3):
    good = catalog[catalog["flags"] == 0]
    assert (good["G1"] + 1j * good["G2"]).sum() / good["N"].sum() == pytest.approx(g, abs=tolerance)
    assert len(good) == (used or len(good))


@pytest.fixture
def measured(run):
    """Run the command, and return the catalogue with what it printed."""
    fits.writeto("psf.fits", drawn(PSF))
    fits.writeto("frame.fits", IMAGE, fits.Header(TAN))

    def measured(words, how="--detect"):
        status, out, errors = run(f"measure {words} {how} -o out.fits --overwrite")
        return None if status else read_catalog("out.fits"), out + errors

    return measured


def write(name, *planes):
    hdus = [fits.ImageHDU(data, fits.Header(TAN | cards)) for data, cards in planes]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(name)


@pytest.mark.parametrize(
    ("member", "cards"),
    [
        ("[4]", [{"EXTNAME": name} for name in ("SCI", "MSK", "WGT") * 2]),
        (
            "[SCI,2]",
            [{"EXTNAME": name, "EXTVER": v} for v in (1, 2) for name in ("SCI", "DQ", "ERR")],
        ),
        (
            "[1-2.E.SCI]",
            [{"EXTNAME": f"1-{v}.E.{name}"} for v in (1, 2) for name in ("SCI", "FLG", "RMS")],
        ),
        ("[4]", [{"EXTTYPE": name} for name in ("IMAGE", "MASK", "VARIANCE") * 2]),
    ],
)
def test_the_chosen_frames_own_planes_are_used(measured, member, cards):
    ones = np.ones_like(IMAGE)
    write("f.fits", *zip([IMAGE, 1 - DEFECT, 0 * ones, SPOILT, DEFECT, ones], cards, strict=True))
    catalog, said = measured(f"'f.fits{member}' --psf psf.fits --no-fill")
    assert (catalog["flags"] == 0).sum() == 12
    assert catalog["flags"][np.abs(catalog["x"] - 32) < 8].all()
    assert "planes used: mask [5]" in said
    assert "[6]" in said
    assert_shear(measured(f"'f.fits{member}' --psf psf.fits")[0], used=16)
    assert "name one" in measured("f.fits --psf psf.fits")[1]
    assert "a mask plane" in measured("'f.fits[5]' --psf psf.fits")[1]


def test_bits_that_mark_sources_are_no_defects(measured):
    mask = np.where(IMAGE > 4, 32, 0).astype("i4") | DEFECT << 3
    bits = {"EXTNAME": "MASK", "MP_BAD": 0, "MP_CR": 3, "HIERARCH MP_DETECTED": 5}
    write("f.fits", (IMAGE, {"EXTNAME": "IMAGE"}), (mask, bits))
    assert (measured("f.fits --psf psf.fits --no-fill")[0]["flags"] == 0).sum() == 12
    for chosen in ("BAD", "1"):
        assert_shear(measured(f"f.fits --mask-bits {chosen} --psf psf.fits --no-fill")[0], used=16)
    assert "no bit named SAT" in measured("f.fits --mask-bits SAT --psf psf.fits")[1]
    with pytest.raises(ValueError, match="covers nearly every source"):
        measure_image(IMAGE, drawn(PSF), mask=mask)


@pytest.mark.parametrize("role", ["MASK", "WEIGHT", "VAR"])
def test_stamps_have_masks_too(measured, role):
    stamps = np.array([IMAGE[8:56, 64 * i + 8 : 64 * i + 56] for i in range(4)] * 2)
    bad = np.zeros(stamps.shape, "i2")
    stamps[4:, :, 27], bad[4:, :, 27] = 0, 1
    write("s.fits", (stamps, {}), (bad if role == "MASK" else 1.0 - bad, {"EXTNAME": role}))
    catalog, said = measured("s.fits --psf psf.fits", "")
    assert (catalog["flags"].tolist(), role in said) == ([0] * 4 + [Flag.BAD_PIXELS] * 4, True)


def test_a_hot_pixel_a_halo_and_a_border_of_zeros_lose_nothing(rng):
    y, x = np.indices((1100, 1100))
    image = np.zeros((1100, 1100), "f4")
    image[50:, 50:] = 500 + rng.normal(size=(1050, 1050))
    image[60:316, 60:316], image[600, 90] = 500 + IMAGE, 1e9
    assert_shear(measure_image(image, drawn(PSF)), used=16)
    catalog = measure_image(image, drawn(PSF), auto_mask=False)
    assert_shear(catalog, used=16)
    assert (
        catalog["flags"][np.hypot(catalog["x"] - 90, catalog["y"] - 600).argmin()]
        == Flag.BAD_PIXELS
    )
    assert measure_scene(image[:330, :330], drawn(PSF))["x"].min() > 45
    image[50:, 50:] += 10 * np.exp(-np.hypot(x - 800, y - 800) / 110)[50:, 50:]
    listed = {"x": [92.0], "y": [92.0]}
    assert measure_image(image, drawn(PSF), background=500, positions=listed)["flags"][0] == 0


def psfex(profile, step, degree=0):
    side = int(34 / step) | 1
    basis = np.zeros((1, 1 + 2 * degree, side, side), "f4")
    basis[0, 0] = drawn(profile, side, step)
    hdu = fits.BinTableHDU(Table({"PSF_MASK": basis}), name="PSF_DATA")
    hdu.header.update(
        PSF_SAMP=step, PSFNAXIS=3, PSFAXIS1=side, PSFAXIS2=side, PSFAXIS3=len(basis[0])
    )
    hdu.header.update(POLNAXIS=2 * degree, POLNGRP=degree, POLDEG1=degree, POLGRP1=1, POLGRP2=1)
    for i, name in enumerate(("XWIN_IMAGE", "YWIN_IMAGE"), 1):
        hdu.header.update({f"POLNAME{i}": name, f"POLZERO{i}": 128.0, f"POLSCAL{i}": 256.0})
    return hdu


@pytest.mark.parametrize(("step", "degree"), [(1, 0), (0.745, 1), (0.5, 1)])
def test_a_psfex_model_agrees_with_the_true_image(measured, step, degree):
    psfex(PSF, step, degree).writeto("m.psf")
    truth, found = (measured(f"frame.fits --psf {name}")[0] for name in ("psf.fits", "m.psf"))
    for name in ("G1", "G2", "N"):
        np.testing.assert_allclose(found[name], truth[name], atol=3e-4 * truth["N"].mean())


def test_the_ccd_of_a_psfex_file_is_named_or_the_file_is_refused(measured):
    fits.HDUList([fits.PrimaryHDU(), psfex(OTHER, 0.5), psfex(PSF, 0.5)]).writeto("m.psf")
    for choice in ("'m.psf[2]'", "m.psf --chip 2"):
        assert_shear(measured(f"frame.fits --psf {choice}")[0])
    assert "has the chips 1 2: name one" in measured("frame.fits --psf m.psf")[1]

    rows = [
        {"psf_mask": h.data["PSF_MASK"][0], "ccdname": name}
        for h, name in zip(fits.open("m.psf")[1:], ("N1", "N2"), strict=True)
    ]
    cards = {"polnaxis": 0, "psf_samp": 0.5, "psfaxis1": 69, "psfaxis2": 69}
    Table([row | cards for row in rows]).write("legacy.fits")
    write("n2.fits", (IMAGE, {"EXTNAME": "N2"}))
    for words in ("n2.fits --psf legacy.fits", "frame.fits --psf legacy.fits --chip n2"):
        assert_shear(measured(words)[0])
    assert "has the chips N1 N2" in measured("frame.fits --psf legacy.fits")[1]


@pytest.mark.parametrize(
    "cards", [{"OVERSAMP": 2}, {"PIXELSCL": 0.1}, TAN | {"CD1_1": -0.1 / 3600, "CD2_2": 0.1 / 3600}]
)
def test_an_oversampled_psf_is_resampled_as_its_header_says(measured, cards):
    fits.writeto("fine.fits", drawn(PSF, 80, 0.5), fits.Header(cards))
    assert_shear(measured("frame.fits --psf fine.fits")[0])


def test_an_optical_model_is_given_the_pixels_response(run):
    fine = PSF.drawImage(nx=165, ny=165, scale=0.2, method="no_pixel").array
    fits.writeto("optical.fits", fine, fits.Header({"OVERSAMP": 5, "DET_SAMP": 5}))
    np.testing.assert_allclose(
        read_psf("optical.fits"), drawn(PSF, 33), atol=2e-3 * drawn(PSF).max()
    )


def test_a_piff_model_takes_a_colour(measured, rng):
    piff = pytest.importorskip("piff")
    stars = []
    for x, y, colour in rng.uniform([99, 99, 0], [99.01, 99.01, 2], (12, 3)):
        stars.append(
            piff.Star.makeTarget(x=x, y=y, scale=1.0, stamp_size=24, properties={"color": colour})
        )
        galsim.Gaussian(sigma=1.4 + 0.2 * colour, flux=1e4).drawImage(
            stars[-1].image, center=stars[-1].image_pos
        )
    model = piff.SimplePSF(piff.Gaussian(), piff.KNNInterp(keys=("u", "v", "color"), n_neighbors=1))
    if hasattr(model, "set_context"):  # since Piff 1.7
        model.set_context({0: galsim.PixelScale(1.0)}, None, None)
        model.fit(stars)
    else:
        model.fit(stars, {0: galsim.PixelScale(1.0)}, None)
    model.write("c.piff")
    assert "depends on color" in measured("frame.fits --psf c.piff")[1]
    Table({"x": [99, 99], "y": [99, 99], "gi": [0.0, 2.0]}).write("p.csv")
    how = "--positions p.csv"
    own = measured("frame.fits --psf c.piff --psf-property color=gi", how)[0]["beta"]
    blue = measured("frame.fits --psf c.piff --psf-property color=0", how)[0]["beta"]
    assert (own[0], own[1] / blue[1]) == (pytest.approx(blue[0]), pytest.approx(1.25, abs=0.05))


@pytest.mark.parametrize("axes", [("RA---TAN", "DEC--TAN"), ("RA---TPV", "DEC--TPV")])
def test_a_linear_scamp_solution(measured, axes):
    terms = {"PV1_0": 0.0, "PV1_1": 1.02, "PV1_2": 0.0, "PV2_0": 0.0, "PV2_1": 0.98, "PV2_2": 0.0}
    header = fits.Header(TAN | terms | dict(zip(("CTYPE1", "CTYPE2"), axes, strict=True)))
    fits.writeto("f.fits", IMAGE, header)
    catalog = measured("f.fits --psf psf.fits")[0]
    assert_shear(catalog, 0.05)
    assert np.mean(catalog["dec"]) == pytest.approx(-5, abs=1e-4)
    if axes[0].endswith("TAN"):
        with pytest.raises(ValueError, match="SCAMP"):
            measure_image(IMAGE, drawn(PSF), wcs=WCS(header, fix=False))


def test_sip_terms_without_their_suffix(measured):
    cards = TAN | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-4, "CRPIX1": -71.5}
    fits.writeto("raw.fits", IMAGE, fits.Header(cards))
    catalog, said = measured("raw.fits --psf psf.fits --json")
    assert "no -SIP" in said
    assert json.loads(said.partition("pdfsym: warning")[0])["usable"] == 16
    assert_shear(catalog, 0.05)
    fits.writeto("drizzled.fits", IMAGE, fits.Header(cards | {"NDRIZIM": 4}))
    assert_shear(measured("drizzled.fits --psf psf.fits")[0])


@pytest.mark.parametrize(
    ("cards", "system"),
    [
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "RADESYS": "ICRS"}, "galactic"),
        ({"RADESYS": "FK4", "CRVAL2": 85.0}, "fk4"),
    ],
)
def test_other_systems_are_turned_to_icrs(measured, cards, system):
    fits.writeto("f.fits", IMAGE, fits.Header(TAN | cards))
    centre = SkyCoord(30, (TAN | cards)["CRVAL2"], unit="deg", frame=system)
    north = centre.icrs.position_angle(centre.directional_offset_by(0, 1e-5).icrs).rad
    catalog = measured("f.fits --psf psf.fits")[0]
    assert_shear(catalog, 0.03 * np.exp(2j * north))
    assert np.mean(catalog["dec"]) == pytest.approx(centre.icrs.dec.deg, abs=1e-4)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [({"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN"}, "ELON"), ({"RADESYS": "GAPPT"}, "GAPPT")],
)
def test_systems_that_astropy_misreads_are_refused(measured, cards, cause):
    fits.writeto("f.fits", IMAGE, fits.Header(TAN | cards))
    catalog, said = measured("f.fits --psf psf.fits")
    assert (catalog, cause in said, "corrupt" in said) == (None, True, False)


def test_the_command_takes_a_spectrum_as_blanks_a_frame_or_a_table(measured):
    mock = pdfsym.mocks.Frames(size=512, density=0, noise_kernel=(1, 1))
    noise = mock.draw(seed=0).image
    np.save("s.npy", IMAGE[8:56, 8:56] + 5 * noise[:480, :48].reshape(10, 48, 48))
    np.save("blanks.npy", noise.reshape(16, 32, 512)[..., :32])
    fits.writeto("noise.fits", noise)
    pdfsym.save_result(pdfsym.noise_power(noise), "saved.ecsv")
    for name in ("blanks.npy", "noise.fits", "saved.ecsv"):
        catalog = measured(f"s.npy --psf psf.fits --noise-power {name}", "")[0]
        along_x = float(catalog.meta["noise_power"].split("correlation ")[1][:5])
        assert along_x == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("how", ["--detect", "--scene"])
def test_real_exposures_are_measured_as_they_come(data, measured, how):
    Path("star.csv").write_text("x,y\n142.7,104.7\n")
    decam = f"{data}/decam/c4d_170316_062107_oo{{}}_z_ls9{{}}.fits".format
    for words, planes in (
        (f"{data}/hsc/HSC-0908120-056-small.fits --stars star.csv", "mask [2] MASK, variance [3]"),
        (
            f"{decam('i', '.N2')} --psf {decam('i', '-psfex')} --mask {decam('d', '.N2')} --weight "
            f"{decam('w', '.N2')}",
            "ood_z_ls9.N2.fits[1]",
        ),
    ):
        catalog, said = measured(words, how)
        assert planes in said
        good = catalog[catalog["flags"] == 0]
        assert len(good) >= 1
        if how == "--scene":
            for e in (good["e1"], good["e2"]):
                assert abs(e.sum()) < 3 * np.sqrt(np.sum(e**2))


def test_real_psf_models_and_catalogues(data, measured):
    name = str(data / "des/DECam_00154912_12_psfcat.psf")
    ours = read_psf(name).draw(np.array([400.0]), np.array([1500.0]))[0]
    theirs = galsim.des.DES_PSFEx(name).getPSFArray(galsim.PositionD(401, 1501))
    shapes = [
        galsim.Image(np.array(image, float), scale=scale).FindAdaptiveMom()
        for image, scale in ((ours, 1), (theirs, 1))
    ]
    assert shapes[0].moments_sigma == pytest.approx(shapes[1].moments_sigma * 0.97556132, rel=1e-3)
    assert shapes[0].observed_e1 == pytest.approx(shapes[1].observed_e1, abs=3e-4)

    model = data / "des/test_single_py27.piff"
    assert "has the chips 1 2" in measured(f"frame.fits --psf {model}")[1]
    betas = [measured(f"frame.fits --psf {model} --chip {chip}")[0]["beta"][0] for chip in (1, 2)]
    assert betas[0] != betas[1]
    listed = data / "des/D00572501_z_c01_r5473p01_piff.fits"
    fits.writeto("bare.fits", IMAGE)
    catalog = measured(f"bare.fits --psf {name}", f"--positions {listed}")[0]
    np.testing.assert_allclose(catalog["x"], fits.getdata(listed)["XWIN_IMAGE"] - 1, atol=1e-3)
