"""A survey's galaxies and stars, with known cosmic shear and known errors of its PSF."""

from functools import cache

import numpy as np
from astropy.table import Table
from scipy.ndimage import map_coordinates

ARCMINUTE = np.pi / 10800
SHAPE_NOISE = 0.26


@cache
def lensing_spectrum():
    """pyccl's cosmology, and its ℓ and C_ℓ for sources near z = 0.8."""
    import pyccl

    cosmology, z = (
        pyccl.CosmologyVanillaLCDM(transfer_function="eisenstein_hu"),
        np.linspace(0, 3, 200),
    )
    sources = pyccl.WeakLensingTracer(cosmology, dndz=(z, z**2 * np.exp(-((z / 0.55) ** 1.5))))
    ell = np.geomspace(2, 1e5, 200)
    return cosmology, ell, pyccl.angular_cl(cosmology, sources, sources, ell)


def lensing_power(ell):
    return np.interp(ell, *lensing_spectrum()[1:])


def smooth_power(rms, arcminutes):
    """A field of this rms in each component, which is coherent over about this angle."""
    scale = arcminutes * ARCMINUTE
    return lambda ell: 8 * np.pi * (rms * scale) ** 2 * np.exp(-((ell * scale) ** 2))


def gaussian_shear(rng, power, side, cells=512, padding=4):
    """Return a function that gives points about ra = dec = 0 a complex shear of pure E.

    Times i, it is pure B. The field of `side` degrees lies in a wider periodic one.
    """
    box = padding * side
    k = 2 * np.pi * np.fft.fftfreq(cells, np.radians(box) / cells)
    k = k + 1j * k[:, None]
    amplitude = np.sqrt(power(np.abs(k))) * cells / np.radians(box) * (k != 0)
    kappa = np.fft.fft2(rng.standard_normal(k.shape)) * amplitude
    grid = np.fft.ifft2(kappa * np.exp(2j * np.angle(k)))

    def at(points):
        places = np.array([points["dec"], -np.asarray(points["ra"])]) * cells / box + cells / 2
        return map_coordinates(grid, places, order=1)

    return at


def pattern(rng, rms, arcminutes, side):
    """A field with as much B as E, as a PSF has."""
    E, B = (gaussian_shear(rng, smooth_power(rms / 2**0.5, arcminutes), side, 128, 2) for _ in "EB")
    return lambda points: E(points) + 1j * B(points)


def scattered(rng, n, side, holes=()):
    """Points in a square, but for holes (ra, dec, radius)."""
    ra, dec = (rng.random((2, n)) - 0.5) * side
    keep = np.ones(n, bool)
    for x, y, radius in holes:
        keep &= np.hypot(ra - x, dec - y) > radius
    return Table({"ra": ra[keep], "dec": dec[keep]})


def noise(rng, n, sigma):
    return sigma * (rng.standard_normal(n) + 1j * rng.standard_normal(n))


def with_shapes(table, e, name="e"):
    table[f"{name}1"], table[f"{name}2"] = e.real, e.imag
    return table


def survey(
    seed,
    galaxies=20_000,
    stars=2000,
    side=1.0,
    lensing=1.0,
    leakage=(0, 0, 0),
    shape_error=0.0,
    size_error=0.0,
    b_mode=0.0,
    shape_noise=SHAPE_NOISE,
    star_noise=0.01,
    holes=6,
):
    """Return galaxies and the PSF's residuals. The column `false` has the shear's own error."""
    rng = np.random.default_rng(seed)
    masks = [(*(rng.random(2) - 0.5) * side, rng.uniform(0.02, 0.07) * side) for _ in range(holes)]
    found, seen = scattered(rng, galaxies, side, masks), scattered(rng, stars, side, masks)
    shape, size, q, t = (pattern(rng, 1, 60 * side / k, side) for k in (8, 8, 20, 20))

    def psf(points):
        return 0.01 - 0.005j + 0.02 * shape(points), 0.5 + 0.03 * size(points).real

    def errors(points):
        return shape_error * q(points), size_error * t(points).real

    (p, T), (miss, excess), n = psf(found), errors(found), len(found)
    found["false"] = np.dot(leakage, [p, miss, (p + miss) * excess / (1 + excess)])
    g = found["false"].data + noise(rng, n, shape_noise)
    found["z"] = rng.random(n)
    for factor in filter(None, (lensing, 1j * b_mode)):
        g = g + factor * (0.3 + 1.4 * found["z"].data) * gaussian_shear(rng, lensing_power, side)(
            found
        )
    with_shapes(with_shapes(found, g), p, "psf_e")
    found["psf_T"] = T
    found["snr"], found["size"] = 10 / rng.random(n) ** 0.6, rng.lognormal(0, 0.5, n)
    found["x"], found["y"] = (found[name] / side * 3 % 1 * 4000 for name in ("ra", "dec"))

    (p, T), (miss, excess), n = psf(seen), errors(seen), len(seen)
    with_shapes(with_shapes(seen, p, "psf_e"), p + miss + noise(rng, n, star_noise), "star_e")
    seen["psf_T"], seen["star_T"] = T, T * (1 + excess + rng.normal(0, 2 * star_noise, n))
    return found, seen
