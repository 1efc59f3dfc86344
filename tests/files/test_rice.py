"""Frames that the core unpacks, against astropy's reading of them."""

import itertools

import numpy as np
import pytest
from astropy.io import fits

import pdfsym
from pdfsym.files.formats.fits_rice import rice_pixels


def pixels(shape, rng):
    """Noise with all that takes a code of its own: runs, spikes, wild rows, zeros and gaps."""
    image = rng.normal(100, 1, shape).astype("f4")
    for value, share in ((3e3, 0.01), (-1e7, 0.002), (0, 0.01), (np.nan, 0.01)):
        image[rng.random(shape) < share] = value
    image[:, 40:110] = 100
    image[1, 200:270] = rng.normal(0, 1e7, image[1, 200:270].shape)
    return image


def written(path, image, **options):
    options = {"compression_type": "RICE_1", "dither_seed": 9998, **options}
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(image, **options)]).writeto(
        path, overwrite=True
    )
    return path


def unpacked(path):
    with fits.open(path) as hdus:
        return rice_pixels(hdus[1])


@pytest.mark.parametrize(("dither", "rows"), list(itertools.product([-1, 1, 2], [1, 4, 50])))
def test_every_bit_is_astropys(tmp_path, rng, dither, rows):
    for shape in ((50, 333), (6, 12_000)):
        tiles = min(rows, shape[0]), shape[1]
        path = written(
            tmp_path / "a.fits", pixels(shape, rng), quantize_method=dither, tile_shape=tiles
        )
        found = unpacked(path)
        np.testing.assert_array_equal(found, fits.getdata(path))
        np.testing.assert_array_equal(pdfsym.read_frame(path).image, found)


@pytest.mark.parametrize("dither", ["NO_DITHER", "SUBTRACTIVE_DITHER_1", "SUBTRACTIVE_DITHER_2"])
def test_every_bit_is_cfitsios(tmp_path, rng, dither):
    fitsio, image = pytest.importorskip("fitsio"), pixels((50, 333), rng)
    path = tmp_path / "a.fits"
    fitsio.write(str(path), np.nan_to_num(image), compress="rice", qmethod=dither, dither_seed=17)
    np.testing.assert_array_equal(unpacked(path), fitsio.read(str(path)))


@pytest.mark.parametrize(
    "kind", ["square tiles", "gzip", "doubles", "integers", "a constant row", "scaled"]
)
def test_other_kinds_are_left_to_astropy(tmp_path, rng, kind):
    image = rng.normal(100, 1, (40, 64)).astype({"doubles": "f8", "integers": "i4"}.get(kind, "f4"))
    if kind == "a constant row":
        image[7] = 3
    options = {"square tiles": {"tile_shape": (16, 16)}, "gzip": {"compression_type": "GZIP_2"}}
    path = written(tmp_path / "a.fits", image, **options.get(kind, {}))
    if kind == "scaled":
        with fits.open(path, "update", disable_image_compression=True) as hdus:
            hdus[1].header["BSCALE"] = 2.0
    assert unpacked(path) is None
    np.testing.assert_array_equal(pdfsym.read_frame(path).image, fits.getdata(path))


def test_damaged_tiles_are_read_as_astropy_does_or_left_to_it(tmp_path, rng):
    path = written(tmp_path / "a.fits", pixels((6, 300), rng), quantize_method=1)
    whole, left = np.frombuffer(path.read_bytes(), np.uint8), 0
    with fits.open(path, disable_image_compression=True) as hdus:
        start, size = hdus[1].fileinfo()["datLoc"], hdus[1].size
    for _ in range(150):
        damaged, at = whole.copy(), start + rng.integers(size)
        damaged[at : at + rng.choice([1, 40])] = rng.choice([0, 255, rng.integers(256)])
        path.write_bytes(damaged.tobytes())
        if (found := unpacked(path)) is None:
            left += 1
        else:
            np.testing.assert_array_equal(found, fits.getdata(path))
    assert 0 < left < 150
