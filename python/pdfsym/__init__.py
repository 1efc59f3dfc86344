"""Weak-lensing shear from Fourier_Quad estimators and PDF symmetrisation."""

from . import mocks, paper
from .batch import BatchReport, measure_files
from .ccd import Stars, measure_image
from .checks import PdfsymWarning
from .constant_shear import Shear, shear
from .counts import count_bins
from .estimators import measure, power_spectrum
from .files.access import FileError
from .files.catalogs import read_catalog, write_catalog
from .flags import Flag
from .pairs import PairCorrelation, pair_correlation
from .redshift import redshift_weights
from .rotation import remove_field_distortion, rotate
from .runtime import __version__, info
from .saving import load_result, save_result, write_sacc
from .score import ScoreWeights, learn_weights, score_shapes
from .sky import (
    Correlation,
    GroupedShear,
    ShearBias,
    ShearMap,
    TangentialShear,
    correlation,
    shear_bias,
    shear_by,
    shear_map,
    tangential_shear,
)
from .symmetrization import Symmetrization, symmetrize

__all__ = [
    "BatchReport",
    "Correlation",
    "FileError",
    "Flag",
    "GroupedShear",
    "PairCorrelation",
    "PdfsymWarning",
    "ScoreWeights",
    "Shear",
    "ShearBias",
    "ShearMap",
    "Stars",
    "Symmetrization",
    "TangentialShear",
    "__version__",
    "correlation",
    "count_bins",
    "info",
    "learn_weights",
    "load_result",
    "measure",
    "measure_files",
    "measure_image",
    "mocks",
    "pair_correlation",
    "paper",
    "power_spectrum",
    "read_catalog",
    "redshift_weights",
    "remove_field_distortion",
    "rotate",
    "save_result",
    "score_shapes",
    "shear",
    "shear_bias",
    "shear_by",
    "shear_map",
    "symmetrize",
    "tangential_shear",
    "write_catalog",
    "write_sacc",
]
