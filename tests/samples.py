"""Catalogues with a known shear, made without images."""

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table


def lensed(rng, g, sigma=0.2, peaked=False):
    """Estimators G = G_source + gN + g*W of isotropic sources, a row for each complex shear."""
    n = len(g)
    size = sigma * (rng.random(n) ** 3 * 3 if peaked else np.sqrt(2 * rng.exponential(size=n)))
    direction, N = np.exp(2j * np.pi * rng.random(n)), rng.uniform(0.5, 1.5, n)
    W = -0.3 * N * np.tanh(size / sigma) * direction**2
    G = N * size * direction + g * N + np.conj(g) * W
    return Table({"G1": G.real, "G2": G.imag, "N": N, "U": W.real, "V": W.imag})


def constant(rng, n, g=0.02 - 0.01j, **options):
    return lensed(rng, np.full(n, g, complex), **options)


def assert_recovered(found, g, sigmas=3.5):
    assert abs(found.g1 - g.real) < sigmas * found.g1_err, found
    assert abs(found.g2 - g.imag) < sigmas * found.g2_err, found


def cap(rng, n, ra, dec, radius):
    """Points spread evenly within `radius` degrees of a centre."""
    centre = SkyCoord(ra, dec, unit="deg")
    distance = np.arccos(rng.uniform(np.cos(np.radians(radius)), 1, n))
    found = centre.directional_offset_by(rng.uniform(0, 360, n) * u.deg, distance * u.rad)
    return Table({"ra": found.ra.deg, "dec": found.dec.deg})


def about_lenses(points, lenses, profile):
    """The summed shear of round lenses; profile(lens, arcminutes) is one's tangential shear."""
    where, g = SkyCoord(points["ra"], points["dec"], unit="deg"), 0
    for lens in lenses:
        centre = SkyCoord(lens["ra"], lens["dec"], unit="deg")
        # Position angles run from north through east, and ours from west through north.
        phi = where.position_angle(centre).rad + np.pi / 2
        g = g - profile(lens, where.separation(centre).arcmin) * np.exp(2j * phi)
    return g


def gaussian_field(rng, points, ra, dec):
    """An E-mode Gaussian shear field, coherent over 2′ and periodic in 128′, near a centre."""
    k = 2 * np.pi * np.fft.fftfreq(256, 0.5)
    k = k + 1j * k[:, None]
    kappa = np.fft.fft2(rng.standard_normal(k.shape)) * np.exp(-(np.abs(k) ** 2) / 1.44)
    g = 0.5 * np.fft.ifft2(kappa * np.exp(2j * np.angle(k)) * (k != 0))
    west, north = (ra - points["ra"]) * np.cos(np.radians(dec)), points["dec"] - dec
    return g[tuple(np.rint(120 * np.array([north, west])).astype(int) % 256)]


def observed(rng, points, g, **options):
    table = lensed(rng, g, **options)
    table["ra"], table["dec"] = points["ra"], points["dec"]
    return table
