"""Zero points against the instruments' published ones, and the bands of the Legacy Surveys."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

import pdfsym
from pdfsym.frames.frame import as_frame

ACS = {"PHOTFLAM": 7.0332e-20, "PHOTPLAM": 8056.9}  # F814W, whose AB zero point is 25.943
VISTA = {"INSTRUME": "VIRCAM", "FILTER": "H", "EXPTIME": 10.0, "EXTINCT": 0.05}
WCS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.03 / 3600, "CDELT2": 0.03 / 3600}


@pytest.mark.parametrize(
    ("cards", "zero_point"),
    [
        ({"BUNIT": "nJy"}, 31.4),
        ({"BUNIT": "mJy / pix"}, 16.4),
        ({"BUNIT": "Jy"}, 8.9),
        ({"BUNIT": "nanomaggies"}, 22.5),
        ({"BUNIT": "erg / (s cm2 Hz)"}, -48.6),
        ({"BUNIT": "1e-20 erg / (s cm2 Angstrom)", "PHOTPLAM": 5475.4}, 28.9),  # ST is AB there
        ({"BUNIT": "MJy/sr", "PIXAR_SR": 2.1154e-14}, 28.0865),
        ({"BUNIT": "MJy/sr", **WCS}, 28.0865),
        ({"BUNIT": "uJy / arcsec2", **WCS}, 23.9 - 5 * np.log10(0.03)),
        ({"BUNIT": "MJy/sr"}, None),
        ({"BUNIT": "Jy/beam", **WCS}, None),
        ({"BUNIT": "mag(AB)"}, None),
        ({"BUNIT": "ELECTRONS/S", "EXPTIME": 100.0, **ACS}, 25.943),
        ({"BUNIT": "ELECTRONS", "EXPTIME": 100.0, **ACS}, 30.943),
        (ACS, None),
        ({"FLUXMAG0": 10**10.8}, 27),
        ({"FLUXMAG0": 0.0, "MAGZPT": 25}, None),
        ({"MAGZPT": 23.8, "ESO TEL AIRM START": 1.2, **VISTA}, 23.8 + 2.5 - 0.01 + 1.366),
        ({"PHOTZP": 26.3, "PHOTSYS": "VEGA", "MAGZPT": 23.8, **VISTA}, 26.3 + 1.366),
        ({"PHOTZP": 30.0}, 30),
    ],
)
def test_zero_points(cards, zero_point, tmp_path):
    header = fits.Header({f"HIERARCH {k}" if " " in k else k: x for k, x in cards.items()})
    fits.writeto(tmp_path / "a.fits", np.zeros((4, 4)), header)
    assert pdfsym.read_frame(tmp_path / "a.fits").zero_point == pytest.approx(zero_point, abs=2e-3)


def test_the_unit_of_nddata_gives_its_zero_point():
    assert as_frame(CCDData(np.zeros((4, 4)), unit="nJy")).zero_point == 31.4


def test_vistas_pixels_that_were_scaled_keep_their_zero_point(data):
    assert pdfsym.read_frame(data / "exposures/image_1.fits").zero_point == 30


@pytest.mark.parametrize(
    ("cards", "named", "masked"),
    [
        ({"FILTER": "bokr", "FILTERX": "r"}, {}, [3, 6, 17, 18]),
        ({"FILTER": "bokr"}, {}, [3, 6, 17, 18]),
        ({"FILTER": "zd DECam k1038"}, {}, [4, 17, 18]),
        ({"FILTER": "unheard-of"}, {}, [2, 3, 4, 6, 17, 18]),
        ({"FILTERX": "N419"}, {"MBIT_2": "SATUR_N419", "MBIT_3": "SATUR_N501"}, [2, 17, 18]),
    ],
)
def test_a_brick_is_masked_by_its_own_bands_bits(cards, named, masked, tmp_path):
    bits = np.array([2, 3, 4, 6, 8, 17, 18, 19])
    plane = fits.ImageHDU(1 << bits.astype("i4")[None], fits.Header(named), "MASKBITS")
    fits.HDUList([fits.PrimaryHDU(), plane]).writeto(tmp_path / "maskbits.fits")
    fits.writeto(tmp_path / "image.fits", np.zeros((1, 8)), fits.Header(cards))
    files = {"name": tmp_path / "image.fits", "mask": tmp_path / "maskbits.fits"}
    assert bits[pdfsym.read_frame(**files).mask[0]].tolist() == masked
    assert bits[pdfsym.read_frame(**files, mask_bits=["MCLOUDS"]).mask[0]].tolist() == [18]
