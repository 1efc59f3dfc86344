"""Each option of pdfsym, declared once with its type, its default and its help.

A function takes a group of options as keywords, a command takes it as flags, and a run over files
takes those that have flags. This stands beside the library, so that `--help` need not import that.
"""

import ast
import inspect
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, TypeVar, dataclass_transform

Group = TypeVar("Group", bound=type)
DEFAULT_FLOOR = 0.8


def flag(default: Any, metavar: Any = None, *, is_file: bool = False, **parsing: Any) -> Any:
    """Declare an option that the commands have too. `parsing` goes to argparse.

    But `name` replaces the flag's own, and `off` is the help of a second flag that gives False.
    """
    return field(default=default, metadata={"is_file": is_file, "metavar": metavar, **parsing})


def file(**parsing: Any) -> Any:
    """Declare one that the commands, and runs over files, take as a file."""
    return flag(None, "FILE", is_file=True, **parsing)


@dataclass_transform(frozen_default=True, kw_only_default=True)
def group(options: Group) -> Group:
    """Make a class a group of options. The docstring under each is its help."""
    dataclass(frozen=True, kw_only=True, eq=False)(options)
    return options


def help_of(options: type) -> dict[str, str]:
    """Return the help of each option of a group."""
    texts: dict[str, str] = {}
    for base in reversed(options.__mro__):
        texts |= _docstrings().get(base.__name__, {})
    return texts


def flags_of(*groups: type) -> dict[str, Mapping[str, Any]]:
    """Return what `flag` was told of each option of some groups that has one."""
    return {one.name: one.metadata for each in groups for one in fields(each) if one.metadata}


@cache
def _docstrings() -> dict[str, dict[str, str]]:
    source = ast.parse(inspect.getsource(inspect.getmodule(flag)))  # type: ignore[arg-type]
    return {
        node.name: {
            ast.unparse(option.target): " ".join(ast.literal_eval(text.value).split())
            for option, text in itertools.pairwise(node.body)
            if isinstance(option, ast.AnnAssign) and isinstance(text, ast.Expr)
        }
        for node in source.body
        if isinstance(node, ast.ClassDef)
    }


def count(text: str) -> int:
    """Read a whole number, which may be written as 1e5."""
    value = float(text)
    if not value.is_integer():
        raise ValueError(text)
    return int(value)


def limit(text: str) -> float | None:
    """Read a number, or inf for no limit."""
    return None if float(text) == float("inf") else float(text)


def number_or_name(text: str) -> int | float | str:
    """Read a number, or else the name of a column, a file or a CCD."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text


def renames(text: str) -> dict[str, str]:
    """Read NAME=THEIRS,NAME=THEIRS."""
    return dict(item.split("=", 1) for item in text.split(","))


def properties(text: str) -> dict[str, int | float | str]:
    """Read NAME=NUMBER,NAME=COLUMN."""
    return {name: number_or_name(value) for name, value in renames(text).items()}


@group
class Options:
    """The base of every group."""


@group
class ThreadOptions(Options):
    """For work on this machine."""

    threads: int | None = flag(None, "N")
    """The number of threads, by default one for each core. Results do not depend on it."""


@group
class CatalogOptions(ThreadOptions):
    """How a catalogue is read."""

    where: str | None = flag(None, "CONDITION")
    """Keep only the rows that meet a condition, such as 'snr > 10 and z < 1.2'."""
    columns: Mapping[str, str] | None = flag(None, "G1=NAME,...", type=renames)
    """For each name that pdfsym expects, such as e1, the catalogue's own name of that column. A
    unit may follow it, as in ra=RA[rad]. R=1 says that e1 and e2 are calibrated shears.
    """
    survey: str | None = flag(None, "NAME")
    """Read a survey's public catalogue with its published weights and calibration: des-y3, des-y6,
    rubin, hsc or kids. Add +raw, as in kids+raw, to leave the published multiplicative bias to a
    likelihood. Give none for a catalogue that only looks like a survey's.
    """
    flip_g2: bool = flag(False)
    """Change the sign of the second component, for shapes whose axes point east and north."""
    remove_field: bool = flag(False)
    """Remove the field distortion that is in the columns gf1 and gf2. By default that is done only
    if the catalogue records that it includes it.
    """
    verify: bool = flag(True)
    """Refuse a file that fails its checksums, or that has lost rows since pdfsym wrote it."""
    max_memory: float = flag(2000.0, "MB")
    """The memory to use beyond Python's own, in MB. Large files are read in parts, but for text,
    gzip and a survey's recipe, and what does not fit goes to the folder TMPDIR.
    """
    client: Any = None
    """A Dask client, whose workers then read the parts and do the sums."""


@group
class AverageOptions(Options):
    """How a catalogue's rows become shapes that add up."""

    method: str | None = flag(None, choices=("pdf", "mean", "score"))
    """How estimators become a shear: "pdf" symmetrises their PDF, "mean" averages them, and "score"
    is joint symmetrisation. By default it is the most precise one that is unbiased for the rows,
    and stamps that none can measure are refused. Shapes e1 e2 R are always averaged.
    """
    normalize: bool = flag(False)
    """Divide the estimators by the flux squared, so that bright galaxies do not rule the mean."""
    weights: Any = file()
    """The weights of the method "score". By default they are learnt from the catalogue."""
    weight_column: str | None = flag(None, "COLUMN")
    """The column of each row's weight, which must not depend on its shape. The method "pdf" then
    takes its smooth form, an average.
    """
    id_column: str | None = flag(None, "COLUMN")
    """Rows that share a value in this column are one galaxy, and are averaged first. Without
    it, rows that repeat a place on the sky are added, as those of frames that overlap are.
    """


