"""From pixels to the Fourier_Quad estimators."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, finite_array, number, with_options
from pdfsym._base.columns import EXTENDED, STANDARD, table_of
from pdfsym._base.runtime import __version__
from pdfsym._base.tasks import blocks, progress, thread_count
from pdfsym.catalog.flags import Flag
from pdfsym.frames.noise import check_noise_power
from pdfsym.psf.images import at_pixel_scale
from pdfsym_options import DEFAULT_FLOOR, StampOptions

from .checks import check_stamps, is_frame, less_sky, sits_on_sky
from .images import Images, check_shape
from .noise import StampNoise, border_spectrum

MIN_SIDE = 4
BETA_PER_PSF_SIZE = _core.BETA_PER_PSF_SIZE

# Pixels for each thread in one call of the core: 32 MB if they are converted. Those that it reads
# as they are can be so many times more.
_BLOCK_PIXELS, _TIMES_AS_THEY_ARE = 1 << 22, 8


@with_options
def measure(stamps: Any, psf: Any, noise: Any = None, *, options: StampOptions) -> Table:
    """Measure the Fourier_Quad estimators of stamps.

    Parameters
    ----------
    stamps
        An array (n, ny, nx) or (ny, nx), or a list of images of any shapes. Sources need not
        be centred. If the stamps sit on a sky, that of each one's corners is subtracted.
    psf
        One image, or one for each stamp, of any shape and flux, at the stamps' pixel scale.
    noise
        A source-free stamp for each stamp, whose power is subtracted. `noise_power` does as much
        for correlated noise, with less scatter.

    Returns
    -------
    astropy.table.Table
        A row for each stamp: the estimators `G1 G2 N U V`, in flux² per pixel⁴; `flux`, the sum
        of the pixels' sizes; `snr_f`; `beta` in pixels; `flags`; and any extended columns.

    Notes
    -----
    With z = kx + i ky, M the stamp's noise-corrected power and T = exp(−β²k²)/|PSF(k)|²,
    G = −½∫z²TM, N = ∫(k² − β²k⁴/2)TM and U + iV = −(β²/2)∫z⁴TM (section 3.1 of the paper).

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = pdfsym.measure(mock.draw(100, seed=0).stamps, mock.psf_image())
    >>> catalog.colnames[:9]
    ['G1', 'G2', 'N', 'U', 'V', 'flux', 'snr_f', 'beta', 'flags']
    """
    beta, jacobian, floor = options.beta, options.jacobian, options.floor
    extended, noise_variance = options.extended, options.noise_variance
    sources = Images("stamps", stamps, MIN_SIDE)
    count = len(sources)
    if sources.single and is_frame(sources.block(slice(0, 1))[0]):
        raise ValueError(
            "the image holds many sources, so it is a frame: give it to measure_scene. To measure "
            "it as the stamp of one galaxy, give it in a list"
        )
    psfs = Images("psf", at_pixel_scale(psf, options.psf_oversampling))
    if len(psfs) not in (1, count):
        raise ValueError(
            f"psf must be one image or one for each of {count} stamps, not {len(psfs)}"
        )
    blanks = None if noise is None else _noise_images(noise, sources)
    betas = None if beta is None else _per_stamp("beta", beta, count, np.finfo(float).tiny)
    jacobians = None if jacobian is None else _jacobians(jacobian, count)
    radius = DEFAULT_FLOOR if floor is None else number("floor", floor, 0.1, 1.0)
    variances = (
        None if noise_variance is None else _per_stamp("noise_variance", noise_variance, count, 0)
    )
    spectrum = check_noise_power(options.noise_power)
    subtracts_noise = not (floor is None and blanks is None and spectrum is None)
    extended = subtracts_noise if extended is None else extended
    if variances is not None and not extended:
        raise ValueError("noise_variance serves only the columns of extended=True")
    if extended and not subtracts_noise:
        raise ValueError(
            "extended=True needs the noise subtracted: give a floor, noise stamps or noise_power"
        )
    workers = thread_count(options.threads)
    from_borders = spectrum is None and blanks is None and floor is not None
    if from_borders:
        spectrum = border_spectrum(sources, workers)
    elif spectrum is not None and spectrum.covariance.size == 1 and floor is not None:
        spectrum = None  # the floor alone takes white noise off
    on_sky = sits_on_sky(sources)

    names = STANDARD + EXTENDED if extended else STANDARD
    values = np.empty((len(names), count))
    flags = np.empty(count, np.int32)
    for rows in _alike_blocks(sources, psfs, blanks, workers, spectrum is None and not on_sky):
        block, own_psfs = sources.block(rows), psfs.block(rows)
        block = less_sky(block) if on_sky else block
        own_blanks, power, use_floor = (
            None if blanks is None else blanks.block(rows),
            None,
            floor is not None,
        )
        if spectrum is not None:
            plan = StampNoise.of(spectrum, block.shape[1:], radius, use_floor)
            if extended and own_blanks is None and variances is None:
                plan = plan.symmetrized(_beta_for(block, own_psfs, betas))
            block, power, use_floor = plan.applied(block), plan.power, plan.from_floor
        own_values = (
            values[:, rows] if isinstance(rows, slice) else np.empty((len(names), len(rows)))
        )
        flags[rows] = block_flags = _core.measure(
            block,
            own_psfs,
            own_blanks,
            _for_rows(betas, rows),
            _for_rows(jacobians, rows),
            radius,
            use_floor,
            bool(extended),
            _for_rows(variances, rows),
            power,
            workers,
            own_values,
        )
        if not isinstance(rows, slice):
            values[:, rows] = own_values
        _refuse_bad_psf(block_flags, rows, len(psfs))

    settings = {
        "frame": "pixel" if jacobians is None else "sky",
        "beta": "auto" if betas is None else float(betas[0]) if len(betas) == 1 else "given",
        "floor": "none" if floor is None else radius,
        "noise": blanks is not None,
        **({} if spectrum is None else {"noise_power": repr(spectrum)}),
        **({"sky": "corners"} if on_sky else {}),
        "version": __version__,
    }
    columns: list[tuple[str, Array]] = list(zip(names, values, strict=True))
    columns.insert(len(STANDARD), ("flags", flags))
    check_stamps(sources, psfs, dict(columns), spectrum, from_borders)
    return table_of(dict(columns), settings)


def power_spectrum(stamps: Any, *, threads: int | None = None) -> Any:
    """Return the power spectrum of each stamp.

    Parameters
    ----------
    stamps
        An array (n, ny, nx) or (ny, nx), or a list of images of any shapes.
    threads
        By default, all cores.

    Returns
    -------
    numpy.ndarray or list
        The squared size of the unnormalised DFT, in float64 and ordered as by numpy.fft.fft2. It
        has the shape of `stamps`, and is a list if their shapes differ. A stamp with a pixel that
        is masked or not finite gives NaN throughout.

    Examples
    --------
    >>> float(pdfsym.power_spectrum(np.ones((8, 8)))[0, 0])  # the flux squared
    4096.0
    """
    images = Images("stamps", stamps)
    workers = thread_count(threads)
    if images.listed:
        rows = (slice(i, i + 1) for i in range(len(images)))
        spectra = [_core.power_spectra(images.block(row), 1)[0] for row in rows]
        return np.stack(spectra) if len({s.shape for s in spectra}) == 1 else spectra
    power = np.empty((len(images), *images.shape(0)))
    for block in blocks(len(images), _block_size(workers, images.shape(0)), "spectra", "stamps"):
        power[block] = _core.power_spectra(images.block(block), workers)
    return power[0] if images.single else power


def default_betas(psfs: Floats, side: int) -> tuple[Floats, Array]:
    """Return the β and the flags that each of a cube of PSFs gives to stamps of one side."""
    check_shape("psf", psfs.shape[1:], 1)
    betas, flags = _betas_and_flags(np.zeros((len(psfs), side, side)), psfs)
    _refuse_bad_psf(flags, slice(None), len(psfs))
    return betas, flags


def _beta_for(stamps: Array, psfs: Array, betas: Floats | None) -> float:
    if betas is not None:
        return float(np.median(betas))
    return float(np.nan_to_num(_betas_and_flags(stamps[:1], psfs[:1])[0][0], nan=1))


def _betas_and_flags(stamps: Array, psfs: Array) -> tuple[Floats, Array]:
    values = np.empty((len(STANDARD), len(stamps)))
    flags = _core.measure(
        stamps, psfs, None, None, None, DEFAULT_FLOOR, True, False, None, None, 1, values
    )
    return values[STANDARD.index("beta")], flags


def _block_size(threads: int, *shapes: tuple[int, ...]) -> int:
    return threads * max(_BLOCK_PIXELS // max(ny * nx for ny, nx in shapes), 1)


def _alike_blocks(
    stamps: Images, psfs: Images, noise: Images | None, threads: int, are_unchanged: bool
) -> Iterator[slice | Array]:
    """Yield rows whose stamps, PSFs and noise stamps each have one shape and type."""
    count = len(stamps)
    own_psfs = len(psfs) == count > 1

    def size(i: int) -> int:
        return _block_size(threads, stamps.shape(i), psfs.shape(i if own_psfs else 0))

    lists = [x for x in (stamps, psfs, noise) if x is not None and x.listed and len(x) == count]
    if not lists:
        as_they_are = are_unchanged and all(x is None or x.is_ready for x in (stamps, psfs, noise))
        times = _TIMES_AS_THEY_ARE if as_they_are else 1
        yield from blocks(count, times * size(0), "measure", "stamps")
        return
    groups = defaultdict(list)
    for i in range(count):
        groups[tuple(images.kind(i) for images in lists)].append(i)
    with progress(count, "measure", "stamps") as advance:
        for group in groups.values():
            for rows in np.array_split(group, -(-len(group) // size(group[0]))):
                yield rows
                advance(len(rows))


def _for_rows(setting: Floats | None, rows: slice | Array) -> Floats | None:
    return setting if setting is None or len(setting) == 1 else setting[rows]


def _refuse_bad_psf(flags: Array, rows: slice | Array, psf_count: int) -> None:
    bad = flags & Flag.BAD_PSF.value
    if bad.any():
        name = "psf" if psf_count == 1 else f"psf[{np.arange(psf_count)[rows][bad.argmax()]}]"
        raise ValueError(f"{name} sums to zero or holds NaN, infinite or masked pixels")


def _noise_images(noise: Any, stamps: Images) -> Images:
    images = Images("noise", noise)
    if len(images) != len(stamps):
        raise ValueError(
            f"noise must hold one stamp for each of {len(stamps)} stamps, not {len(images)}"
        )
    for i in range(len(stamps) if images.listed or stamps.listed else 1):
        if images.shape(i) != stamps.shape(i):
            raise ValueError(
                f"noise stamp {i} has shape {images.shape(i)}, but its stamp has {stamps.shape(i)}"
            )
    return images


def _per_stamp(name: str, value: ArrayLike, count: int, least: float) -> Floats:
    values = np.atleast_1d(finite_array(name, value))
    if values.shape not in ((1,), (count,)):
        raise ValueError(
            f"{name} must be one number or one for each of {count} stamps, not shape {values.shape}"
        )
    if (values < least).any():
        raise ValueError(f"{name} must be positive; found {values.min()}")
    return values


def _jacobians(jacobian: ArrayLike, count: int) -> Floats:
    """Check the matrices, and scale each to a largest element of 1."""
    matrices = finite_array("jacobian", jacobian)
    if matrices.shape not in ((2, 2), (1, 2, 2), (count, 2, 2)):
        raise ValueError(
            f"jacobian must have shape (2, 2) or ({count}, 2, 2), not {matrices.shape}"
        )
    flat = matrices.reshape(-1, 4)
    flat = flat / np.maximum(np.abs(flat).max(axis=1, keepdims=True), 1e-300)
    singular = np.abs(flat[:, 0] * flat[:, 3] - flat[:, 1] * flat[:, 2]) < 1e-6
    if singular.any():
        raise ValueError(f"jacobian {singular.argmax()} is singular; it must be invertible")
    return flat
