"""Other ways to do the same work, each tuned as a capable user would."""

from collections.abc import Callable

import anacal
import numpy as np
import pyfftw

BLOCK = 32


def pyfftw_measurer(psf: np.ndarray, beta: float) -> Callable[..., np.ndarray]:
    """Return measure(stamps, noise): a patient plan, blocks of 32 and one matrix product."""
    ny, nx = psf.shape
    pixels = pyfftw.empty_aligned((BLOCK, ny, nx), psf.dtype)
    modes = pyfftw.empty_aligned((BLOCK, ny, nx // 2 + 1), np.result_type(psf.dtype, np.complex64))
    plan = pyfftw.FFTW(pixels, modes, axes=(1, 2), flags=["FFTW_PATIENT"], planning_timelimit=3)
    parts = modes.view(psf.dtype).reshape(BLOCK, -1)
    kernels = np.repeat(_kernels(psf, beta), 2, axis=0).astype(psf.dtype)
    net, flux_terms = np.empty_like(parts), np.empty((BLOCK, ny * nx), psf.dtype)
    ones = np.ones(ny * nx, psf.dtype)

    def measure(stamps: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
        found = np.empty((len(stamps), 6))
        for start in range(0, len(stamps), BLOCK):
            rows = slice(start, start + BLOCK)
            pixels[...] = stamps[rows]
            found[rows, 5] = np.abs(pixels.reshape(BLOCK, -1), out=flux_terms) @ ones
            plan.execute()
            np.square(parts, out=net)
            if noise is not None:
                pixels[...] = noise[rows]
                plan.execute()
                np.subtract(net, np.square(parts, out=parts), out=net)
            found[rows, :5] = net @ kernels
        return found

    return measure


def anacal_moments(
    stamps: np.ndarray, psf: np.ndarray, noise: np.ndarray, sigma: float
) -> np.ndarray:
    """Run AnaCal's forced measurement at the stamps' centres, with a kernel of `sigma` pixels."""
    n, side, _ = stamps.shape
    centres = np.zeros(n, [("y", "i4"), ("x", "i4")])
    centres["y"], centres["x"] = side // 2 + side * np.arange(n), side // 2
    return anacal.fpfs.process_image(
        fpfs_config=anacal.fpfs.FpfsConfig(npix=side, sigma_shapelets1=sigma * 0.2),
        pixel_scale=0.2,
        noise_variance=1.0,
        mag_zero=anacal.fpfs.THRESHOLD_REF_MAG_ZERO,
        gal_array=stamps.reshape(-1, side),
        psf_array=psf.astype(float) / psf.sum(),
        noise_array=noise.reshape(-1, side),
        detection=centres,
    )


def anacal_scatter(moments: np.ndarray, softening: float) -> float:
    """Return σ√N of AnaCal's ellipticity m22 / (m00 + C), with C `softening` times m00's noise."""
    m = {name.removeprefix("fpfs1_"): moments[name] for name in moments.dtype.names}
    weight = 1 / (m["m00"] + softening * m["m00_err"])
    e1, e2 = m["m22c"] * weight, m["m22s"] * weight
    response = weight * (m["dm22c_dg1"] - e1 * m["dm00_dg1"] + m["dm22s_dg2"] - e2 * m["dm00_dg2"])
    return float(np.sqrt((e1.var() + e2.var()) / 2) / (response.mean() / 2))


def numpy_drawing(x: np.ndarray, y: np.ndarray, size: int = 48) -> np.ndarray:
    """Draw unit point sources through the paper's Moffat, in float32 and a stamp at a time."""
    axis = (np.arange(size) - (size - 1) / 2).astype(np.float32)
    stamps = np.empty((len(x), size, size), np.float32)
    for stamp, xs, ys in zip(stamps, x, y, strict=True):
        across, down = (np.square((axis - at[:, None]) / 3) for at in (xs, ys))
        base = across[:, None, :] + (1 + down)[:, :, None]
        stamp[...] = ((base < 10) / (base * base * base * np.sqrt(base))).sum(axis=0)
    return stamps * np.float32(2.5 / (9 * np.pi * (1 - 10**-2.5)))


def histogram2d_counts(
    G: np.ndarray, B: np.ndarray, z: np.ndarray, edges: np.ndarray, variance: float, xi: np.ndarray
) -> np.ndarray:
    """Count pairs (end, pair) with normal deviates z, a trial correlation at a time."""
    bins = np.concatenate([[-np.inf], -edges[::-1], [0], edges, [np.inf]])
    first = G[0] - np.sqrt(variance) * z[0] * B[0]
    counts = []
    for rho in xi / variance:
        second = G[1] - np.sqrt(variance) * (rho * z[0] + np.sqrt(1 - rho**2) * z[1]) * B[1]
        counts.append(np.histogram2d(first, second, [bins, bins])[0])
    return np.array(counts)


def _kernels(psf: np.ndarray, beta: float) -> np.ndarray:
    """Return the five estimators' weights on the half plane, with the floor folded in."""
    ny, nx = psf.shape
    z = 2 * np.pi * (np.fft.rfftfreq(nx) + 1j * np.fft.fftfreq(ny)[:, None]).ravel()
    k2 = np.abs(z) ** 2
    copies = np.where((z.real == 0) | np.isclose(z.real, np.pi), 1, 2)
    power = np.abs(np.fft.rfft2(psf.astype(float) / psf.sum())).ravel() ** 2
    inside = k2 < k2[power < 1e-4].min(initial=np.pi**2) * (1 - 1e-12)
    transfer = np.where(inside, np.exp(-(beta**2) * k2) / np.maximum(power, 1e-4), 0)
    G, W = -(z**2) / 2, -(beta**2) / 2 * z**4
    kernels = np.stack([G.real, G.imag, k2 - beta**2 / 2 * k2**2, W.real, W.imag], axis=1)
    kernels *= (copies * transfer * 4 * np.pi**2 / psf.size)[:, None]
    floor = copies * (k2 > (0.8 * np.pi) ** 2)
    return kernels - np.outer(floor / floor.sum(), kernels.sum(axis=0))