@group
class FitOptions(AverageOptions):
    """The same, for a statistic that can also count them in bins."""

    bins: int = flag(8, "N")
    """The even number of bins of the PDF, for the method "pdf"."""


@group
class BiasOptions(Options):
    """Of `shear_bias`."""

    groups: int = flag(10, "N")
    """Each galaxy's known shear is taken off, and the rest is measured in so many bins of it."""


@group
class MeanOptions(Options):
    """Of the statistics on the sky."""

    subtract_mean: bool | None = flag(None)
    """Take each tomographic bin's mean shear off first. By default only a survey's recipe does, and
    only where the catalogue covers 200 square degrees of one of its fields.
    """


@group
class MapOptions(MeanOptions):
    """Of `shear_map`."""

    cell: Any = flag(None, "ARCMIN", type=float)
    """Use a square grid whose cells have this side, in arcminutes. All its cells are listed."""
    nside: int | None = flag(None, "N")
    """Use HEALPix with this nside instead. Only the cells that hold galaxies are listed."""


@group
class TomographyOptions(Options):
    """The sources' tomographic bins."""

    z_edges: Any = flag(None, "Z", type=float, nargs="+")
    """The edges of tomographic bins in the column z."""
    bin_column: str | None = flag(None, "COLUMN")
    """In their place, the column of each row's tomographic bin, as a whole number or a name. A row
    with a negative or missing value is in none. A column z then only gives n(z).
    """


@group
class TreeOptions(Options):
    """Of any statistic that sums pairs."""

    patches: Any = flag(None, "N|COLUMN", type=number_or_name)
    """The patches of sky for a jackknife covariance: their number, or a column that labels them.
    Python also takes an earlier result, whose patches are then used again.
    """
    slop: float = flag(0.024)
    """The rms radius of the tree's cells, as a share of the separation. Smaller is slower and more
    exact, and 0 is exact.
    """


@group
class TwoPointOptions(MeanOptions, TomographyOptions, TreeOptions):
    """Of those that a likelihood may take."""

    exclude: str | Sequence[str] = flag((), "COLUMN", nargs="+")
    """Leave out the pairs that share a value in any of these columns, such as exposure."""


@group
class CorrelationOptions(TwoPointOptions):
    """Of `correlation`."""

    max_pairs: float | None = flag(1e7, "N", type=limit)
    """The most pairs to take one by one in a bin of separation, over all tomographic bins. None,
    or inf in the command, takes all.
    """
    large: str = flag("tree", choices=("tree", "subsample", "cells"))
    """What the method "pdf" does in a bin with more pairs. "tree" sums them all through cells, in
    the method's smooth form. "subsample" counts a share of them, and "cells" first averages the
    galaxies in cells a tenth of the separation wide. Averages always take the tree.
    """
    seed: Any = flag(None, type=int)
    """Fixes the pseudo-shears and any subsample, whatever the threads, patches or cluster."""


