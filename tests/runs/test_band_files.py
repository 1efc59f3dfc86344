from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import pdfsym
from pdfsym import mocks

SKIES = [mocks.Bands(mocks.Sky(size=200, centre=(30, dec)), "gri") for dec in (0, 1)]
TILES = [sky.draw(seed=seed) for seed, sky in enumerate(SKIES)]
SCENE = "--scene --bands g r i --shape-bands ri --copies -o out.fits"


def header(frame, **cards):
    return frame.wcs.to_header(relax=True) + fits.Header({"MAGZERO": frame.zero_point, **cards})


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Each tile as a file for each band, and as one file with its PSFs."""
    monkeypatch.chdir(tmp_path)
    for number, tile in enumerate(TILES):
        hdus = [fits.PrimaryHDU()]
        for band, frame in tile.items():
            cards = header(frame, FILTER=f"HSC-{band.upper()}", SATURATE=frame.saturation)
            fits.writeto(f"tile{number}_{band}.fits", frame.image, cards)
            fits.writeto(f"psf_{band}.fits", frame.psf, overwrite=True)
            hdus.append(fits.ImageHDU(frame.image, header(frame, SATURATE=frame.saturation), band))
            hdus.append(fits.ImageHDU(frame.psf, name=f"{band}_PSF"))
        fits.HDUList(hdus).writeto(f"all{number}.fits")


def assert_as_in_python(tiles):
    found = pdfsym.read_catalog("out.fits")
    stored = [{b: replace(x, image=x.image.astype(">f4")) for b, x in own.items()} for own in tiles]
    expected = [pdfsym.measure_scene(own, shape_bands="ri", copies=True) for own in stored]
    for name in ("e1", "flux_g", "mag_i"):
        values = np.ma.concatenate([own[name] for own in expected])
        np.testing.assert_allclose(found[name], values.filled(np.nan), atol=1e-4)
    assert len(set(found["id"])) == len(found)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("inputs", ["'tile*.fits' --psf 'psf*.fits'", "'all*.fits'"])
def test_bands_come_as_several_files_or_one(inputs, run):
    status, _, errors = run(f"measure {inputs} {SCENE} --plot out.png")
    assert (status, errors, Path("out.png").exists()) == (0, "", True)
    assert_as_in_python(TILES)


@pytest.mark.usefixtures("files")
def test_files_without_a_band_in_their_names_go_by_their_headers_or_their_order(run):
    for band, letter in zip("gri", "adc", strict=True):
        Path(f"tile0_{band}.fits").rename(f"{letter}.fits")
        Path(f"psf_{band}.fits").rename(f"psf{letter}.fits")
    assert run(f"measure a.fits c.fits d.fits --psf psfa.fits psfc.fits psfd.fits {SCENE}")[0] == 0
    assert_as_in_python(TILES[:1])
    line = f"--psf psfa.fits psfd.fits psfc.fits {SCENE} --overwrite"
    fits.delval("a.fits", "FILTER")
    assert "place of band r, but is of another" in run(f"measure a.fits c.fits d.fits {line}")[2]
    assert "Type out the files" in run(f"measure '?.fits' {line}")[2]
    assert run(f"measure a.fits d.fits c.fits {line}")[0] == 0
    assert_as_in_python(TILES[:1])


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("has_filters", [True, False])
def test_frames_of_other_bands_are_left_out(has_filters, run):
    for path in () if has_filters else Path().glob("tile*"):
        fits.delval(path, "FILTER")
    status, said, _ = run("measure 'tile*' --psf 'psf*' --bands r i -o out.fits")
    assert (status, "other bands: tile0_g.fits, tile1_g.fits" in said) == (0, True)
    run("measure 'tile*_[ri].fits' --psf 'psf_[ri].fits' --bands r i -o two.fits")
    found, expected = map(pdfsym.read_catalog, ("out.fits", "two.fits"))
    np.testing.assert_array_equal(found["flux_r"], expected["flux_r"])
    assert found.meta["pairing"]["tile1_r.fits"] == {
        "r": "tile1_r.fits",
        "r psf": "psf_r.fits",
        "i": "tile1_i.fits",
        "i psf": "psf_i.fits",
    }


@pytest.mark.usefixtures("files")
def test_a_name_that_the_header_contradicts_is_refused(run):
    Path("tile0_g.fits").replace("tile0_r.fits")
    said = run("measure 'tile0*' --psf 'psf*' --bands r i -o out.fits")[2]
    assert "given for band r has the filter HSC-G" in said


@pytest.mark.usefixtures("files")
def test_a_run_resumes_on_dask_once_a_band_is_mended(client):
    whole, names = Path("tile1_i.fits").read_bytes(), sorted(Path().glob("tile*"))
    Path("tile1_i.fits").write_bytes(whole[:9000])
    options = {"scene": True, "bands": "gri", "shape_bands": "ri", "copies": True, "client": client}
    options |= {"psf": sorted(Path().glob("psf*")), "overwrite": True}
    (reason,) = pdfsym.measure_files(names, "out.fits", **options).failed.values()
    assert "tile1_i.fits" in reason
    Path("tile1_i.fits").write_bytes(whole)
    report = pdfsym.measure_files(names, "out.fits", **options)
    assert (report.files, report.resumed) == (2, 1)
    assert_as_in_python(TILES)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"'tile0*' tile1_g.fits --psf 'psf*' {SCENE}", "2 for g, 1 for r, 1 for i"),
        (f"'tile0*' --psf psf_g.fits psf_r.fits {SCENE}", "band i: a frame needs either --psf"),
        (f"'tile0*' --psf psf_r.fits {SCENE}", "band g: a frame needs either --psf"),
        (f"'tile0*' --psf 'psf*' --zero-point 30 31 {SCENE}", "one for each of 3 bands"),
        ("all0.fits --scene --bands g r z -o out.fits", "no frame of its own for band z"),
        ("all0.fits --scene --bands g r --shape-bands i -o out.fits", "some of g r"),
        ("all0.fits --scene --shape-bands i -o out.fits", "needs the names of the bands"),
        ("tile0_g.fits --detect --psf psf_g.fits --copies -o out.fits", "give --scene"),
    ],
)
def test_mistakes_are_named(line, cause, run):
    status, _, errors = run(f"measure {line}")
    assert (status, cause in errors, Path("out.fits").exists()) == (1, True, False), errors
