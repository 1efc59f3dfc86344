"""Statistics of catalogues with positions on the sky."""

from .bias import ShearBias, shear_bias
from .correlations import Correlation, correlation
from .groups import GroupedShear, shear_by
from .lensing import TangentialShear, tangential_shear
from .maps import ShearMap, shear_map

__all__ = [
    "Correlation",
    "GroupedShear",
    "ShearBias",
    "ShearMap",
    "TangentialShear",
    "correlation",
    "shear_bias",
    "shear_by",
    "shear_map",
    "tangential_shear",
]
