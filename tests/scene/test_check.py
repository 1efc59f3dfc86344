import json
from dataclasses import replace
from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy.io import fits

import pdfsym
from pdfsym import PdfsymWarning, check_scene, mocks
from pdfsym.frames import prepare
from pdfsym.psf.protocol import FramePsf, PsfImage
from pdfsym.scene import check

FRAME = mocks.Sky(size=400, depth=26.5, noise_kernel=(0.2, 1, 0.2), holes=2).draw(seed=0)


@pytest.mark.parametrize("g", [0.1, -0.07j, 0.03 + 0.15j])
def test_an_image_is_sheared_as_galsim_shears_it(g):
    profile = galsim.Gaussian(sigma=2).shear(g1=0.2).shift(9, -14)
    before = profile.drawImage(nx=80, ny=71, scale=1, method="no_pixel").array
    lensed = profile.shear(g1=np.real(g), g2=np.imag(g))
    after = lensed.drawImage(nx=95, ny=88, scale=1, method="no_pixel").array
    found = check.sheared(before, complex(g), after.shape, 2)
    np.testing.assert_allclose(found, after, atol=5e-4 * after.max())


@pytest.mark.slow
def test_a_sound_method_passes_and_the_error_bars_match_the_scatter():
    found = [check_scene(FRAME, precision=1, seed=seed) for seed in range(10)]
    pulls = np.array([[f.m / f.m_err, f.c1 / f.c1_err, f.c2 / f.c2_err] for f in found])
    assert 0.7 < np.sqrt(np.mean(pulls**2)) < 1.6  # ten draws give Student's t, of width 1.13
    assert (
        abs(np.mean([f.m for f in found])) < 3 * np.mean([f.m_err for f in found]) / 10**0.5 < 0.02
    )


def test_a_method_that_is_told_the_wrong_psf_fails(monkeypatch):
    of_mock, wider = prepare.PreparedFrame.of_mock, mocks.Sky(seeing=0.75, psf_g=0).psf_image()

    def misinformed(image, noise, psf, beta):
        return of_mock(image, noise, FramePsf(PsfImage(wider)), beta)

    monkeypatch.setattr(prepare.PreparedFrame, "of_mock", misinformed)
    found = check_scene(FRAME, precision=1, beta=2.8)
    assert (found.m > 3 * found.m_err, found.c1 > 10 * found.c1_err) == (True, True)


def test_too_little_sky_is_said():
    small = replace(FRAME, image=FRAME.image[:150, :150], mask=None)
    with pytest.warns(PdfsymWarning, match="10 draws measure m only to"):
        check_scene(small, max_draws=10)
    with pytest.raises(ValueError, match="max_draws must be from 10"):
        check_scene(small, max_draws=3)
    with pytest.raises(ValueError, match="too few galaxies"):
        check_scene(mocks.Sky(size=150, density=0, stars=0).draw(seed=0))


def test_the_command_gives_what_python_does_on_any_number_of_threads(run):
    planes = [fits.PrimaryHDU(FRAME.image), fits.ImageHDU(FRAME.mask.astype("u1"), name="MASK")]
    fits.HDUList(planes).writeto("frame.fits")
    fits.writeto("psf.fits", FRAME.psf)
    line = "check frame.fits --psf psf.fits --precision 1 --seed 3 --threads 1"
    status, out, _ = run(f"{line} --json -o check.fits --plot check.png")
    direct = check_scene(pdfsym.read_frame("frame.fits"), FRAME.psf, precision=1, seed=3, threads=3)
    assert (status, json.loads(out)["m"], Path("check.png").exists()) == (0, direct.m, True)
    assert pdfsym.load_result("check.fits") == direct
    assert "either --psf or --stars" in run("check frame.fits")[2]
