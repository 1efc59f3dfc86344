"""Weak-lensing shear from Fourier_Quad estimators and PDF symmetrisation."""

from . import mocks
from .checks import PdfsymWarning
from .constant_shear import Shear, shear
from .counts import count_bins
from .estimators import measure, power_spectrum
from .flags import Flag
from .pairs import PairCorrelation, pair_correlation
from .redshift import redshift_weights
from .rotation import rotate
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
    "mocks", "PairCorrelation", "pair_correlation", "redshift_weights", "rotate",
    "symmetrize",
]
