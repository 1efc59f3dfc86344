"""Weak-lensing shear from Fourier_Quad estimators and PDF symmetrisation."""

from . import mocks
from .batch import BatchReport, measure_files
from .ccd import Stars, measure_image
from .files.access import FileError
from .files.catalogs import read_catalog, write_catalog
from .score import ScoreWeights, learn_weights, score_shapes
from .saving import load_result, save_result, write_sacc
from .sky import Correlation, GroupedShear, ShearBias, ShearMap, TangentialShear, correlation, shear_bias, shear_by, shear_map, tangential_shear
from .checks import PdfsymWarning
from .constant_shear import Shear, shear
from .counts import count_bins
from .estimators import measure, power_spectrum
from .flags import Flag
from .pairs import PairCorrelation, pair_correlation
from .redshift import redshift_weights
from .rotation import remove_field_distortion, rotate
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
    "shear", "load_result", "save_result", "write_sacc", "Correlation", "GroupedShear", "ShearBias", "ShearMap", "TangentialShear", "correlation", "shear_bias", "shear_by", "shear_map", "tangential_shear", "ScoreWeights", "learn_weights", "score_shapes", "BatchReport", "measure_files", "Stars", "measure_image", "FileError", "read_catalog", "write_catalog", "remove_field_distortion",
    "mocks", "PairCorrelation", "pair_correlation", "redshift_weights", "rotate",
    "symmetrize",
]
