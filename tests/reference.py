"""Slow, plain versions of what the core computes, and closed forms."""

import numpy as np
from pyfftw.interfaces.numpy_fft import fft2

NAMES = ("G1", "G2", "N", "U", "V")


def power(image, shape=None):
    image = np.asarray(image, float)
    wrapped = np.zeros(shape or image.shape)
    y, x = np.indices(image.shape)
    np.add.at(wrapped, (y % wrapped.shape[0], x % wrapped.shape[1]), image)
    return np.abs(fft2(wrapped)) ** 2


def wavenumbers(shape):
    ky, kx = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij")
    return kx + 1j * ky


def window(psf_power):
    k2 = np.abs(wavenumbers(psf_power.shape)) ** 2
    return k2 < k2[psf_power < 1e-4].min(initial=np.pi**2) * (1 - 1e-12)


def estimators(stamp, psf, beta, noise=None, jacobian=None, floor=0.8):
    z = wavenumbers(stamp.shape)
    outer = np.abs(z) > (floor or 0.8) * np.pi * (1 + 1e-12)
    net = power(stamp) - (0 if noise is None else power(noise))
    if floor:
        net -= net[outer].mean()
    psf_power = power(psf / np.sum(psf, dtype=float), stamp.shape)
    inside = window(psf_power)
    z, net, psf_power = z[inside], net[inside], psf_power[inside]
    if jacobian is not None:
        unit = np.asarray(jacobian) / np.sqrt(abs(np.linalg.det(jacobian)))
        ku, kv = np.linalg.inv(unit).T @ [z.real, z.imag]
        z = ku + 1j * kv
    k2 = np.abs(z) ** 2
    weighted = net * np.exp(-(beta**2) * k2) / psf_power * (2 * np.pi) ** 2 / stamp.size
    G = -np.sum(z**2 * weighted) / 2
    W = -(beta**2) / 2 * np.sum(z**4 * weighted)
    N = np.sum((k2 - beta**2 * k2**2 / 2) * weighted)
    return np.array([G.real, G.imag, N, W.real, W.imag])


def gaussian(shape, covariance, flux=1.0, offset=(0.0, 0.0)):
    y, x = np.indices(shape, dtype=float)
    r = np.stack([x - (shape[1] - 1) / 2 - offset[0], y - (shape[0] - 1) / 2 - offset[1]])
    exponent = np.einsum("iyx,ij,jyx->yx", r, np.linalg.inv(covariance), r)
    return flux * np.exp(-exponent / 2) / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))


def gaussian_estimators(covariance, beta, flux=1.0):
    """The weighted power is flux² exp(−kᵀAk), whose moments follow from Isserlis' theorem."""
    A = np.asarray(covariance) + beta**2 * np.eye(2)
    S = np.linalg.inv(A) / 2
    total = flux**2 * np.pi / np.sqrt(np.linalg.det(A))
    z2, k2 = S[0, 0] - S[1, 1] + 2j * S[0, 1], np.trace(S)
    G = -total * z2 / 2
    N = total * (k2 - beta**2 / 2 * (2 * k2**2 + abs(z2) ** 2))
    W = -(beta**2) / 2 * total * 3 * z2**2
    return np.array([G.real, G.imag, N, W.real, W.imag])


def five(table):
    return np.array([table[name] for name in NAMES]).T


def signed_bin(x, edges):
    """Return each value's bin from the most negative, and whether it is counted at all."""
    level = np.searchsorted(edges, np.abs(x), side="right")
    return np.where(x > 0, len(edges) + 1 + level, len(edges) - level), x != 0


def count_bins(G, B, edges, trials):
    counts = np.zeros((len(trials), 2 * len(edges) + 2), np.int64)
    for row, trial in zip(counts, trials, strict=True):
        bins, counted = signed_bin(G - trial * B, edges)
        row += np.bincount(bins[counted], minlength=len(row))
    return counts


def count_pairs(x, y, x_edges, y_edges):
    """Return counts (like or unlike signs, bin of |x| and |y|)."""
    half = len(x_edges) + 1
    cell = np.searchsorted(x_edges, abs(x), "right") * half + np.searchsorted(
        y_edges, abs(y), "right"
    )
    return np.array([np.bincount(cell[side], minlength=half**2) for side in (x * y > 0, x * y < 0)])


def draw(x, y, flux, size, profile):
    row, column = np.indices((size, size)) - (size - 1) / 2
    dx, dy = column - x[..., None, None], row - y[..., None, None]
    return np.sum(flux[..., None, None] * profile(dx, dy), axis=1)
