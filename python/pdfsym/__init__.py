"""Weak-lensing shear from Fourier_Quad estimators and PDF symmetrisation."""

from .checks import PdfsymWarning
from .constant_shear import Shear, shear
from .counts import count_bins
from .estimators import measure, power_spectrum
from .flags import Flag
from .runtime import __version__, info
from .symmetrization import Symmetrization, symmetrize

__all__ = [
    "Flag",
    "PdfsymWarning",
    "Shear",
    "Symmetrization",
    "__version__",
    "count_bins",
    "info",
    "measure",
    "power_spectrum",
    "shear",
    "symmetrize",
]
