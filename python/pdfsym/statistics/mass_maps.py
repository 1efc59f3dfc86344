"""Maps of convergence, by the inversion of Kaiser & Squires (1993)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pdfsym._base import plots
from pdfsym._base.checks import Floats, in_unit, number
from pdfsym._base.results import Result
from pdfsym.catalog.positions import directions, turn_to, unit_vectors

from .maps import ShearMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Where the smoothed weight is under this share of its typical value, the field has ended.
_LEAST_COVERED = 0.3
_LEAST_CELLS = 3


@dataclass(frozen=True, eq=False, repr=False)
class MassMap(Result):
    """The convergence κ in each cell of a grid. It is NaN outside the field."""

    ra: Floats
    """Of each cell's centre, in degrees."""
    dec: Floats
    """Likewise."""
    kappa: Floats
    """The E-mode: the surface density over Σ_crit, less an unknown constant."""
    kappa_b: Floats
    """The B-mode, which lensing does not make."""
    kappa_err: Floats
    """One sigma of either, from shape noise. Cells within the smoothing share their noise."""
    shape: tuple[int, ...]
    """Rows to the north, columns to the west."""
    cell: float
    """The side of a cell in arcminutes."""
    smoothing: float
    """The sigma of the Gaussian in arcminutes."""
    survey: str | None = None
    """As in the map of shear."""
    calibration: str | None = None
    """Likewise."""

    def __repr__(self) -> str:
        peak = int(np.nanargmax(self.kappa))
        height = plots.with_error(self.kappa[peak], self.kappa_err[peak])
        return (
            f"MassMap({self.shape[1]} × {self.shape[0]} cells of {self.cell:g}′, smoothed by "
            f"{self.smoothing:g}′; peak κ = {height} "
            f"at RA {self.ra[peak]:.4f}, Dec {self.dec[peak]:.4f}"
            + (f"; {self.calibration})" if self.calibration else ")")
        )

    def plot(self) -> "Figure":
        """Draw the E-mode beside the B-mode, with north up and east to the left.

        Returns
        -------
        matplotlib.figure.Figure
            Two panels that share a colour scale, with contours of significance.
        """
        (ra,), (dec,) = _centre(self.ra, self.dec)
        labels = f"west of RA {ra:.3f} (arcmin)", f"north of Dec {dec:z.3f} (arcmin)"
        modes = np.reshape([self.kappa, self.kappa_b], (2, *self.shape))
        return plots.masses(modes, self.kappa_err.reshape(self.shape), self.cell, labels)


def mass_map(shears: ShearMap, smoothing: Any) -> MassMap:
    """Turn a map of shear into one of convergence.

    Parameters
    ----------
    shears
        Of `shear_map` with `cell`. Cells of half the smoothing or less lose no detail.
    smoothing
        The sigma of a Gaussian, in arcminutes unless it carries a unit. At least half a cell.

    Returns
    -------
    MassMap
        `kappa`, its B-mode `kappa_b`, and their error `kappa_err` in each cell.

    Notes
    -----
    κ_E + iκ_B is the shear, convolved with −e^(−2iφ) [1 − (1 + x) e^(−x)] / πθ², where
    x = θ²/2σ² (Kaiser & Squires 1993). The sky is taken as flat, the reduced shear as the shear,
    and the shear outside the field as zero. So κ is low by about its mean over the field.

    Examples
    --------
    >>> west, north = np.random.default_rng(0).uniform(-5, 5, (2, 4000))
    >>> g = -0.05 * (west + 1j * north) / (west - 1j * north)  # tangential about the middle
    >>> catalog = {"ra": 30 - west / 60, "dec": north / 60, "e1": g.real, "e2": g.imag}
    >>> found = pdfsym.mass_map(pdfsym.shear_map(catalog, cell=0.4), smoothing=1)
    >>> print(f"{found.ra[np.nanargmax(found.kappa)]:.2f}")
    30.00
    """
    from scipy.ndimage import gaussian_filter
    from scipy.signal import fftconvolve

    if not (isinstance(shears, ShearMap) and shears.shape):
        raise ValueError("a mass map takes the result of shear_map with cell, not with nside")
    if min(shears.shape) < _LEAST_CELLS:
        raise ValueError(f"a mass map needs at least {_LEAST_CELLS} cells on a side: lower cell")
    given = np.asarray(in_unit("smoothing", smoothing, "arcmin")).item()
    widest = shears.cell * max(shears.shape)
    sigma = number("smoothing, in arcminutes,", given, 0.499 * shears.cell, widest) / shears.cell

    g = (shears.g1 + 1j * shears.g2) * np.exp(
        -2j * turn_to(shears.ra, shears.dec, *_centre(shears.ra, shears.dec))
    )
    weight = next(x for x in (shears.response, shears.weight, shears.n) if x is not None)
    weight = np.where(np.isfinite(g), weight, 0.0).reshape(shears.shape)
    if not weight.any():
        raise ValueError("the map has no cell with a shear")
    # Over the weight nearby, a gap between galaxies is no gap in the shear.
    nearby = gaussian_filter(weight, 2 * sigma, mode="reflect")
    typical = np.median(nearby[weight > 0])
    share = weight / np.maximum(nearby, typical * (1 - _LEAST_COVERED))
    variance = (shears.g1_err**2 + shears.g2_err**2) / 2
    variance = np.nan_to_num(np.where(np.isfinite(variance), variance, np.abs(g) ** 2 / 2))

    kernel = _kernel(shears.shape, sigma)
    kappa = fftconvolve(share * np.nan_to_num(g).reshape(shears.shape), kernel, "same")
    noise = fftconvolve(share**2 * variance.reshape(shears.shape), np.abs(kernel) ** 2, "same")
    covered = gaussian_filter(weight, sigma, mode="reflect") > _LEAST_COVERED * typical
    maps = (
        np.where(covered, x, np.nan).ravel() for x in (kappa.real, kappa.imag, noise.clip(0) ** 0.5)
    )
    return MassMap(
        shears.ra,
        shears.dec,
        *(next(maps), next(maps), next(maps)),
        shears.shape,
        shears.cell,
        float(given),
        shears.survey,
        shears.calibration,
    )


def _centre(ra: Floats, dec: Floats) -> tuple[Floats, Floats]:
    return directions(unit_vectors(ra, dec).sum(axis=1, keepdims=True))


def _kernel(shape: tuple[int, ...], sigma: float) -> Any:
    """It reaches from any cell to any other, in units of a cell."""
    north, west = np.ogrid[1 - shape[0] : shape[0], 1 - shape[1] : shape[1]]
    step = west + 1j * north
    x = np.abs(step) ** 2 / (2 * sigma**2)
    return ((1 + x) * np.exp(-x) - 1) / (np.pi * np.where(x > 0, step, 1) ** 2)
