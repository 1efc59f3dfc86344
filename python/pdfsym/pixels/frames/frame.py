"""An image of the sky, with all that is known about it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from pdfsym._base.checks import Array

from .containers import parts_of


@dataclass(frozen=True, eq=False)
class Frame:
    """An image of many sources, as `read_frame` and the mocks give it.

    `measure_scene`, `measure_image` and `check_scene` take one in place of an array, as they take
    astropy's NDData and image HDUs. An argument that is given beside it replaces the frame's own.
    """

    image: Array
    """The pixels, in any unit of flux, with or without the sky."""
    psf: Any = None
    """An image, a Piff or PSFEx model, a PsfGrid, a function of zero-based (x, y), or Stars."""
    wcs: Any = None
    """An astropy WCS, or a gwcs."""
    mask: Array | None = None
    """Not zero where a pixel is bad."""
    saturation: float | None = None
    """The level from which a pixel is saturated."""
    sources: Any = None
    """A mock's true sources: x y, ra dec with a WCS, and flux, snr, half_light_radius, is_star,
    g1_true and g2_true.
    """
    _: KW_ONLY
    weight: Array | None = None
    """Each pixel's inverse variance."""
    gain: float | None = None
    """Electrons for each unit of the image, which give the sources' own Poisson noise."""
    band: str | None = None
    """The filter's name, which a catalogue records as meta["band"]."""
    exposure: str | None = None
    """The exposure's name, which its CCDs share. A catalogue has it in the column `exposure`."""
    noise_image: Array | None = None
    """An image of noise like the frame's own, with no sources, which gives its spectrum."""
    zero_point: float | None = None
    """The magnitude of a source whose pixels sum to 1."""

    @property
    def planes(self) -> dict[str, Array]:
        """The mask and the weight, by those names, if the frame has them."""
        given = {"mask": self.mask, "weight": self.weight}
        return {name: plane for name, plane in given.items() if plane is not None}

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that go with `image`, if that is given as an array."""
        return {"wcs": self.wcs, "saturation": self.saturation, **self.planes}


def as_frame(image: Any, **given: Any) -> Frame:
    """Make a frame of a user's arguments. Those that are not None replace a Frame's own."""
    if isinstance(image, Frame):
        own = {field.name: getattr(image, field.name) for field in fields(Frame)}
    elif isinstance(image, Mapping):
        raise ValueError("only measure_scene takes a dict of bands: give one of them")
    else:
        own = parts_of(image)
    return Frame(**own | {name: value for name, value in given.items() if value is not None})
