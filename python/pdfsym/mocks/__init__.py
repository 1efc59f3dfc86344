"""Mock data with a known shear (section 4 of the paper)."""

from .discs import SersicDiscs
from .distributions import PowerLaw, sample
from .frames import Frame, Frames
from .noise import add_noise
from .pairs import Pairs, correlated_shears, pairs
from .points import PointGalaxies
from .psfs import Gaussian, Moffat
from .stream import Block, Mock

__all__ = [
    "Block",
    "Frame",
    "Frames",
    "Gaussian",
    "Mock",
    "Moffat",
    "Pairs",
    "PointGalaxies",
    "PowerLaw",
    "SersicDiscs",
    "add_noise",
    "correlated_shears",
    "pairs",
    "sample",
]
