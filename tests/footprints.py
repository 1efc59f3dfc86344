"""Awkward layouts of points on the sky, and their pairs summed one by one in NumPy."""

import numpy as np
from astropy.table import Table, vstack

from samples import cap


def far_fields(rng, n):
    """Three small fields of unlike sizes, anywhere."""
    sizes = rng.multinomial(n, [0.5, 0.35, 0.15])
    return vstack([cap(rng, m, rng.uniform(0, 360), rng.uniform(-90, 90), 0.3) for m in sizes])


def near_fields(rng, n):
    """Fields whose gaps are within the bins."""
    places = rng.uniform(0, 1.2, (4, 2))
    return vstack([cap(rng, n // 4, ra, 40 + dec, 0.12) for ra, dec in places])


def strays(rng, n):
    """One field, and a few points all over the sky."""
    return vstack([cap(rng, n - 7, 0, -30, 0.4), cap(rng, 7, 0, 0, 180)])


def strip(rng, n):
    return Table({"ra": rng.uniform(-2, 2, n) % 360, "dec": rng.uniform(0, 0.03, n)})


def clump(rng, n):
    """A dense knot in a sparse field, at the pole."""
    return vstack([cap(rng, n // 2, 10, 89.8, 0.04), cap(rng, n - n // 2, 0, 90, 1)])


FOOTPRINTS = (far_fields, near_fields, strays, strip, clump)


def vectors(points):
    """Each point's direction, west and north."""
    a, d = np.radians(points["ra"]).data, np.radians(points["dec"]).data
    return (
        np.transpose([np.cos(d) * np.cos(a), np.cos(d) * np.sin(a), np.sin(d)]),
        np.transpose([np.sin(a), -np.cos(a), 0 * a]),
        np.transpose([-np.sin(d) * np.cos(a), -np.sin(d) * np.sin(a), np.cos(d)]),
    )


def smooth_shear(rng, points, arcminutes):
    """Twelve waves in space that are no shorter than this, along each point's own axes."""
    at, west, north = vectors(points)
    k = rng.normal(size=(12, 3))
    along = (west + 1j * north) @ k.T
    k *= (np.geomspace(0.05, 1, 12) / np.linalg.norm(k, axis=1))[:, None]
    phases = at @ k.T * 2 * np.pi / np.radians(arcminutes / 60) + rng.uniform(0, 7, 12)
    return 0.003 * (np.cos(phases) * along**2).sum(axis=1)


def lines(first, second):
    """(first, second): separations in arcminutes, and e^(−2iφ) of the line at the second."""
    at, (to, west, north) = vectors(first)[0], vectors(second)
    along = at @ (west - 1j * north).T
    size = np.abs(along)
    return 60 * np.degrees(np.arctan2(size, at @ to.T)), (along / np.maximum(size, 1e-300)) ** 2


def binned(angles, edges, *terms):
    """Each term's sum in each bin."""
    index = np.searchsorted(edges, angles.ravel(), "right")
    return [
        np.bincount(index, np.broadcast_to(term, angles.shape).ravel(), len(edges) + 1)[1:-1]
        for term in terms
    ]


def exact_xi(points, g, w, edges):
    """npairs, theta, ξ+ and ξ−."""
    angles, turn = lines(points, points)
    np.fill_diagonal(angles, -1)
    own = w * g * turn
    terms = 1, angles, np.outer(w, w), (own * own.T.conj()).real, (own * own.T).real
    n, theta, weight, plus, minus = binned(angles, edges, *terms)
    return n / 2, theta / n, plus / weight, minus / weight


def exact_gt(lenses, points, g, w, edges):
    """npairs, theta, γ_t and γ_×."""
    angles, turn = lines(lenses, points)
    own = -w * g * turn
    n, theta, weight, t, x = binned(angles, edges, 1, angles, w, own.real, own.imag)
    return n, theta / n, t / weight, x / weight
