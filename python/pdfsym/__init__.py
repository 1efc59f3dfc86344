"""Weak-lensing shear from Fourier_Quad estimators and PDF symmetrisation."""

from . import mocks, paper
from ._base.checks import PdfsymWarning
from ._base.runtime import __version__, info
from .catalog.catalog import Catalog
from .catalog.files import read_catalog, write_catalog
from .catalog.flags import Flag
from .catalog.rotation import flip_g2, remove_field_distortion, rotate
from .catalog.tiles import trim_tiles
from .fitting.counts import count_bins
from .fitting.score import ScoreWeights
from .fitting.symmetrization import Symmetrization, symmetrize
from .frames.band_files import read_bands
from .frames.files import read_frame
from .frames.frame import Frame
from .frames.noise import NoisePower, noise_power
from .io.errors import FileError
from .io.results import load_result, save_result
from .psf.files import read_psf
from .psf.grids import PsfGrid
from .psf.residuals import psf_residuals
from .psf.stars import Stars
from .reports.report import Report, report
from .reports.verdicts import NullTest
from .runs.batch import BatchReport, measure_files
from .scene.check import SceneCheck, check_scene
from .scene.defect_maps import DefectMap, find_defects
from .scene.measure import measure_scene, plot_scene
from .scene.training import train_scene_weights
from .scene.weights import SceneWeights
from .stamps.cutouts import measure_image
from .stamps.estimators import measure, power_spectrum
from .statistics.bias import ShearBias, shear_bias
from .statistics.constant_shear import Shear, shear
from .statistics.correlation import Correlation, correlation
from .statistics.exports import joint_covariance, write_sacc
from .statistics.given_pairs import PairCorrelation, pair_correlation
from .statistics.groups import GroupedShear, shear_by
from .statistics.lensing import TangentialShear, tangential_shear
from .statistics.maps import ShearMap, shear_map, write_healpix
from .statistics.mass_maps import MassMap, mass_map
from .statistics.modes import ApertureMass, Cosebis, aperture_mass, cosebis
from .statistics.psf_errors import PsfStatistics, psf_statistics
from .statistics.redshift import redshift_weights
from .statistics.shapes import learn_weights, score_shapes

__all__ = [
    "ApertureMass",
    "BatchReport",
    "Catalog",
    "Correlation",
    "Cosebis",
    "DefectMap",
    "FileError",
    "Flag",
    "Frame",
    "GroupedShear",
    "MassMap",
    "NoisePower",
    "NullTest",
    "PairCorrelation",
    "PdfsymWarning",
    "PsfGrid",
    "PsfStatistics",
    "Report",
    "SceneCheck",
    "SceneWeights",
    "ScoreWeights",
    "Shear",
    "ShearBias",
    "ShearMap",
    "Stars",
    "Symmetrization",
    "TangentialShear",
    "__version__",
    "aperture_mass",
    "check_scene",
    "correlation",
    "cosebis",
    "count_bins",
    "find_defects",
    "flip_g2",
    "info",
    "joint_covariance",
    "learn_weights",
    "load_result",
    "mass_map",
    "measure",
    "measure_files",
    "measure_image",
    "measure_scene",
    "mocks",
    "noise_power",
    "pair_correlation",
    "paper",
    "plot_scene",
    "power_spectrum",
    "psf_residuals",
    "psf_statistics",
    "read_bands",
    "read_catalog",
    "read_frame",
    "read_psf",
    "redshift_weights",
    "remove_field_distortion",
    "report",
    "rotate",
    "save_result",
    "score_shapes",
    "shear",
    "shear_bias",
    "shear_by",
    "shear_map",
    "symmetrize",
    "tangential_shear",
    "train_scene_weights",
    "trim_tiles",
    "write_catalog",
    "write_healpix",
    "write_sacc",
]
