"""Mock data with a known shear (section 4 of the paper)."""

from pdfsym.frames.frame import Frame

from .bands import Bands
from .defects import Defects
from .discs import SersicDiscs
from .distributions import PowerLaw, add_noise, sample
from .frames import Frames
from .pairs import Pairs, correlated_shears, pairs
from .points import Gaussian, Moffat, PointGalaxies
from .sky import Sky
from .stream import Block, Mock

__all__ = [
    "Bands",
    "Block",
    "Defects",
    "Frame",
    "Frames",
    "Gaussian",
    "Mock",
    "Moffat",
    "Pairs",
    "PointGalaxies",
    "PowerLaw",
    "SersicDiscs",
    "Sky",
    "add_noise",
    "correlated_shears",
    "pairs",
    "sample",
]
