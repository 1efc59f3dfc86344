"""Weak-lensing shear from Fourier_Quad estimators and PDF symmetrisation."""

from . import _aliases, mocks, paper
from ._base.checks import PdfsymWarning
from ._base.runtime import __version__, info
from .catalogs.flags import Flag
from .catalogs.rotation import flip_g2, remove_field_distortion, rotate
from .catalogs.tiles import trim_tiles
from .files.access import FileError
from .files.bands import read_bands
from .files.catalogs import read_catalog, write_catalog
from .files.frames import read_frame
from .files.psfs import read_psf
from .files.runs.batch import BatchReport, measure_files
from .fitting.counts import count_bins
from .fitting.score.catalogs import learn_weights, score_shapes
from .fitting.score.weights import ScoreWeights
from .fitting.symmetrization import Symmetrization, symmetrize
from .pixels.estimators import measure, power_spectrum
from .pixels.frames.exposure import measure_image
from .pixels.frames.frame import Frame
from .pixels.frames.psf_grid import PsfGrid
from .pixels.frames.psfs import Stars
from .pixels.noise import NoisePower, noise_power
from .pixels.residuals.catalog import psf_residuals
from .pixels.scene.catalog import measure_scene, plot_scene
from .pixels.scene.check import SceneCheck, check_scene
from .pixels.scene.found import DefectMap, find_defects
from .pixels.scene.training import train_scene_weights
from .pixels.scene.weights import SceneWeights
from .statistics.bias import ShearBias, shear_bias
from .statistics.constant_shear import Shear, shear
from .statistics.groups import GroupedShear, shear_by
from .statistics.pairs import PairCorrelation, pair_correlation
from .statistics.redshift import redshift_weights
from .statistics.saving import load_result, save_result
from .statistics.sky.correlations import Correlation, correlation
from .statistics.sky.exports import write_sacc
from .statistics.sky.healpix_files import write_healpix
from .statistics.sky.joint import joint_covariance
from .statistics.sky.lensing import TangentialShear, tangential_shear
from .statistics.sky.maps import ShearMap, shear_map
from .statistics.sky.mass_maps import MassMap, mass_map
from .statistics.sky.modes.measures import aperture_mass, cosebis
from .statistics.sky.modes.results import ApertureMass, Cosebis
from .statistics.sky.psf.correlations import psf_statistics
from .statistics.sky.psf.results import PsfStatistics
from .validation.reports import Report, report
from .validation.verdicts import NullTest

__all__ = [
    "ApertureMass",
    "BatchReport",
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


_aliases.install()
