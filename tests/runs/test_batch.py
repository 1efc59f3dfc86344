import gzip
import os
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits

from pdfsym import FileError, Flag, PdfsymWarning, measure, measure_files, mocks, read_catalog
from pdfsym.runs import jobs
from reference import five

MOCK = mocks.PointGalaxies(size=32, points=10, flux=3e4, noise=3)
STAMPS, PSF = MOCK.draw(12, seed=0).stamps.round(), MOCK.psf_image()


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", PSF)


def write(kind):
    if kind == "cube":
        fits.writeto("in", STAMPS)
    elif kind == "gzip":
        with gzip.open("in", "wb") as file:
            fits.writeto(file, STAMPS)
    elif kind == "hdus":
        fits.HDUList(
            [fits.PrimaryHDU(), *map(fits.ImageHDU, STAMPS[:5]), fits.ImageHDU(STAMPS[5:])]
        ).writeto("in")
    elif kind == "compressed":
        fits.CompImageHDU(STAMPS.astype("i2")).writeto("in")
    elif kind == "scaled":
        hdu = fits.PrimaryHDU(STAMPS.copy())
        hdu.scale("int16", bscale=0.5, bzero=100)
        hdu.writeto("in")
    elif kind == "hdf5":
        with h5py.File("in", "w") as file:
            file.create_dataset("deep/cutouts", data=STAMPS, compression="gzip")
    else:
        with Path("in").open("wb") as file:
            np.save(file, np.asfortranarray(STAMPS) if kind == "fortran" else STAMPS)


KINDS = ["cube", "gzip", "hdus", "compressed", "scaled", "hdf5", "npy", "fortran"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_stamp_file(kind, monkeypatch):
    monkeypatch.setattr(jobs, "_CHUNK_ROWS", 7)
    monkeypatch.setattr(jobs, "_BLOCK_PIXELS", 3 * 32 * 32)
    write(kind)
    report = measure_files("in", "out.fits", psf="psf.npy")
    table = read_catalog("out.fits")
    np.testing.assert_array_equal(five(table), five(measure(STAMPS, PSF)))
    assert (report.rows, list(table["stamp"]), table.meta["frame"]) == (
        12,
        list(range(12)),
        "pixel",
    )
    assert sorted(os.listdir()) == ["in", "out.fits", "psf.npy"]  # noqa: PTH208


@pytest.mark.parametrize("kind", KINDS)
def test_a_truncated_file_is_named_and_the_others_are_finished(kind, tmp_path):
    write(kind)
    os.truncate("in", (tmp_path / "in").stat().st_size * 5 // 9)
    for name in ("a.npy", "longer.npy"):
        np.save(name, STAMPS)
    report = measure_files(["a.npy", "in", "longer.npy"], "out.fits", psf="psf.npy")
    assert "corrupt" in report.failed[str(tmp_path / "in")]
    assert list(read_catalog("out.fits")["exposure"]) == 12 * ["a.npy"] + 12 * ["longer.npy"]


@pytest.mark.parametrize(("kind", "key"), [("cube", b"NAXIS3  ="), ("compressed", b"ZNAXIS3 =")])
def test_an_absurd_size_is_refused(kind, key, tmp_path):
    write(kind)
    path = tmp_path / "in"
    path.write_bytes(path.read_bytes().replace(key + b"12".rjust(21), key + (b"9" * 14).rjust(21)))
    with pytest.raises(FileError, match="corrupt"):
        measure_files("in", "out.fits", psf="psf.npy")
    assert not (tmp_path / "out.fits").exists()


def test_blank_integers_are_bad_pixels():
    cube = STAMPS.astype("i2")
    cube[3, 5, 5] = -99
    fits.writeto("in.fits", cube, fits.Header({"BLANK": -99}))
    measure_files("in.fits", "out.csv", psf="psf.npy")
    assert np.flatnonzero(read_catalog("out.csv")["flags"] == Flag.BAD_PIXELS).tolist() == [3]


def test_real_stamps(data):
    report = measure_files(
        sorted(data.glob("aegis/*w_images*")), "a.fits", psf=sorted(data.glob("aegis/*PSF*"))
    )
    assert report.usable == 5
    images, psfs = sorted(data.glob("sdss/image*")), sorted(data.glob("sdss/psf*"))
    with pytest.raises(FileError, match="level of 1000"):
        measure_files(images, "s.fits", psf=psfs, sky=1000)
    measure_files(images, "s.fits", psf=psfs, sky=1000, psf_sky="edge")
    direct = measure(*([fits.getdata(path) - 1000.0 for path in paths] for paths in (images, psfs)))
    np.testing.assert_allclose(five(read_catalog("s.fits")), five(direct), rtol=1e-3)


def test_a_killed_run_resumes_and_ends_with_the_same_catalogue(tmp_path):
    names = [f"{i:03}.npy" for i in range(60)]
    for i, name in enumerate(names):
        np.save(name, STAMPS * (1 + i))
    command = [
        sys.executable,
        "-m",
        "pdfsym",
        "measure",
        *names,
        "--psf",
        "psf.npy",
        "-o",
        "out.fits",
    ]
    with subprocess.Popen(command) as child:
        while len(list(tmp_path.glob("out.fits.parts/*.fits"))) < 3:
            assert child.poll() is None
            time.sleep(0.002)
        child.kill()
    assert not (tmp_path / "out.fits").exists()
    assert 2 <= measure_files(names, "out.fits", psf="psf.npy").resumed < 60
    measure_files(names, "whole.fits", psf="psf.npy")
    assert (tmp_path / "out.fits").read_bytes() == (tmp_path / "whole.fits").read_bytes()


def test_changed_settings_and_inputs_are_noticed():
    np.save("a.npy", STAMPS)
    arguments = {
        "inputs": ["a.npy", "absent.npy"],
        "output": "out.fits",
        "psf": "psf.npy",
        "overwrite": True,
    }
    assert [measure_files(**arguments).resumed for _ in range(2)] == [0, 1]
    np.save("a.npy", STAMPS[:5])
    assert measure_files(**arguments).rows == 5
    with pytest.warns(PdfsymWarning, match="beta from None to 3"):
        assert measure_files(**arguments, beta=3).resumed == 0
    assert set(read_catalog("out.fits")["beta"]) == {3}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"psf": None}, "--psf"),
        ({"psf": ["psf.npy"] * 2}, "one psf file or one for each"),
        ({"noise": "psf.npy"}, "12 stamps, but .* 1 noise"),
        ({"inputs": ["in", "./in"]}, "twice"),
        ({"output": "out.xls"}, "must end in"),
        ({"output": "no/out.fits"}, "no directory"),
        ({"size": 32}, "size does not apply"),
        ({"inputs": "in[7]"}, "no HDU 7"),
    ],
)
def test_mistakes_are_named(arguments, message):
    write("cube")
    with pytest.raises(ValueError, match=message):
        measure_files(**{"inputs": "in", "output": "out.fits", "psf": "psf.npy", **arguments})