@group
class LensOptions(TwoPointOptions):
    """Of `tangential_shear`."""

    lens_weight_column: str | None = flag(None, "COLUMN")
    """The column of each lens's weight. Random points that have it are weighed too."""
    randoms: Any = file()
    """Random points like the lenses, whose signal is subtracted. They give the boost factor."""
    boost: bool = flag(False)
    """Multiply the signal by that factor, to undo its dilution by sources that belong to lenses."""
    cosmology: Any = flag(None, "NAME")
    """Measure Delta Sigma in one of astropy's cosmologies, such as Planck18. The lenses and random
    points need the column z, and so do the sources unless `source_z` is given.
    """
    source_z: Any = flag(None, "Z|FILE", is_file=True, type=number_or_name)
    """One redshift for all sources, or their distribution as (z, n), a table or a file. Several
    distributions are those of the tomographic bins. If no bins are asked for, they go by the column
    z_bin, and the bins are averaged into one profile.
    """
    z_gap: float = flag(0.1)
    """How far behind its lens a source must lie in redshift, unless it has a distribution."""
    comoving: bool = flag(False)
    """Give comoving radii and Delta Sigma, in place of physical ones."""
    h_units: bool = flag(False)
    """Give them in Mpc/h and h Msun/pc^2."""
    max_pairs: float | None = flag(1e5, "N", type=limit)
    """The most pairs to take one by one in a bin. None, or inf in the command, takes all."""
    seed: Any = flag(0, type=int)
    """Fixes any subsample of the pairs."""


@group
class ModeOptions(TwoPointOptions):
    """Of both kinds of E-modes and B-modes."""

    theta_bins: int | None = flag(None, "N")
    """The number of logarithmic bins that pairs are summed in, up to 200. By default there are
    enough for a binning error of about 1e-4.
    """


@group
class CosebiOptions(ModeOptions):
    """Of `cosebis`."""

    modes: int = flag(5, "N")
    """The number of COSEBIs, up to 20."""


@group
class ApertureOptions(ModeOptions):
    """Of `aperture_mass`."""

    aperture: str = flag("gaussian", choices=("gaussian", "polynomial"))
    """The filter of the aperture mass. "gaussian" is that of Crittenden et al. 2002 and TreeCorr's
    default, and needs pairs out to 8 radii. "polynomial" is that of Schneider et al. 1998, and
    needs them to 2 radii.
    """


@group
class LeakageOptions(TreeOptions):
    """Of `psf_statistics`."""

    subtract_mean: bool | str | None = flag(None)
    """Take the mean off the shear and off the stars' fields. By default only a survey's recipe
    does. In Python, "galaxies" takes it off the shear alone, as shear-psf-leakage does, which makes
    alpha too small if the PSF has a mean shape.
    """


@group
class ReportOptions(TomographyOptions):
    """Of `report`."""

    title: str | None = flag(None)
    """The title of the page. By default it names the catalogue's file."""
    residuals: Any = file(nargs="+")
    """Tables that compare stars with the PSF model, from pdfsym or from Piff. By default they are
    those that the measurement wrote beside the catalogue's file.
    """
    stars: Any = file()
    """Positions to test the shear about, such as bright stars. By default, those of `residuals`."""
    randoms: Any = file()
    """Random points within the survey. By default they are drawn where there are galaxies."""
    theta_min: float | None = flag(None, "ARCMIN")
    """The smallest separation to test, in arcminutes. By default it is chosen to suit the field."""
    theta_max: float | None = flag(None, "ARCMIN")
    """The largest one. By default it is a quarter of the field's side."""
    patches: int | None = flag(None, "N")
    """The number of patches for the jackknife, from 20. By default there are up to 100."""
    area: float | None = flag(None, "DEG2")
    """The survey's area in square degrees, for n_eff. By default it is found from the rows."""
    pixel_scale: float | None = flag(None, "ARCSEC")
    """The side of a pixel in arcseconds, for a catalogue of one frame that has no WCS."""
    cosmic_shear: bool = flag(True)
    """Allow for cosmic shear on scales larger than a patch, which moves the mean shear of any real
    field. Turning it off for a simulation that has none makes the tests sharper.
    """
    seed: Any = flag(0, type=int)
    """The seed of the random points."""


@group
class PixelOptions(ThreadOptions):
    """For any pixels."""

    beta: Any = flag(None, "PIXELS", type=float)
    """The sigma of the Gaussian that the image is smoothed to once the PSF is removed, in pixels.
    Stamps may each have their own. By default it is 1.5 times the PSF's own scale for stamps, and
    for a scene from 1.1 times in a deep frame to 1.4 times in a shallow one.
    """
    noise_power: Any = file()
    """The spectrum of correlated noise, whose level then follows the pixels' own. The command takes
    blank stamps, a frame or a saved spectrum. By default it is measured from the pixels.
    """
    psf_oversampling: Any = flag(1, "N", type=float)
    """The samples to a pixel of an image of the PSF, which must include the pixel's response. The
    command takes it from the PSF's header by default.
    """


