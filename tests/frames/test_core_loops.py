"""The core's loops over frames and PSFs, against NumPy, SciPy and closed forms."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.signal import correlate2d

import pdfsym
import reference
from pdfsym import Flag, _core
from pdfsym.frames.defects.marks import Mark, paint
from pdfsym.frames.planes import Planes
from pdfsym.frames.sky import Background, Mesh, even_edges
from pdfsym.psf.images import moments


@pytest.mark.parametrize("shape", [(9, 7), (21, 16), (30, 17), (41, 150), (64, 259)])
def test_bins_are_numpys(isa, rng, shape):
    image = rng.normal(5, 1, shape).astype("f4")
    image[: shape[0] // 2][rng.random((shape[0] // 2, shape[1])) < 0.2] = np.nan
    ys, xs = (even_edges(size, 4) for size in shape)
    count, mean, rough = Planes.of(image).core.bins(ys, xs, 2)
    for i, j in np.ndindex(count.shape):
        own = np.ma.masked_invalid(image[ys[i] : ys[i + 1], xs[j] : xs[j + 1]])
        truth = own.count(), own.mean(), np.abs(np.ma.diff(np.ma.diff(own), axis=0)).mean()
        found = count[i, j], mean[i, j], rough[i, j]
        assert found == pytest.approx(
            [float(np.ma.filled(x, np.nan)) for x in truth], 1e-5, nan_ok=True
        )


def test_a_sloping_sky_is_found_under_sources_and_across_a_hole(isa, rng):
    y, x = np.mgrid[:700, :900]
    sky, sigma = 100 + 2e-3 * x - 1e-3 * y, 1 + 3e-4 * x
    image = sky + sigma * rng.normal(size=sky.shape)
    places = rng.integers(20, 650, (200, 2))
    for i, j in places:
        image[i - 10 : i + 11, j - 10 : j + 11] += reference.gaussian((21, 21), 4 * np.eye(2), 800)
    image[290:410, 380:520] = np.nan
    found = Background.of(Planes.of(image.astype("f4")), 2)
    inner = np.s_[100:-100, 100:-100]
    assert np.abs(found.level.on(y[:, 0], x[0]) - sky)[inner].max() < 0.1
    noise = found.noise.on(y[:, 0], x[0]) * found.roughness / np.sqrt(8 / np.pi)
    np.testing.assert_allclose(noise[inner], sigma[inner], rtol=0.04)
    bins = [np.searchsorted(edges, at) - 1 for edges, at in zip(found.edges, places.T, strict=True)]
    assert not found.empty[tuple(bins)].any()
    assert found.lost.sum(dtype=int) == 120 * 140


def test_a_mesh_is_bilinear_between_any_nodes(rng):
    ys, xs = (np.cumsum(rng.exponential(size=n) ** 3 + 0.01) for n in (9, 30))
    mesh = Mesh(ys, xs, rng.normal(size=(9, 30)))
    truth = RegularGridInterpolator((ys, xs), mesh.values)
    y, x = (
        rng.permutation([*own, *rng.uniform(own[0], own[-1], 50 - len(own))]) for own in (ys, xs)
    )
    np.testing.assert_allclose(mesh.at(y, x), truth((y, x)), atol=1e-12)
    np.testing.assert_allclose(mesh.on(y, x), truth((y[:, None], x)), atol=1e-5)


def test_painting_covers_what_a_mark_holds(rng):
    for _ in range(50):
        y, x, length = rng.uniform(-20, 220, 3).clip([-20, -20, 0])
        mark = Mark(y, x, rng.uniform(0.3, 20), Flag.STRAIGHT, length, rng.uniform(0, 180))
        paint(plane := np.zeros((150, 200), bool), [mark], True)
        np.testing.assert_array_equal(plane, mark.holds(*np.ogrid[:150, :200]))


def test_a_rings_median_is_numpys_even_with_ties(isa, rng):
    ys, xs = np.arange(60.0), np.arange(70.0)
    for levels in (2, 5, 10**6):
        plane = rng.integers(levels, size=(60, 70)).astype("f4")
        plane[rng.random(plane.shape) < 0.3] = np.nan
        radii = np.hypot(ys[:, None] - 20.3, xs - 40.1)
        for inner in range(2, 40, 3):
            ring = plane[(radii >= inner) & (radii < inner + 4)]
            known = np.sort(ring[np.isfinite(ring)])
            found = _core.ring_median(plane, ys, xs, 20.3, 40.1, inner, inner + 4)
            assert found == known[len(known) // 2]


def test_the_moments_of_gaussians(isa):
    for shape, g in (((41, 45), 0.01 - 0.02j), ((33, 33), 0)):
        covariance = 5 * np.array([[1 + 2 * g.real, 2 * g.imag], [2 * g.imag, 1 - 2 * g.real]])
        image = reference.gaussian(shape, covariance, 1, (0.3, -1.2))
        found = moments(image[None])
        centre = (np.indices(shape) * image).sum(axis=(1, 2))
        assert [*found.y, *found.x] == pytest.approx(centre, abs=2e-3)
        assert found.g[0] == pytest.approx(g, abs=2e-4)
        assert found.T[0] == pytest.approx(10, 0.01)


def test_the_scatter_of_a_sum_of_correlated_pixels(rng):
    for shape in ((1, 3), (3, 1), (7, 7), (4, 9)):
        blur, kernel = rng.random((3, 4)), rng.normal(size=shape)
        truth = np.sqrt(np.sum(correlate2d(kernel, blur[::-1, ::-1]) ** 2) / np.sum(blur**2))
        assert pdfsym.NoisePower(correlate2d(blur, blur)).scatter_of(kernel) == pytest.approx(truth)


def test_precisions_are_inverses(rng):
    sources, noise = (np.cov(rng.normal(size=(49, n))) for n in (20, 200))
    found = _core.precisions(np.array([1.0, 1000]), sources, noise)
    for own, amplitude in zip(found, (1, 1000), strict=True):
        np.testing.assert_allclose(own @ (amplitude**2 * sources + noise), np.eye(49), atol=1e-6)


def test_every_instruction_set_finds_the_same_defects(isa):
    defects = pdfsym.mocks.Defects(hot_pixels=5, trails=1, cosmic_rays=5)
    frame = pdfsym.mocks.Frames(size=403, defects=defects).draw(seed=0)
    frame.image[:, 77] = (frame.image[:, 76] + frame.image[:, 78]) / 2
    frame.image[300] = (frame.image[299] + frame.image[301]) / 2
    found = pdfsym.find_defects(frame)
    _core.select_isa(_core.available_isas()[0])
    assert found.counts.keys() >= {"SHARP", "STRAIGHT", "INTERPOLATED"}
    np.testing.assert_array_equal(found.flags, pdfsym.find_defects(frame).flags)
