import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import pdfsym
from pdfsym import Frame, mocks

MADE = mocks.Sky(size=300, centre=(30, -5), holes=2, stars=30).draw(seed=0)


@pytest.mark.parametrize("measure", [pdfsym.measure_scene, pdfsym.measure_image])
def test_a_frame_stands_for_its_parts_and_an_argument_replaces_one(measure):
    def same(one, other):
        return all(np.array_equal(one[name], other[name], equal_nan=True) for name in ("x", "ra"))

    assert same(measure(MADE), measure(MADE.image, MADE.psf, **MADE.options))
    mask = MADE.mask | (np.arange(300) < 100)
    assert same(measure(MADE, mask=mask), measure(replace(MADE, mask=mask)))
    named = measure(replace(MADE, band="i", exposure="visit 7"))
    assert (named.meta["band"], set(named["exposure"])) == ("i", {"visit 7"})
    with pytest.raises(ValueError, match="give a psf"):
        measure(Frame(MADE.image))


def test_the_noise_of_a_frame_is_measured_under_its_mask():
    assert pdfsym.noise_power(MADE) == pdfsym.noise_power(MADE.image, mask=MADE.mask)


def test_a_file_gives_a_frame_that_can_be_changed_and_pickled(tmp_path):
    header = fits.Header({"GAIN": 2.5, "FILTER": "r ", "SATURATE": 5e4})
    planes = [fits.PrimaryHDU(MADE.image, header), fits.ImageHDU(MADE.mask * 1, name="MASK")]
    fits.HDUList(planes).writeto(tmp_path / "frame.fits")
    frame = replace(pdfsym.read_frame(tmp_path / "frame.fits"), psf=MADE.psf)
    frame = pickle.loads(pickle.dumps(frame))
    assert (isinstance(frame, Frame), mocks.Frame) == (True, Frame)
    assert (frame.gain, frame.band, frame.saturation, frame.taken) == (
        2.5,
        "r",
        5e4,
        ("mask [1] MASK",),
    )
    np.testing.assert_array_equal(frame.mask, MADE.mask)
    assert frame.psf.shape == MADE.psf.shape
    assert replace(frame, mask=None).planes == {}
