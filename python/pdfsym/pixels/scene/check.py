"""A test of `measure_scene` on a user's own galaxies."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pdfsym._base import plots
from pdfsym._base.checks import Floats, integer, number, positive, warn
from pdfsym._base.progress import progress
from pdfsym._base.results import Columns
from pdfsym._base.runtime import thread_count
from pdfsym._base.seeds import Seed, generator
from pdfsym.pixels.frames.frame import as_frame
from pdfsym.pixels.frames.psfs import PsfOptions
from pdfsym.pixels.noise import NoisePower

from .prepared import PreparedFrame, SceneOptions
from .reobserve import Reobserver
from .weights import SceneWeights, choose_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Fewer draws cannot show their own scatter.
_LEAST_DRAWS = 10


@dataclass(frozen=True, eq=False, repr=False)
class SceneCheck(Columns):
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
        found = (
            f"{name}={plots.with_error(getattr(self, name), getattr(self, f'{name}_err'))}"
            for name in ("m", "c1", "c2")
        )
        return f"SceneCheck({', '.join(found)}, {len(self.m_draws)} draws at |g| = {self.shear:g})"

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


def check_scene(
    image: Any,
    psf: Any = None,
    *,
    shear: float = 0.02,
    precision: float = 0.004,
    max_draws: int = 100,
    wcs: Any = None,
    mask: Any = None,
    weight: Any = None,
    background: float | None = None,
    noise_power: NoisePower | None = None,
    beta: float | None = None,
    snr_min: float | None = None,
    weights: SceneWeights | None = None,
    saturation: float | None = None,
    auto_mask: Any = True,
    fill: bool = True,
    chip: int | None = None,
    psf_oversampling: float = 1,
    psf_properties: Mapping[str, float] | None = None,
    seed: Seed = 0,
    threads: int | None = None,
) -> SceneCheck:
    """Put a known shear into a frame, and measure how well `measure_scene` gets it back.

    The frame, noise and all, is taken as the true sky. It is sheared, convolved again with its own
    PSF, and given fresh noise like its own. This tests the method on the frame's galaxies, with
    its PSF's shape and its noise's spectrum. It cannot tell whether the PSF's model is right, or
    whether defects were left unmasked.

    Parameters
    ----------
    image, psf
        As for `measure_scene`. Of a larger frame, the middle 3072 × 3072 pixels are used.
    shear
        The size of the shear, which is put in with both signs of g1 and of g2.
    precision
        Noise is drawn again until the error of m is this small, and at least 10 times.
    max_draws
        The most draws to take. Each costs about as much as ten calls of `measure_scene`.
    wcs, mask, weight, background, noise_power, beta, snr_min, weights, saturation, auto_mask
        As for `measure_scene`. The WCS serves only to find stars that are listed by ra and dec.
    fill, chip, psf_oversampling, psf_properties
        As for `measure_scene`.
    seed
        Of the fresh noise.
    threads
        By default, all cores. Results do not depend on it.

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
    psi, rng = choose_weights(weights, snr_min), generator(seed)
    shear, precision = number("shear", shear, 0.005, 0.2), positive("precision", precision)
    integer("max_draws", max_draws, _LEAST_DRAWS, 10_000)
    frame = as_frame(image, psf=psf, wcs=wcs, mask=mask, weight=weight, saturation=saturation)
    of_psf = PsfOptions.for_frame(chip, psf_oversampling, psf_properties)
    options = SceneOptions(
        psi, thread_count(threads), of_psf, background, noise_power, beta, auto_mask, fill
    )
    options = replace(options, corrects_poisson=False)  # the fresh noise has none
    observer = Reobserver(PreparedFrame.of(frame, options), shear, options.threads)
    draws: list[Floats] = []
    with progress(max_draws, "check", "draws") as advance:
        while len(draws) < max_draws:
            draws.append(observer.draw(psi, rng))
            advance(1)
            if len(draws) >= _LEAST_DRAWS and (found := _result(draws, shear)).m_err <= precision:
                return found
    warn(
        f"{max_draws} draws measure m only to ±{found.m_err:.2g}, and not to the ±{precision:g} "
        "that was asked for. Use a larger frame, or raise max_draws"
    )
    return found


def _result(draws: list[Floats], shear: float) -> SceneCheck:
    """Take each draw's excess of de/dg over R, its c1 R and c2 R, and its R."""
    *sums, R = np.transpose(draws)
    if not R.mean() > 5 * R.std(ddof=1) / np.sqrt(len(R)):
        raise ValueError("the frame has too few galaxies to check: they hardly respond to shear")
    each = np.array(sums) / R.mean()
    errors = each.std(axis=1, ddof=1) / np.sqrt(len(R))
    m, m_err, c1, c1_err, c2, c2_err = np.transpose([each.mean(axis=1), errors]).ravel().tolist()
    return SceneCheck(m, m_err, c1, c1_err, c2, c2_err, shear, each[0], each[1], each[2])
