"""Arguments of a measurement that come as files."""

from pdfsym.pixels.noise import NoisePower, noise_power
from pdfsym.pixels.scene.weights import SceneWeights

from .access import FileError, PathLike, reading, sniff, split_member, unzipped
from .formats import fits_io
from .formats.tables import read_table
from .frames import read_frame
from .stamps import open_stamps

# A noise spectrum is measured on up to this many pixels of blanks.
_MOST_PIXELS = 1 << 25


def read_scene_weights(name: PathLike) -> SceneWeights:
    """Read what `pdfsym train` or `save_result` wrote."""
    table = read_table(name)
    with reading(split_member(name)[0]):
        if table.meta.get("result") != SceneWeights.__name__:
            raise ValueError("it holds no weights for a scene; pdfsym train makes them")
        return SceneWeights.from_table(table)


def read_noise_power(name: PathLike) -> NoisePower:
    """Read a saved spectrum; or measure one, from blank stamps or from a frame."""
    path = split_member(name)[0]
    try:
        table = read_table(name)
    except FileError:  # then it should hold images, whose reader will say what is wrong with it
        pass
    else:
        if table.meta.get("result") == NoisePower.__name__:
            with reading(path):
                return NoisePower.from_table(table)
    with reading(path):
        if _holds_frame(name):
            frame = read_frame(name)
            return noise_power(frame.image, mask=frame.mask)
        with open_stamps(name, "noise") as files:
            blanks = files["noise"]
            images = blanks.read(0, min(len(blanks), _MOST_PIXELS // blanks.largest + 1))
            return noise_power(images[0] if len(blanks) == 1 else images)


def _holds_frame(name: PathLike) -> bool:
    with unzipped(split_member(name)[0]) as plain:
        if sniff(plain) != "fits":
            return False
        with fits_io.open_fits(plain) as hdus:
            shapes = [hdu.shape for hdu in fits_io.image_hdus(hdus)]
    return all(len(shape) == 2 for shape in shapes) and max(map(max, shapes), default=0) > 256
