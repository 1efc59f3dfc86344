"""Piff's own models load, and nothing in a file is run."""

import base64
import pickle
from pathlib import Path

import galsim
import numpy as np
import piff
import pytest
from astropy.io import fits
from astropy.table import Table

import pdfsym

CODE = "open('ran', 'w').close()"
MODELS = {
    "moffat": ({"type": "Moffat", "beta": 3, "fastfit": True}, {"type": "Mean"}),
    "grid": (
        {"type": "PixelGrid", "scale": 0.4, "size": 9},
        {"type": "BasisPolynomial", "order": 0},
    ),
    "process": (
        {"type": "Gaussian", "fastfit": True},
        {"type": "GP", "kernel": "0.1**2 * RBF(30.0) + WhiteKernel(1e-6)", "optimizer": "none"},
    ),
}


def fitted(model, interp, wcs):
    stars = []
    for x, y in np.random.default_rng(0).uniform(20, 200, (6, 2)).round():
        star = piff.Star.makeTarget(x=x, y=y, wcs=wcs, stamp_size=19)
        galsim.Gaussian(fwhm=0.9, flux=1e4).drawImage(star.image, center=star.image_pos)
        stars.append(star)
    psf = piff.PSF.process({"model": model, "interp": interp, "max_iter": 1})
    psf.set_context({0: wcs}, None, None)
    psf.fit(stars)
    return psf


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", MODELS)
def test_piffs_own_models_load(kind):
    psf = fitted(*MODELS[kind], galsim.AffineTransform(0.2, 0.01, 0, 0.2))
    psf.bandpass = galsim.Bandpass("LSST_r.dat", "nm")
    psf.write("model.piff")
    found, expected = (x.draw(50, 60).array for x in (pdfsym.read_psf("model.piff"), psf))
    np.testing.assert_allclose(found, expected, atol=1e-7)


class Calls:
    def __init__(self, function, *arguments):
        self.reduced = function, arguments

    def __reduce__(self):
        return self.reduced


def pickled(kind, value):
    cell = base64.b64encode(pickle.dumps(value)).decode()
    return f"psf_{kind}", {"chipnums": 0, f"{kind}_nchunks": 1, f"{kind}_str_0000": cell}


FORMULA = galsim.Bandpass("1", "nm", 400, 500)
FORMULA._orig_tp = f"{CODE} or 1"
ATTACKS = {
    "a dict": ("psf", {"type": "Simple", "note": f"{{'a': {CODE}}}"}),
    "a profile": ("psf_model", {"type": "GSObject", "gsobj": CODE}),
    "an argument": ("psf_model", {"type": "GSObject", "gsobj": f"galsim.Gaussian({CODE})"}),
    "an interpolant": ("psf_model", {"type": "PixelGrid", "scale": 1, "size": 3, "interp": CODE}),
    "an angle": ("psf_model", {"type": "Optical", "strut_angle": f"${CODE}"}),
    "a generator": (
        "psf_model",
        {"type": "Optical", "strut_angle": repr({"type": "Eval", "str": CODE})},
    ),
    "a kernel": ("psf_interp", {"type": "GP", "kernel": CODE}),
    "a pickle": pickled("wcs", Calls(eval, CODE)),
    "a constructor": pickled("wcs", Calls(galsim.GSFitsWCS, "other.fits")),
    "a function": pickled("wcs", Calls(galsim.UVFunction, f"{CODE} or x", "y")),
    "a bandpass": pickled("bandpass", FORMULA),
    "a card": ("psf_stars", {"x": 1.0}),
}


@pytest.mark.parametrize("name", ATTACKS)
def test_code_in_a_file_is_refused_and_not_run(name):
    fitted(*MODELS["moffat"], galsim.PixelScale(0.2)).write("model.piff")
    extension, cells = ATTACKS[name]
    hdu = fits.BinTableHDU(Table([cells]), name=extension)
    if name == "a card":
        hdu.header["HIERARCH PARAMS_LENS"] = CODE
    with fits.open("model.piff") as hdus:
        kept = [each for each in hdus if each.name.upper() != hdu.name.upper()]
        fits.HDUList([*kept, hdu]).writeto("psf.fits")
    with pytest.raises(ValueError, match="which Piff would run as code"):
        pdfsym.read_psf("psf.fits")
    assert not Path("ran").exists()