@group
class EstimatorOptions(Options):
    """Of the paper's estimators."""

    extended: bool | None = flag(None)
    """Add the columns that joint symmetrisation needs. By default they are added, unless no noise
    is subtracted.
    """
    noise_variance: Any = flag(None, "VAR", type=float)
    """The variance of a pixel's noise for those columns, for all stamps or for each. By default it
    comes from the floor.
    """
    floor: float | None = flag(DEFAULT_FLOOR, "SHARE")
    """The mean power beyond this share of the Nyquist frequency is subtracted as white noise. In
    Python, None subtracts no floor, and `noise_power` at its own level.
    """


@group
class StampOptions(PixelOptions, EstimatorOptions):
    """Of `measure`."""

    jacobian: Any = flag(None, ("DUDX", "DUDY", "DVDX", "DVDY"), type=float, nargs=4)
    """The matrix [[du/dx, du/dy], [dv/dx, dv/dy]], with u west and v north, for all stamps or for
    each. The estimators are then in the axes of the sky.
    """


@group
class PlaneOptions(Options):
    """Which pixels hold data."""

    mask: Any = file()
    """An image that is not zero where pixels are bad. By default it is the input's own."""
    weight: Any = file()
    """An image of inverse variance, by default the input's own. A pixel is bad where it is under a
    fiftieth of the usual.
    """


@group
class FrameOptions(PixelOptions, PlaneOptions):
    """How a frame is prepared."""

    wcs: Any = None
    """An astropy WCS or a gwcs. With it, shapes are in the axes of the sky."""
    background: Any = None
    """A level of the sky to subtract. By default it is mapped across the frame."""
    saturation: Any = flag(None, "LEVEL", type=float)
    """The level from which a pixel is saturated, before the sky is subtracted. By default it is the
    header's SATURATE.
    """
    auto_mask: Any = flag(
        True, "KIND", nargs="+", off="Do not search for defects, bright stars or large galaxies."
    )
    """What to find and mask: "sharp" pixels such as cosmic rays, "straight" trails, spikes and
    steps, "interpolated" columns, and in a scene "bright" stars and "large" galaxies. Python also
    takes True for all, and False for none.
    """
    fill: bool = flag(True)
    """Predict isolated bad pixels from their neighbours, so that no area is lost about them."""
    chip: int | str | None = flag(None, "CCD", type=number_or_name)
    """The CCD to use, if the PSF model has several."""
    psf_properties: Mapping[str, Any] | None = flag(
        None, "NAME=VALUE,...", type=properties, name="--psf-property"
    )
    """What the PSF model needs beyond a position, such as a colour. Each is a number, or for stamps
    and stars the name of a column of their list.
    """


@group
class ListOptions(Options):
    """A user's sources."""

    positions: Any = file()
    """A table of sources with ra dec or zero-based x y, whose columns are kept. Stamps are cut at
    them, in place of detected sources. In a scene each peak takes the nearest within 2.5 beta.
    """


@group
class CutoutOptions(ListOptions, EstimatorOptions):
    """Of `measure_image`."""

    size: int | None = flag(None, "PIXELS")
    """The side of a stamp in pixels. By default it is 48, or more to span 11 beta."""
    threshold: float = flag(1.5, "SIGMA")
    """The level at which sources are outlined, in units of the noise of a pixel."""
    noise_stamps: bool = flag(False)
    """Take a stamp of empty sky near each source, and subtract its power."""
    keep_distortion: bool = flag(False)
    """Remove only the WCS's rotation and flip, so that gf1 and gf2 can serve as a known shear."""
    exposure: str = ""
    """The exposure's name, for the column of that name."""


@group
class WeightOptions(Options):
    """What a scene sums."""

    snr_min: float | None = flag(None, "SNR")
    """A smooth threshold on the smoothed image, in units of its noise; by default 1.5. Unlike a cut
    on the rows, it leaves no bias.
    """
    weights: Any = file()
    """Trained weights for a scene, in place of the default ones."""


@group
class SceneOptions(ListOptions, WeightOptions):
    """Of `measure_scene`."""

    gain: Any = flag(None, "E", type=float)
    """Electrons for each unit of the image, to correct the sources' own Poisson noise; or inf for
    no correction. By default it is the header's. If there is none, or the pixels contradict it, it
    comes from the weight or from the pixels.
    """
    shape_bands: str | Sequence[str] | None = flag(None, "BAND", nargs="+")
    """The bands that give shapes, such as riz; by default all. All bands give fluxes."""
    zero_point: Any = flag(None, "MAG", type=float, nargs="+")
    """For bands, the magnitude of a source whose pixels sum to 1. By default it is the header's."""
    copies: bool = flag(True)
    """Also measure the frame sheared both ways in g1 and in g2. Any cut, weight or bin that is made
    row by row, in all five copies alike, then leaves the statistics unbiased, and they are exact
    for a strong shear. Without copies there is one row for each peak.
    """
    keep_snr: float | None = flag(None, "SNR")
    """With copies, the snr under which rows are dropped; by default 4."""
    shear_step: float | None = flag(None, "G")
    """The shear of the copies; by default 0.02."""
    seed: Any = None
    """Of the noise that is added to copies, or if the frame's own is very anisotropic. By default
    it is made from the pixels, so a result can always be repeated.
    """


