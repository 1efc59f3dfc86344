"""Frames that cover one sky: tiles of a coadd, repeated exposures, and CCDs of one exposure."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from scipy.spatial import KDTree

import pdfsym
from pdfsym import Flag, measure_image, measure_scene, mocks, read_catalog, shear, trim_tiles

MOCK = mocks.Frames(size=640, centre=(30, -40), rotation=20)
SKY = replace(MOCK, noise=0).draw(g1=0.03, seed=0)
PARTS = [(rows, columns) for rows in np.s_[:380, 260:] for columns in np.s_[:380, 260:]]


def exposure(seed):
    return replace(SKY, image=MOCK.observe(SKY.image, seed=seed))


def tiles_of(frame):
    return [replace(frame, image=frame.image[at], wcs=frame.wcs[at]) for at in PARTS]


def total(catalogs):
    rows = vstack(catalogs, metadata_conflicts="silent")
    rows = rows[rows["flags"] == 0]
    return np.sum(rows["e1"] + 1j * rows["e2"]), rows["R"].sum()


def test_tiles_add_up_to_the_whole_frame(run):
    frame = exposure(1)
    e, R = total([measure_scene(frame, beta=2.3, copies=False)])
    catalogs = [measure_scene(tile, beta=2.3, copies=False) for tile in tiles_of(frame)]
    assert total(catalogs)[1] > 1.2 * R
    trimmed = total(trim_tiles(catalogs))
    assert trimmed[1] == pytest.approx(R, rel=0.04)  # each tile has its own grid and noise level
    assert abs(trimmed[0] - e) < 0.004 * R
    assert not any((rows["flags"] & Flag.OTHER_TILE).any() for rows in catalogs)
    assert total(trim_tiles([catalogs[0]] * 3)) == total(catalogs[:1])

    for i, tile in enumerate(tiles_of(frame)):
        fits.writeto(f"tile{i}.fits", tile.image, tile.wcs.to_header(relax=True))
    fits.writeto("psf.fits", frame.psf)
    line = "measure 'tile?.fits' --psf psf.fits -o out.fits --overwrite"
    assert "OTHER_TILE" in run(f"{line} --no-copies --beta 2.3")[1]
    assert total([read_catalog("out.fits")])[1] == pytest.approx(trimmed[1], rel=1e-3)
    assert "OTHER_TILE" not in run(f"{line} --scene --no-tiles")[1]
    run(f"{line} --detect")
    rows = read_catalog("out.fits")
    places = np.transpose([rows["ra"], rows["dec"]])[rows["flags"] == 0]
    assert len(places) > 0.95 * np.count_nonzero(measure_image(frame)["flags"] == 0)
    assert not KDTree(places).query_pairs(0.5 / 3600)


@pytest.mark.parametrize("options", [{}, {"snr_min": 10}])
def test_tiles_are_told_from_exposures_by_their_noise(options):
    own, other = (tiles_of(exposure(seed)) for seed in (1, 2))
    first, same, repeat = (measure_scene(f, **options) for f in (own[0], own[1], other[1]))

    def loses(pair, **how):
        return [bool((rows["flags"] & Flag.OTHER_TILE).any()) for rows in trim_tiles(pair, **how)]

    assert loses([first, same]) == loses([first, repeat], tiles=True) == [True, True]
    assert loses([first, repeat]) == loses([first, same], tiles=False) == [False, False]
    with pytest.raises(ValueError, match="catalogue 1 does not record its frame's corners"):
        trim_tiles([first, measure_scene(own[0].image, SKY.psf)])


def repeated(rng, n=1500, exposures=3):
    """Scenes of one field. A galaxy keeps its shape, and each exposure adds noise and moves it."""
    places, e = rng.uniform(0, 0.1, (2, n)), rng.normal(0, 0.25, (2, n))
    for _ in range(exposures):
        (ra, dec), (e1, e2) = places + rng.normal(0, 0.05 / 3600, (2, n)), rng.normal(e, 0.1)
        columns = {"x": ra, "y": dec, "ra": ra, "dec": dec, "e1": e1, "e2": e2}
        yield Table(columns | {name: np.full(n, x) for name, x in SCENE.items()})


SCENE = {"R": 1.0, "snr": 20.0, "psf_e1": 0.0}
STATISTICS = {
    "shear": lambda parts: [(s.g1 / s.g1_err, s.g2 / s.g2_err) for s in [shear(parts)]],
    "map": lambda parts: [m.g1 / m.g1_err for m in [pdfsym.shear_map(parts, cell=3.1)]],
    "xi": lambda parts: [
        xi.xip / xi.xip_err for xi in [pdfsym.correlation(parts, edges=[0.3, 0.6, 1, 1.5, 2])]
    ],
    "groups": lambda parts: [
        s.g1 / s.g1_err for s in [pdfsym.shear_by(vstack(parts), "x", edges=[-1, 0.03, 0.06, 1])]
    ],
}


@pytest.mark.parametrize("name", STATISTICS)
def test_repeated_exposures_have_honest_errors_with_no_argument(name, rng):
    """Taken as independent, the pulls would be 1.6 wide, or 2.7 for ξ+."""
    draws = 100 if name == "shear" else 50
    pulls = np.ravel([STATISTICS[name](list(repeated(rng))) for _ in range(draws)])
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=3 / np.sqrt(2 * len(pulls)))


def test_real_scenes_of_one_field_have_about_the_error_of_one_with_or_without_ids():
    listed = SKY.sources[SKY.sources["snr"] > 5]["ra", "dec"]
    listed["id"] = np.arange(len(listed))
    parts = [measure_scene(exposure(seed), positions=listed, copies=False) for seed in (1, 2, 3)]
    one, (e, R) = shear(parts[0]), total(parts)
    for found in (
        shear(parts),
        shear(parts, id_column="id_external"),
        shear(parts, id_column="id"),  # which names rows, and not galaxies
        shear(vstack(parts, metadata_conflicts="silent").to_pandas()),
    ):
        assert found.g1 == pytest.approx(e.real / R)
        assert 0.8 < found.g1_err / one.g1_err < 1.05


@pytest.mark.filterwarnings("ignore:.*(too few for a reliable error|galaxies are so faint)")
def test_detected_stamps_of_one_field_do_too():
    parts = [measure_image(exposure(seed)) for seed in (1, 2, 3)]
    one, all_three = (shear(rows, method="score") for rows in (parts[0], parts))
    assert 0.7 < all_three.g1_err / one.g1_err < 1.1


@pytest.mark.parametrize(
    ("cards", "files", "label"),
    [
        ({"EXPNUM": 4711}, "a.fits b.fits", "4711"),
        ({"OBS_ID": 2704, "DITHOBS": 1, "EXPNUM": 3}, "a.fits b.fits", "2704 1 3"),
        ({}, "both.fits[1] both.fits[2]", "both.fits"),
    ],
)
def test_the_ccds_of_an_exposure_share_its_name(run, cards, files, label):
    ccds = [replace(MOCK, size=384, centre=(30 + 0.03 * i, 0)).draw(seed=i) for i in (0, 1)]
    hdus = [fits.ImageHDU(ccd.image, ccd.wcs.to_header(relax=True)) for ccd in ccds]
    for name, own in (("a", hdus[:1]), ("b", hdus[1:]), ("both", hdus)):
        fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *own]).writeto(f"{name}.fits")
    fits.writeto("psf.fits", ccds[0].psf)
    assert run(f"measure {files} --scene --psf psf.fits -o out.fits")[0] == 0
    rows = read_catalog("out.fits")
    assert (set(rows["exposure"]), set(rows["input"])) == ({label}, set(files.split()))
    pairs = [
        json.loads(run(f"correlation out.fits --edges 0.2 5 --json --exclude {name}")[1])["npairs"]
        for name in ("exposure", "input")
    ]
    assert pairs[0] == [0] < pairs[1]


@pytest.mark.parametrize("is_slanted", [False, True])
@pytest.mark.parametrize("stamps", [False, True])
def test_a_blank_margin_wins_no_sky(is_slanted, stamps):
    sky = pdfsym.mocks.Sky(size=1024, centre=(30, 0)).draw(seed=0)
    y, x = np.indices(sky.image.shape)
    has_data = x < 480 + is_slanted * y // 8

    def measured(at, weight=None):
        measure = pdfsym.measure_image if stamps else pdfsym.measure_scene
        return measure(sky.image[at], sky.psf, wcs=sky.wcs[at], weight=weight)

    def places(table):
        good = table[(table["flags"] == 0) & (table["snr_f" if stamps else "snr"] > 8)]
        return sky.wcs.all_world2pix(good["ra"], good["dec"], 0)[0]

    left = measured(np.s_[:, :900], 1.0 * has_data[:, :900])
    tiles = pdfsym.trim_tiles([left, measured(np.s_[:, 380:])], tiles=stamps or None)
    edges = [100, 400, 520, 660, 920]
    found = np.histogram(np.concatenate(list(map(places, tiles))), edges)[0]
    expected = np.histogram(places(measured(np.s_[:, :])), edges)[0]
    np.testing.assert_allclose(found, expected, rtol=0.1, atol=2)
