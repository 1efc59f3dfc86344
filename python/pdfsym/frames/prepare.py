"""Everything that must be known of a frame before it is measured."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, filled, number, warn
from pdfsym._base.tasks import thread_count
from pdfsym.psf.kinds import frame_psf
from pdfsym.psf.limits import PsfLimits, beta_ratio, psf_scales
from pdfsym.psf.protocol import FramePsf
from pdfsym.psf.stars import Stars, fit_stars
from pdfsym_options import FrameOptions

from .defects.cleaning import CleanFrame, Cleaning, PsfFit
from .defects.marks import AUTOMATIC, DEFECTS, Mark, chosen_kinds
from .frame import Frame
from .noise import WHITE, MeasuredFrame, NoisePower, at_level_of, known_noise
from .planes import Planes
from .sky import Background, Mesh, with_sky
from .wcs import check_wcs

# In units of β: a frame needs points clear of both edges.
_LEAST_SIDE = 12
# Weights that are blind to the noise need its spectrum from no more pixels than the first. Stamps
# have it subtracted, and need the second.
_NOISE_PIXELS, _NOISE_PIXELS_FOR_STAMPS = 5e5, 2e6
# Over the PSF's own scale: a β like a scene's, which the finders of defects are tuned to.
_FINDERS_RATIO = 1.2
# A frame has no noise if that is under this share of its bright pixels.
_LEAST_NOISE = 3e-5


@dataclass(frozen=True)
class PreparedFrame(MeasuredFrame):
    """A frame's sky, noise, PSF and masks."""

    psf: FramePsf
    beta: float
    no_data: Array
    """True for the pixels that were bad before anything was found or filled."""
    clean: CleanFrame | None = None
    """What was found on the frame; None for a mock, or for stamps from a frame with no noise."""
    limits: PsfLimits | None = None
    """None for a mock, and for stamps."""
    source_variance: float = 0.0
    """The variance that each unit of a source's light adds, in units of `sigma`."""
    wcs: Any = None

    @classmethod
    def of_mock(
        cls, image: Array, noise: NoisePower, psf: FramePsf, beta: float
    ) -> "PreparedFrame":
        """Take a float32 image that has no sky or defects, and noise that is known."""
        planes = Planes(image, 0.0, 1.0, np.zeros(image.shape, bool), None, None)
        return cls(planes, Background.flat(), noise, psf, beta, planes.bad)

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
            **self.psf.model.about,
        }


def prepare(
    frame: Frame,
    options: FrameOptions,
    ratio_for: Callable[[float], float] = beta_ratio,
    *,
    for_stamps: bool = False,
) -> PreparedFrame:
    """Find a frame's sky, noise, defects and PSF, as far as they are not given.

    `ratio_for` is as `beta_ratio`. A frame that is prepared `for_stamps` keeps its bright stars and
    large galaxies, may have no noise, and need not have a PSF that suits a scene.
    """
    threads, wcs = thread_count(options.threads), check_wcs(frame.wcs)
    kinds = chosen_kinds(options.auto_mask, DEFECTS if for_stamps else AUTOMATIC)
    planes = planes_of(frame, keeps_saturated=for_stamps)
    # A bad PSF is refused before any work, unless it must come from the stars.
    by_stars = isinstance(frame.psf, Stars)
    given_psf = None if by_stars else frame_psf(frame.psf, planes.shape, wcs, options)
    noise = known_noise(frame, options.noise_power, threads)
    planes, sky = with_sky(planes, threads)
    if noise and not options.noise_power and sky.roughness and not at_level_of(planes, sky, noise):
        noise = None  # the frame's noise image is not of its noise
    noise_pixels = _NOISE_PIXELS_FOR_STAMPS if for_stamps else _NOISE_PIXELS
    how = Cleaning(kinds, options.fill, threads, noise, noise_pixels, masks_stars=not for_stamps)

    def fit(state: MeasuredFrame) -> PsfFit:
        if given_psf is None:
            unsaturated = replace(state, planes=_unsaturated(state.planes)) if for_stamps else state
            psf = FramePsf(fit_stars(frame.psf, wcs, unsaturated))
        else:
            psf = given_psf
        if for_stamps:
            return _fit_for_stamps(psf, planes.shape)
        images = psf.across(planes.shape)
        limits = PsfLimits.of(images)
        beta = limits.beta(options.beta, ratio_for(state.sky.covered))
        _check_size(planes.shape, _LEAST_SIDE * beta)
        return PsfFit(psf, images, beta, limits)

    raw = _if_noisy(planes, sky, how) if for_stamps else CleanFrame.on_sky(planes, sky, how)
    if raw is None:
        sigma = max(sky.roughness / WHITE.roughness(), 1e-3 * least_noise(planes)) * planes.unit
        white = NoisePower(np.full((1, 1), sigma**2))
        fitted = fit(MeasuredFrame(planes, sky, white))
        sky = with_level(sky, planes, options.background)
        return PreparedFrame(planes, sky, white, fitted.psf, fitted.beta, planes.bad, wcs=wcs)
    clean, fitted = raw.cleaned(fit, by_stars, how)
    sky = clean.sky if noise is None else _under_given_noise(clean)
    sky = with_level(sky, clean.planes, options.background)
    return PreparedFrame(
        clean.planes,
        sky,
        clean.noise,
        fitted.psf,
        fitted.beta,
        no_data=planes.bad,
        clean=clean,
        limits=fitted.limits,
        wcs=wcs,
    )


def least_noise(planes: Planes) -> float:
    """Return the level, in the units of the planes, under which a frame counts as noiseless."""
    sampled = planes.sampled
    bright = np.ptp(np.quantile(sampled, [0.5, 0.999])) if sampled.size else 0
    return _LEAST_NOISE * float(bright) or 1e-9


def _if_noisy(planes: Planes, sky: Background, how: Cleaning) -> CleanFrame | None:
    """Return None if the frame has no noise, or no empty sky, to judge its defects by."""
    with suppress(ValueError):
        raw = CleanFrame.on_sky(planes, sky, how)
        return raw if raw.sigma > least_noise(planes) else None
    return None


def _fit_for_stamps(psf: FramePsf, shape: tuple[int, ...]) -> PsfFit:
    """Where the PSF is unusable, the stamps are flagged."""
    probed = np.nan_to_num(filled(psf.probed(shape)))
    images = probed.reshape(-1, *probed.shape[-2:])
    return PsfFit(psf, images, _FINDERS_RATIO * psf_scales(images[:1])[0][0])


def planes_of(frame: Frame, keeps_saturated: bool = False) -> Planes:
    """Check a frame's planes. By default its saturated pixels count as bad."""
    planes = Planes.of_sources(frame.image, frame.mask, frame.weight, frame.saturation)
    _check_size(planes.shape, _LEAST_SIDE)
    return planes if keeps_saturated else _unsaturated(planes)


def _unsaturated(planes: Planes) -> Planes:
    if planes.saturated is None:
        return planes
    bad = planes.bad | planes.saturated
    if bad.all():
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
