"""Everything that must be known of a frame before ψ is summed over it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, number, positive, warn
from pdfsym.pixels.defects.cleaning import CleanFrame, Cleaning, PsfFit
from pdfsym.pixels.defects.marks import Mark, chosen_kinds
from pdfsym.pixels.frames.background import Background, Mesh
from pdfsym.pixels.frames.frame import Frame
from pdfsym.pixels.frames.measured import MeasuredFrame
from pdfsym.pixels.frames.planes import Planes
from pdfsym.pixels.frames.psfs import PsfOptions, Stars
from pdfsym.pixels.frames.stripes import with_sky
from pdfsym.pixels.frames.wcs import check_wcs
from pdfsym.pixels.noise import NoisePower, at_level_of, check_noise_power, known_noise

from .gain import source_variance
from .optics import PsfLimits, ScenePsf
from .stars import psf_from_stars
from .weights import SceneWeights

# In units of β: a frame needs points clear of both edges.
_LEAST_SIDE = 12
# Weights that are blind to the noise need its spectrum from no more pixels than this.
_NOISE_PIXELS = 5e5


@dataclass(frozen=True)
class SceneOptions:
    """How to prepare a frame. What is None is found from the frame."""

    weights: SceneWeights
    threads: int
    psf: PsfOptions = field(default_factory=PsfOptions)
    background: float | None = None
    noise: NoisePower | None = None
    beta: float | None = None
    auto_mask: Any = True
    fill: bool = True
    corrects_poisson: bool = True

    def __post_init__(self) -> None:
        check_noise_power(self.noise)
        chosen_kinds(self.auto_mask)


@dataclass(frozen=True)
class PreparedFrame(MeasuredFrame):
    """A frame's sky, noise, PSF and masks."""

    psf: ScenePsf
    beta: float
    clean: CleanFrame | None = None
    """What was found on the frame; None for a mock that is known to have no defects."""
    limits: PsfLimits | None = None
    """Likewise None for a mock."""
    source_variance: float = 0.0
    """The variance that each unit of a source's light adds, in units of `sigma`."""
    wcs: Any = None

    @classmethod
    def of(cls, frame: Frame, options: SceneOptions) -> "PreparedFrame":
        """Find what is not given."""
        wcs, planes = check_wcs(frame.wcs), planes_of(frame)
        gain = frame.gain
        if not (gain is None or np.array_equal(gain, np.inf)):
            gain = positive("gain", gain)
        # A bad PSF is refused before any work, unless it must come from the stars.
        given = None if isinstance(frame.psf, Stars) else ScenePsf.of(frame, options.psf)
        noise = known_noise(frame, options.noise, options.threads)
        kinds = chosen_kinds(options.auto_mask)
        planes, sky = with_sky(planes, options.threads)
        if noise and not options.noise and sky.roughness and not at_level_of(planes, sky, noise):
            noise = None  # the frame's noise image is not of its noise
        how = Cleaning(kinds, options.fill, options.threads, noise, _NOISE_PIXELS)

        def fit(state: MeasuredFrame) -> PsfFit[tuple[ScenePsf, PsfLimits]]:
            psf = given or psf_from_stars(frame, state.planes, state.sky, state.sigma)
            limits = PsfLimits.of(images := psf.across(planes.shape))
            beta = limits.beta(options.beta, options.weights, state.sky.covered)
            _check_size(planes.shape, _LEAST_SIDE * beta)
            return PsfFit((psf, limits), images, beta)

        raw = CleanFrame.on_sky(planes, sky, how)
        clean, ((psf, limits), _, beta) = raw.cleaned(fit, given is None, how)
        shot = source_variance(clean, beta, gain) if options.corrects_poisson else 0.0
        sky = clean.sky if noise is None else _under_given_noise(clean)
        sky = with_level(sky, clean.planes, options.background)
        return cls(clean.planes, sky, clean.noise, psf, beta, clean, limits, shot, wcs)

    @classmethod
    def of_mock(
        cls, image: Array, noise: NoisePower, psf: ScenePsf, beta: float
    ) -> "PreparedFrame":
        """Take a float32 image that has no sky or defects, and noise that is known."""
        planes = Planes(image, 0.0, 1.0, np.zeros(image.shape, bool), None, None)
        return cls(planes, Background.flat(), noise, psf, beta)

    @property
    def marks(self) -> tuple[Mark, ...]:
        """The stars, galaxies and defects that were found."""
        return self.clean.marks if self.clean else ()

    @property
    def about(self) -> dict[str, Any]:
        """What a catalogue records of the frame."""
        shot = self.source_variance
        return {
            "beta": self.beta,
            "noise_sigma": self.noise.variance**0.5,
            **({"gain": 1 / (shot * self.noise.variance**0.5)} if shot else {}),
            **(self.clean.about if self.clean else {}),
            **self.psf.about,
        }


def planes_of(frame: Frame) -> Planes:
    """Check a frame's planes, and count its saturated pixels as bad."""
    planes = Planes.of_sources(frame.image, frame.mask, frame.weight, frame.saturation)
    _check_size(planes.shape, _LEAST_SIDE)
    if planes.saturated is None:
        return planes
    if (bad := planes.bad | planes.saturated).all():
        raise ValueError(
            "every pixel of the image is saturated or masked: is the saturation right?"
        )
    return replace(planes, bad=bad)


def _check_size(shape: tuple[int, ...], least: float) -> None:
    if min(shape) < least:
        raise ValueError(
            f"the image is {shape[1]}×{shape[0]} pixels, which is smaller than the kernel: it must "
            f"be at least {np.ceil(least):.0f} across. For stamps, use measure"
        )


def _under_given_noise(frame: CleanFrame) -> Background:
    """Warn of a spectrum that is not the frame's. The map of its noise then says nothing of it."""
    sky = frame.sky
    ratio = sky.roughness * frame.planes.unit / frame.noise.roughness()
    if abs(ratio - 1) <= 0.1:
        return sky
    warn(
        f"the frame's noise is {ratio:.2f} times that of noise_power at the highest frequencies, "
        "and has another spectrum. Check that noise_power comes from this frame"
    )
    if frame.planes.weight is None:
        sky = replace(sky, expected=Mesh.constant(1))
    return replace(sky, noise=sky.expected)


def with_level(sky: Background, planes: Planes, background: float | None) -> Background:
    """Put a user's level of the sky, if any, in place of the frame's."""
    if background is None:
        return sky
    level = (number("background", background) - planes.offset) / planes.unit
    return replace(sky, level=Mesh.constant(level))