@group
class CheckOptions(WeightOptions):
    """Of `check_scene`."""

    shear: float = flag(0.02, "G")
    """The size of the shear, which is put in with both signs of g1 and of g2."""
    precision: float = flag(0.004, "ERROR")
    """Noise is drawn again until the error of m is this small, and at least 10 times."""
    max_draws: int = flag(100, "N")
    """The most draws to take. Each costs about as much as measuring the frame ten times."""
    seed: Any = flag(0, type=int)
    """The seed of the fresh noise."""


@group
class FileOptions(PlaneOptions):
    """How any file of pixels is read."""

    psf: Any = file()
    """The PSF, as an image, a grid of images, or a Piff or PSFEx model. By default it is the
    input's own.
    """
    sky: float | str | None = flag(None, "LEVEL", type=number_or_name)
    """A level of the sky to subtract. For stamps, "edge" takes the median of each one's border."""
    psf_sky: float | str | None = flag(None, "LEVEL", type=number_or_name)
    """A level to subtract from the PSF's image, or "edge"."""
    mask_bits: Any = flag(None, "BIT", nargs="+")
    """The names or values of the mask's bits that mark bad pixels. By default they are all but
    those that mark sources or mended pixels, such as DETECTED.
    """


@group
class StampFileOptions(FileOptions):
    """How a file of stamps is read."""

    noise: Any = file()
    """Stamps of pure noise, one for each galaxy. By default they are the input's own NOISE."""


@group
class FrameFileOptions(FileOptions):
    """How a frame's file is read."""

    weight_type: str | None = flag(None, choices=("weight", "variance", "rms"))
    """What the weight image holds. By default the name of its HDU or file tells."""
    stars: Any = file()
    """Fit the PSF to the stars that this table lists, by ra dec or by zero-based x y."""
    psf_order: int | None = flag(None, "N")
    """The order of the polynomial by which that PSF varies across the frame. By default it is up to
    2, as the stars allow.
    """


@group
class ResidualOptions(Options):
    """Which stars a run compares with its PSF."""

    reserve: float | str = flag(0.0, "SHARE|COLUMN", type=number_or_name)
    """Hold this share of `stars` back from the fit, such as 0.2, to test the model on. A column of
    true and false may name them instead.
    """
    residual_stars: Any = file()
    """Test the model on these stars, which it was not fitted to."""


@group
class CutoutRunOptions(Options):
    """Of a run that cuts stamps from frames."""

    on_frame_only: bool = flag(False)
    """Drop the listed sources that lie off the frame or too near its edge."""


@group
class SceneRunOptions(Options):
    """Of a run over scenes."""

    bands: Sequence[str] | None = flag(None, "BAND", nargs="+")
    """The names of the bands. Either each input holds all of them, or has one in its name or
    header, or the inputs are typed in this order. Frames of other bands are left out.
    """


@group
class RunOptions(ThreadOptions):
    """Of `measure_files`."""

    detect: bool = flag(False)
    """Take the inputs as frames, and measure a stamp of each source that is found."""
    scene: bool | None = flag(None)
    """Take the inputs as frames, and measure each whole. By default they are so taken if the first
    is an image of many sources or there are `stars` or `bands`, unless stamps are to be cut.
    """
    tiles: bool | None = flag(None)
    """Take frames that overlap as the tiles of a coadd, and use each place once. By default they
    are so taken if they show the same noise.
    """
    residuals: Any = flag(False, "FILE", nargs="?", const=True)
    """Also compare stars with the PSF model, and write that to this file. With no name it goes to
    OUTPUT-residuals, where the report finds it.
    """
    overwrite: bool = flag(False)
    """Replace output files that already exist."""
    client: Any = None
    """A Dask client. Its workers must see the inputs and the output's folder."""


_OF_FRAMES = FrameFileOptions, FrameOptions, ResidualOptions
INPUT_GROUPS: dict[str, tuple[type[Options], ...]] = {
    "stamps": (StampFileOptions, StampOptions),
    "frames": (*_OF_FRAMES, CutoutOptions, CutoutRunOptions),
    "scenes": (*_OF_FRAMES, SceneOptions, SceneRunOptions),
}
"""The options that a run takes for each kind of input."""
