from dataclasses import replace

import galsim
import numpy as np
import pytest
import treecorr
from astropy.table import vstack

from pdfsym import mocks
from pdfsym.mocks.sky import _gaussians, _half_light_radius

MOCK = mocks.Sky(noise=0)
FRAMES = [MOCK.draw(seed=seed) for seed in range(12)]
SOURCES = vstack([frame.sources for frame in FRAMES])
GALAXIES = SOURCES[~SOURCES["is_star"]]
AREA = len(FRAMES) * (1024 * 0.2 / 60) ** 2


def test_counts_and_sizes_follow_the_published_relations():
    for limit in (22, 25, 27.5):
        expected = 46 * 10 ** (0.31 * (limit - 25)) * AREA
        assert np.sum(GALAXIES["magnitude"] < limit) == pytest.approx(
            expected, abs=4 * expected**0.5 + 0.01 * expected
        )
    round_ones = replace(MOCK, shape_noise=0, ellipticals=1, size=2048).draw(seed=0).sources
    round_ones = round_ones[~round_ones["is_star"]]
    scaled = round_ones["half_light_radius"] / np.exp(
        -1.145 - 0.269 * (round_ones["magnitude"] - 23)
    )
    r = np.linspace(0, 10, 2000)
    cdf = np.cumsum(r * np.exp(-((1.134 * r) ** (4 / 3))))
    np.testing.assert_allclose(
        np.quantile(scaled, [0.1, 0.5, 0.9]),
        np.interp([0.1, 0.5, 0.9], cdf / cdf[-1], r),
        rtol=0.04,
    )


@pytest.mark.parametrize("index", [0.5, -0.6])
def test_the_gaussians_add_up_to_galsims_spergel_profile(index):
    profile, k = galsim.Spergel(index, half_light_radius=1.3), np.linspace(0, 8, 50)
    assert _half_light_radius(index) * profile.scale_radius == pytest.approx(1.3, rel=1e-5)
    shares, moments = _gaussians(index, profile.scale_radius)
    ours = shares @ np.exp(-np.outer(moments / shares, k**2) / 2)
    np.testing.assert_allclose(ours, [profile.kValue(each, 0).real for each in k], atol=0.03)


def test_galaxies_cluster_as_stated():
    settings = {"min_sep": 1, "max_sep": 10, "nbins": 3, "metric": "Periodic", "period": 204.8}
    pairs, expected = 0, 0
    for frame in FRAMES:
        own = frame.sources[~frame.sources["is_star"]]
        counts = treecorr.NNCorrelation(bin_slop=0.1, **settings)
        counts.process(treecorr.Catalog(x=own["x"] * 0.2, y=own["y"] * 0.2))
        rings = np.pi * (counts.right_edges**2 - counts.left_edges**2)
        pairs, expected = pairs + counts.npairs, expected + len(own) ** 2 / 2 * rings / 204.8**2
    np.testing.assert_allclose(pairs / expected - 1, 0.03 * (counts.meanr / 60) ** -0.8, rtol=0.3)


def test_a_star_at_the_depth_has_an_snr_of_five_and_bright_ones_saturate():
    mock = mocks.Sky(density=0, stars=4, noise=0, depth=25, seeing=0.9, saturation_magnitude=None)
    frame = mock.draw(seed=0)
    inner = frame.sources[np.hypot(frame.sources["x"] - 512, frame.sources["y"] - 512) < 450]
    star = inner[inner["magnitude"].argmin()]
    y, x = round(star["y"]), round(star["x"])
    snr = np.linalg.norm(frame.image[y - 15 : y + 16, x - 15 : x + 16])
    assert snr == pytest.approx(5 * 10 ** (0.4 * (25 - star["magnitude"])), rel=0.01)
    clipped = replace(mock, saturation_magnitude=float(star["magnitude"]) + 0.5).draw(seed=0)
    assert clipped.image.max() == clipped.saturation
    assert frame.image[y, x] / clipped.saturation == pytest.approx(10**0.2, rel=0.1)


def test_shear_stretches_close_pairs_and_leaves_stars_alone():
    lensed = MOCK.draw(g1=0.1, seed=0).sources
    plain = FRAMES[0].sources
    _, a, b = np.intersect1d(lensed["flux"], plain["flux"], return_indices=True)
    dx, dy = (lensed[name][a] - plain[name][b] for name in "xy")
    assert np.mean(dx != 0) == pytest.approx(0.3, abs=0.05)
    assert not np.any([dx[lensed["is_star"][a]], dy[lensed["is_star"][a]]])


@pytest.mark.parametrize("change", [{"depth": 5}, {"sizes": -1}, {"saturation_magnitude": 26}])
def test_bad_settings_are_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        mocks.Sky(**change)
