"""A frame whose sky and noise are known."""

from dataclasses import dataclass

from pdfsym.pixels.noise import NoisePower

from .background import Background, Mesh
from .planes import Planes


@dataclass(frozen=True)
class MeasuredFrame:
    """A frame's planes, with its sky and the spectrum of its noise."""

    planes: Planes
    sky: Background
    noise: NoisePower

    @property
    def sigma(self) -> float:
        """The typical noise of a pixel, in the units of the planes."""
        return self.noise.variance**0.5 / self.planes.unit

    @property
    def scatter(self) -> Mesh:
        """The noise of a pixel across the frame, in the same units."""
        return self.sky.noise.times(self.sigma)
