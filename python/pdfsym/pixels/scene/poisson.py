"""The terms in e and R of the sources' own Poisson noise.

Photons are lensed with the sky, but their scatter by the PSF is not. So R errs by the change that a
shear of the PSF makes in their noise, and e by that change times the PSF's shape.
"""

import numpy as np

from pdfsym._base.checks import Array, Floats

# The parts of a point, as p, q, and whether it is the imaginary part of f_pq.
_PARTS = [(0, 0, 0), (1, 1, 0)]
_PARTS += [(*pq, i) for pq in ((1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (4, 0)) for i in (0, 1)]
_PARTS += [(2, 2, 0)]
_VARIABLES = 6
# In β: the grid on which kernels are multiplied, and the |u| that the filter and the fit reach.
_SIDE, _SPACING, _RIM, _FITTED = 40, 0.4, 5.5, 4.5


def shot_terms(psf: Floats, beta: float) -> Array:
    """Return (kind, variable, variable, part): what multiplies ∂∂ψ in R for each part, for g = 1
    and for g = i, and then the covariance itself.

    It is for a source variance of 1 times the light. The covariance of two variables is the sky
    convolved with PSF × (kernel × kernel), which is fitted by the kernels of the parts.
    """
    from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq

    u = 2 * np.pi * (rfftfreq(_SIDE, _SPACING) + 1j * fftfreq(_SIDE, _SPACING)[:, None])
    target = np.exp(-(np.abs(u) ** 2) / 2) * (np.abs(u) < _RIM)
    powers = [u**p * u.conj() ** q for p, q, _ in _PARTS]
    kernels = target * np.array(
        [
            1j ** (p + q) * (z.imag if i else z.real)
            for (p, q, i), z in zip(_PARTS, powers, strict=True)
        ]
    )
    radii, profile = _round_transform(psf, beta)

    def covariances(g: complex) -> Array:
        transform = np.exp(np.interp(np.abs(u + g * u.conj()) ** 2, radii**2, np.log(profile)))
        own = irfft2(kernels[:_VARIABLES] / np.maximum(transform, target / 2 + 1e-30))
        return rfft2(own[:, None] * own) * transform / _SPACING**2

    step = 0.02
    in_response = [(covariances(-step * g) - covariances(step * g)) / (4 * step) for g in (1, 1j)]
    wanted = np.array([*in_response, covariances(0)])
    # Modes count as in a small galaxy, and those of the half plane for their mirror images too.
    fitted = np.abs(u) < _FITTED
    weight = (np.where(u.real > 0, 2, 1) / (1 + np.abs(u) ** 2 / 2) ** 3)[fitted]
    dual = (kernels[:, fitted] * weight).conj().T
    terms = (wanted[..., fitted] @ dual).real @ np.linalg.inv((kernels[:, fitted] @ dual).real)
    return terms / beta**2


def _round_transform(psf: Floats, beta: float) -> tuple[Floats, Floats]:
    """Return values of |u|, and the mean amplitude of the PSF's transform about each."""
    side = max(*psf.shape, int(28 * beta))
    amplitude = np.abs(np.fft.rfft2(psf, (side, side))).ravel()
    radius = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)).ravel() * side
    ring = np.rint(radius).astype(int)
    radii, means = (np.bincount(ring, x) / np.bincount(ring) for x in (radius, amplitude))
    return radii * 2 * np.pi * beta / side, np.maximum(means / means[0], 1e-9)
