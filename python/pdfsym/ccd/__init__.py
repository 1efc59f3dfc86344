"""From a CCD frame to a catalogue in the sky frame."""

from .exposure import measure_image
from .psfs import Stars

__all__ = ["Stars", "measure_image"]
