"""A test of `measure_scene` on a user's own galaxies, observed again under a known shear."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pdfsym import _core
from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, integer, number, positive, warn, with_options
from pdfsym._base.results import Result
from pdfsym._base.sampling import generator
from pdfsym._base.tasks import progress, thread_count
from pdfsym.frames.frame import with_planes
from pdfsym.frames.noise import NoisePower
from pdfsym.frames.prepare import PreparedFrame, prepare
from pdfsym.psf.images import moments
from pdfsym.psf.protocol import FramePsf, PsfImage
from pdfsym_options import CheckOptions, FrameOptions

from .combination import Combination
from .weights import SceneWeights, choose_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SIDE = 3072
# In units of β: how far the noise reaches past the sky, and the canvas past the noise.
_BORDER = 6
# Fewer draws cannot show their own scatter.
_LEAST_DRAWS = 10


class Reobserver:
    """Draws sets of frames whose noise cancels in m and in c.

    All of the sky stays clear of the canvas's edges, so that shear moves no source in or out.
    """

    def __init__(self, frame: PreparedFrame, shear: float, threads: int) -> None:
        from scipy.fft import next_fast_len

        self._beta, self._threads = frame.beta, threads
        self._step = Combination.of_one(frame).cells.step
        sky = np.pad(sky_of(frame), border := int(_BORDER * frame.beta))
        self._sky_shape, reach = sky.shape, 2 * border + int(1.2 * shear * max(sky.shape))
        self._shape = tuple(next_fast_len(side + reach, True) for side in sky.shape)
        self._shears = shear * np.array([1, -1, 1j, -1j])
        self._skies = [self._sheared_modes(sky, g) for g in self._shears]
        psf = frame.psf.across(frame.planes.shape)[0]
        covariance = frame.noise.normalized().covariance
        self._telescopes = [
            _Telescope.of(np.rot90(psf, turns), np.rot90(covariance, turns), self._shape)
            for turns in (0, 1)
        ]

    def draw(self, psi: SceneWeights, rng: np.random.Generator) -> Floats:
        """Measure eight frames. Return the means of de/dg − R, of c1 R and c2 R, and of R.

        Each shear is seen with both signs of one draw of noise, through the PSF as it is and
        turned by 90°.
        """
        from scipy.fft import irfft2

        white = rng.standard_normal(self._sky_shape, np.float32)
        # A random shift averages over where the sources lie on the scene's coarse grid.
        shift = _shift(self._shape, *rng.uniform(0, self._step, 2))
        slope, offset, response = 0.0, 0j, 0.0
        for g, sky in zip(self._shears, self._skies, strict=True):
            # White noise stays white under a shear, and so can follow the sources as they move.
            noise = self._sheared_modes(white, g)
            for turned, telescope in enumerate(self._telescopes):
                sign = 1 if turned == bool(g.imag) else -1
                modes = (sky * telescope.transfer + sign * noise * telescope.amplitude) * shift
                image = irfft2(modes, self._shape, workers=self._threads)
                frame = PreparedFrame.of_mock(image, telescope.noise, telescope.psf, self._beta)
                peaks = Combination.of_one(frame).run(psi, rng, self._threads)[0].peaks()
                e = peaks["e1"].sum() + 1j * peaks["e2"].sum()
                slope += (e / g).real
                offset += -e if turned else e
                response += peaks["R"].sum()
        return np.array([slope - response, offset.real, offset.imag, response]) / 8

    def _sheared_modes(self, image: Array, g: complex) -> Array:
        from scipy.fft import rfft2

        return rfft2(sheared(image, g, self._shape, self._threads), workers=self._threads)


def sheared(image: Array, g: complex, shape: tuple[int, ...], threads: int) -> Array:
    """Shear an image about its middle, keeping areas, onto a canvas of this shape."""
    # The canvas's (X, Y) shows the image's x = a X + b Y and y = b X + d Y, where a d − b² = 1.
    _, b, d = np.array([1 - g.real, -g.imag, 1 + g.real]) / np.sqrt(1 - abs(g) ** 2)
    (y, x), (Y, X) = ((np.array(sides) - 1) / 2 for sides in (image.shape, shape))
    # So along a row of the image, x = (X + b y) / d.
    across = _core.resample_rows(image, x - (X + b * y) / d, 1 / d, b / d, shape[1], threads)
    return _core.resample_rows(across, y - d * Y - b * X, d, b, shape[0], threads)


@dataclass(frozen=True)
class _Telescope:
    """A PSF and a noise, with what each multiplies the canvas's modes by."""

    psf: FramePsf
    noise: NoisePower
    transfer: Array
    amplitude: Array

    @classmethod
    def of(cls, psf: Floats, covariance: Floats, shape: tuple[int, ...]) -> "_Telescope":
        from scipy.fft import rfft2

        psf = psf[_middle(psf.shape, min(shape))]
        centre, noise = moments(psf[None]), NoisePower(covariance, periodic=True)
        transfer = rfft2(psf.astype(np.float32), shape) * _shift(shape, -centre.y[0], -centre.x[0])
        amplitude = np.sqrt(noise.on_grid(shape)[:, : shape[1] // 2 + 1]).astype(np.float32)
        return cls(FramePsf(PsfImage(psf)), noise, transfer, amplitude)


def sky_of(frame: PreparedFrame) -> Array:
    """Return the frame in units of its own noise, less its sky, with zeros where it is masked."""
    planes, window = frame.planes, _middle(frame.planes.shape, MOST_SIDE)
    at = [np.arange(size)[part] for size, part in zip(planes.shape, window, strict=True)]
    sigma = np.maximum(frame.sky.noise.on(*at), 1) * np.float32(frame.sigma)
    level = frame.sky.level.on(*at)
    return (np.where(planes.bad[window], level, planes.pixels[window]) - level) / sigma


def _middle(shape: tuple[int, ...], most: int) -> tuple[slice, ...]:
    return tuple(slice(start := max(size - most, 0) // 2, start + most) for size in shape)


def _shift(shape: tuple[int, ...], dy: float, dx: float) -> Array:
    """Return the factors that move a real image's modes."""
    down = np.exp(-2j * np.pi * dy * np.fft.fftfreq(shape[0])).astype(np.complex64)
    return np.outer(down, np.exp(-2j * np.pi * dx * np.fft.rfftfreq(shape[1])).astype(np.complex64))


@dataclass(frozen=True, eq=False, repr=False)
class SceneCheck(Result):
    """The bias of a known shear g that was put into a frame: it came back as (1 + m) g + c."""

    m: float
    """The multiplicative bias, averaged over g1 and g2."""
    m_err: float
    """One sigma of m, from the scatter of the draws."""
    c1: float
    """The additive bias in g1 from the shapes of the PSF and the noise, in pixel axes."""
    c1_err: float
    """One sigma of c1."""
    c2: float
    """The same in g2."""
    c2_err: float
    """One sigma of c2."""
    shear: float
    """The size of the shear that was put in."""
    m_draws: Floats
    """The m of each draw of noise."""
    c1_draws: Floats
    """The c1 of each."""
    c2_draws: Floats
    """The c2 of each."""

    def __repr__(self) -> str:
        biases = self._with_errors("m", "c1", "c2")
        return f"SceneCheck({biases}, {len(self.m_draws)} draws at |g| = {self.shear:g})"

    def plot(self) -> "Figure":
        """Draw m, c1 and c2 of each draw, over their means and errors.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each of the three.
        """
        return plots.repeated_draws(
            {
                "multiplicative bias m": (self.m_draws, self.m, self.m_err),
                "additive bias c1": (self.c1_draws, self.c1, self.c1_err),
                "additive bias c2": (self.c2_draws, self.c2, self.c2_err),
            }
        )


@with_options
def check_scene(
    image: Any, psf: Any = None, *, check: CheckOptions, preparing: FrameOptions
) -> SceneCheck:
    """Put a known shear into a frame, and measure how well `measure_scene` gets it back.

    The frame, noise and all, is taken as the true sky. It is sheared, convolved again with its own
    PSF, and given fresh noise like its own. This tests the method on the frame's galaxies, with
    its PSF's shape and its noise's spectrum. It cannot tell whether the PSF's model is right, or
    whether defects were left unmasked.

    Parameters
    ----------
    image, psf
        As for `measure_scene`. Of a larger frame, the middle 3072 × 3072 pixels are used. A WCS
        serves only to find stars that are listed by ra and dec.

    Returns
    -------
    SceneCheck
        `m`, `c1` and `c2` with their errors, and a `plot`. A frame passes if each is within about
        two errors of zero.

    Examples
    --------
    >>> frame = pdfsym.mocks.Sky(size=400).draw(seed=0)
    >>> found = pdfsym.check_scene(frame, precision=0.02)
    >>> abs(found.m) < 3 * found.m_err
    True
    """
    psi, rng = choose_weights(check.weights, check.snr_min), generator(check.seed)
    shear = number("shear", check.shear, 0.005, 0.2)
    precision = positive("precision", check.precision)
    max_draws = integer("max_draws", check.max_draws, _LEAST_DRAWS, 10_000)
    prepared = prepare(with_planes(image, psf, preparing), preparing, psi.ratio_for)
    observer = Reobserver(prepared, shear, thread_count(preparing.threads))
    draws: list[Floats] = []
    with progress(max_draws, "check", "draws") as advance:
        while len(draws) < max_draws:
            draws.append(observer.draw(psi, rng))
            advance(1)
            if len(draws) >= _LEAST_DRAWS and (result := _result(draws, shear)).m_err <= precision:
                return result
    warn(
        f"{max_draws} draws measure m only to ±{result.m_err:.2g}, and not to the ±{precision:g} "
        "that was asked for. Use a larger frame, or raise max_draws"
    )
    return result


def _result(draws: list[Floats], shear: float) -> SceneCheck:
    """Take each draw's excess of de/dg over R, its c1 R and c2 R, and its R."""
    *sums, R = np.transpose(draws)
    if not R.mean() > 5 * R.std(ddof=1) / np.sqrt(len(R)):
        raise ValueError("the frame has too few galaxies to check: they hardly respond to shear")
    each = np.array(sums) / R.mean()
    errors = each.std(axis=1, ddof=1) / np.sqrt(len(R))
    m, m_err, c1, c1_err, c2, c2_err = np.transpose([each.mean(axis=1), errors]).ravel().tolist()
    return SceneCheck(m, m_err, c1, c1_err, c2, c2_err, shear, each[0], each[1], each[2])
