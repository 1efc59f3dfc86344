"""Which file goes with which frame, and what outputs say of them."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import pdfsym
from pdfsym.frames.pairing import Listed, one_for_each


def pairs(frames, files, is_typed=False):
    listed = (
        Listed([f"/data/run2/{x}" for x in text.split()], is_typed) for text in (frames, files)
    )
    return " ".join(name.removeprefix("/data/run2/") for name in one_for_each(*listed, "psf"))


@pytest.mark.parametrize("is_typed", [False, True])
@pytest.mark.parametrize(
    ("frames", "files", "expected"),
    [
        ("t1.fits t10.fits t2.fits", "t10_psf.fits t1_psf.npy t2_psf.fits", "1 0 2"),
        ("image_001.fits image_002.fits", "../psf/2.piff ../psf/1.piff", "1 0"),
        ("a/image.fits b/image.fits", "b/psf.fits c/psf.fits a/psf.fits", "2 0"),
        ("x_1_2.fits x_2_1.fits x_1_1.fits", "p_1_1.fits p_1_2.fits p_2_1.fits", "1 2 0"),
        ("tile1_ccd2.fits tile2_ccd1.fits", "tile2.psf tile1.psf", "1 0"),
        ("t1_g.fits t1_r.fits t2_g.fits t2_r.fits", "psf_g.fits psf_i.fits psf_r.fits", "0 2 0 2"),
        (
            "c4d_1703_0621_ooi_z.fits c4d_1703_0622_ooi_z.fits",
            "c4d_1703_0622_ood_z.fits c4d_1703_0621_ood_z.fits",
            "1 0",
        ),
        ("e1.fits[1] e1.fits[2] e2.fits[1]", "e2.piff e1.piff", "1 1 0"),
        ("v2_tile1.fits v2_tile2.fits", "psf_2.fits psf_1.fits", "1 0"),
        ("tile7.fits", "tile6_psf.fits tile7_psf.fits", "1"),
        ("a.fits b.fits", "psf.fits", "0 0"),
    ],
)
def test_names_decide_in_any_order(frames, files, expected, is_typed):
    assert pairs(frames, files, is_typed).split() == [
        files.split()[int(i)] for i in expected.split()
    ]


@given(st.lists(st.integers(0, 120), min_size=2, max_size=12, unique=True), st.data())
def test_a_frame_gets_its_own_file_or_none(numbers, data):
    frame = data.draw(st.sampled_from(["tile{}.fits", "r1_{:03d}_v2.fits", "{}/image.fits"]))
    file = data.draw(st.sampled_from(["psf/tile{}_psf.fits", "psf{}.npy", "v3/{:04d}.piff"]))
    frames = " ".join(map(frame.format, numbers))
    files = list(map(file.format, numbers))
    shuffled = data.draw(st.permutations([*files, file.format(999)]))
    assert pairs(frames, " ".join(shuffled)).split() == files
    shuffled.remove(data.draw(st.sampled_from(files)))
    with pytest.raises(ValueError, match="neither names nor headers"):
        pairs(frames, " ".join(shuffled))


@pytest.mark.parametrize(
    ("frames", "files"),
    [
        ("a.fits b.fits", "wide.fits narrow.fits"),
        ("run2_a.fits run2_b.fits", "psf1.fits psf2.fits"),
        ("exp1.fits exp2.fits", "psf0.fits psf1.fits"),
        ("exp.fits[1] exp.fits[2]", "exp.fits[4] exp.fits[3]"),
    ],
)
def test_order_counts_only_if_it_was_typed(frames, files):
    assert pairs(frames, files, is_typed=True) == files
    with pytest.raises(ValueError, match="neither names nor headers"):
        pairs(frames, files)


def test_a_file_that_is_missing_is_not_made_up_for():
    with pytest.raises(ValueError, match="their names say tile 4 and tile 3"):
        pairs("tile1.fits tile3.fits", "tile1_psf.fits tile4_psf.fits", is_typed=True)
    with pytest.raises(ValueError, match=r"goes with \S*tile2\.fits"):
        pairs("tile1.fits tile2.fits", "tile1_psf.fits")
    with pytest.raises(ValueError, match=r"goes with \S*x_1_3\.fits"):
        pairs("x_1_1.fits x_1_2.fits x_1_3.fits", "p_1_1.fits p_1_2.fits")


@pytest.fixture
def exposures(tmp_path, monkeypatch, run):
    """Two frames whose PSFs and weights have names that sort the other way, in a private folder."""
    folder = tmp_path / "private_project"
    folder.mkdir()
    monkeypatch.chdir(folder)
    for number, (name, other) in enumerate((("first", "zeta"), ("second", "eta"))):
        sky = pdfsym.mocks.Sky(size=256, centre=(30 + number, 0), psf_g=0.05 - 0.1 * number)
        frame = sky.draw(seed=number)
        cards, wcs = {"EXPNUM": 700 + number, "FILTER": "r"}, frame.wcs.to_header(relax=True)
        fits.writeto(f"frame-{name}.fits", frame.image, wcs + fits.Header(cards))
        fits.writeto(f"psf-{other}.fits", frame.psf, fits.Header(cards))
        fits.writeto(f"weight-{other}.fits", np.ones_like(frame.image), wcs)
    return folder


def test_headers_decide_where_names_do_not(exposures, run):
    status, said, _ = run("measure 'frame*' --psf 'psf*' --weight 'weight*' -o out.fits")
    assert (status, "frame-first.fits: psf = psf-zeta.fits, weight = weight-zeta.fits" in said) == (
        0,
        True,
    )
    report = pdfsym.measure_files("frame*", "again.h5", psf="psf*", weight="weight*")
    for catalog in map(pdfsym.read_catalog, ("out.fits", "again.h5")):
        assert catalog.meta["pairing"] == report.pairing
        for name, shape in (("frame-first.fits", 0.05), ("frame-second.fits", -0.05)):
            rows = catalog[(catalog["input"] == name) & (catalog["flags"] == 0)]
            assert np.median(rows["psf_e1"]) == pytest.approx(shape, abs=0.01)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (
            "measure {both} --psf psf-eta.fits psf-zeta.fits",
            "its EXPNUM is 701, and the frame's 700",
        ),
        ("train {both} --psf psf-eta.fits psf-zeta.fits", "its EXPNUM is 701"),
        ("measure {both} --psf 'psf-*' --weight weight-eta.fits weight-zeta.fits", "another part"),
        ("measure {both} --psf of_g.fits", "it is of band g, and the frame of band r"),
        ("check frame-first.fits --psf psf-eta.fits", "its EXPNUM is 701"),
    ],
)
def test_a_header_that_contradicts_a_pair_is_refused(exposures, line, cause, run):
    fits.writeto("of_g.fits", fits.getdata("psf-eta.fits"), fits.Header({"FILTER": "g DECam"}))
    status, _, errors = run(line.format(both="frame-first.fits frame-second.fits") + " -o out.fits")
    assert (status, cause in errors, Path("out.fits").exists()) == (1, True, False), errors


def test_one_file_may_serve_all_frames(exposures):
    assert not pdfsym.measure_files(
        "frame*", "a.fits", psf="psf-eta.fits", weight="weight-eta.fits"
    ).failed


def test_another_exposures_files_of_decam_are_refused(data, tmp_path):
    stem = data / "decam/c4d_170316_062107"
    with fits.open(f"{stem}_ooi_z_ls9.N2.fits") as hdus:
        hdus[0].header["EXPNUM"] += 1
        hdus.writeto(tmp_path / "next.fits")
    with pytest.raises(ValueError, match="its EXPNUM is 630780, and the frame's 630781"):
        pdfsym.measure_files(
            tmp_path / "next.fits", tmp_path / "a.fits", psf=f"{stem}_ooi_z_ls9-psfex.fits"
        )


def test_no_output_names_a_folder(exposures, tmp_path, run):
    frame = pdfsym.mocks.Sky(size=1024, centre=(40, 0), stars=8).draw(seed=3)
    stars = frame.sources[frame.sources["is_star"] & (frame.sources["snr"] > 60)]
    Path("secret_night").mkdir()
    for name in ("secret_night/big.fits", "../top.fits"):
        fits.writeto(name, frame.image, frame.wcs.to_header(relax=True), checksum=True)
    lines = ["x,y", "pixels,pixels", *(f"{x},{y}" for x, y in stars["x", "y"])]
    Path("stars.csv").write_text("\n".join(lines))
    at, out = exposures, tmp_path / "out"
    out.mkdir()
    inputs = f"{at}/secret_night/big.fits {tmp_path}/top.fits {at}/missing.fits"
    options = f"--stars {at}/stars.csv --reserve 0.3 --residuals {at}/secret_night/res.fits"
    assert run(f"measure {inputs} {options} -o {at}/c.csv")[0] == 1
    catalog = pdfsym.read_catalog(at / "c.csv")
    assert (catalog.meta["failed"], set(catalog["input"])) == (
        ["missing.fits"],
        {"big.fits", "top.fits"},
    )
    catalog["e1"][
        np.argmax(catalog["snr"] * (catalog["shear_type"] == "noshear") * (catalog["flags"] == 0))
    ] = 1e4
    pdfsym.write_catalog(catalog, at / "wild.fits")
    for line in (
        f"report {at}/c.csv {at}/wild.fits --residuals {at}/secret_night/res.fits -o {out}/r.html",
        f"shear {at}/c.csv {at}/missing.fits -o {out}/shear.ecsv",
        f"correlation {at}/c.csv --edges 0.2 1 -o {out}/xi.h5 --sacc {out}/xi.sacc.gz",
    ):
        run(line)
    assert len(list(out.iterdir())) == 4
    assert "of wild.fits" in (out / "r.html").read_text()
    for path in (*out.iterdir(), at / "c.csv", at / "secret_night/res.fits"):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        for word in ("private_project", "secret_night", tmp_path.name):
            assert word.encode() not in content, path
