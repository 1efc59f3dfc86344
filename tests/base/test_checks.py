import numpy as np
import pytest
from astropy import units as u
from astropy.utils.masked import Masked

import pdfsym
from pdfsym._base.checks import filled, in_unit, optional_import, real_array
from samples import cap, constant


def test_astropys_masks_and_lists_of_quantities_are_understood():
    np.testing.assert_array_equal(filled(real_array("x", Masked([1, 2], [0, 1]))), [1, np.nan])
    np.testing.assert_allclose(in_unit("edges", [30 * u.arcsec, 1 * u.deg], "arcmin"), [0.5, 60])


def test_a_missing_dependency_names_its_extra():
    with pytest.raises(ImportError, match=r"no_such_module.*\[sky\]"):
        optional_import("no_such_module", "sky")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: pdfsym.shear([]), "list of catalogues has none"),
        (lambda c: pdfsym.shear_bias(c, ("ra",)), "two columns"),
        (lambda c: pdfsym.rotate(c, np.nan), "angle must be finite"),
        (lambda c: pdfsym.save_result(c, "x.fits"), "result must be one of"),
        (lambda c: pdfsym.write_sacc(c, "x.sacc"), "SACC takes"),
        (lambda c: pdfsym.correlation(c, edges=[1, 2], patches=[0, 1]), "not an array"),
        (lambda c: pdfsym.tangential_shear(c, c, edges=[1, 2], cosmology="Plank"), "Planck18"),
        (lambda c: pdfsym.tangential_shear(c[:0], c, edges=[1, 2]), "no usable lenses"),
        (lambda c: pdfsym.measure_files([], "x.fits"), "no input files"),
        (
            lambda c: pdfsym.measure_files("a.fits", "x.fits", detect=True, psf="p", stars="s"),
            "--psf or --stars",
        ),
        (lambda c: pdfsym.measure_image(np.ones((9, 9)), np.ones((3, 3))), "pixels across"),
        (
            lambda c: pdfsym.measure(
                np.ones((9, 9)), np.ones((3, 3)), noise_variance=1, floor=None
            ),
            "extended",
        ),
        (lambda c: pdfsym.mocks.add_noise(np.ones((9, 9)), 1), "shape"),
        (lambda c: pdfsym.symmetrize([[1, 2], [3]]), "regular array"),
    ],
)
def test_a_bad_argument_is_named(rng, call, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    catalog = constant(rng, 1000)
    catalog.add_columns(list(cap(rng, 1000, 0, 0, 1).itercols()))
    with pytest.raises(ValueError, match=message):
        call(catalog)
