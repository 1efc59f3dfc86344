"""Other ways to do the same work, each tuned as a capable user would."""

from collections.abc import Callable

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
