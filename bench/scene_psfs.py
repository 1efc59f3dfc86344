"""A known shear through each route to a PSF, beside the result with the PSF's true image."""

import argparse
import multiprocessing
from dataclasses import replace
from functools import cache, partial

import numpy as np

import pdfsym
from pdfsym.mocks import Sky
from pdfsym.pixels.frames.psfex import PsfEx
from report import figure, header, row
from scene_bias import SHEAR, measure, total
from scene_frames import observed

MOCK, SHAPES = Sky(size=1400), ((1024, 1024), (700, 1300), (1400, 930))
# The PSFs of a coadd whose cells are this many pixels across: shapes, and seeings over the usual.
CELL, CELL_PSFS = 150, ((0.05, 1), (0.07 + 0.02j, 1.05), (0.03 - 0.02j, 0.95))
# One β suits all of them. Routes that chose different ones would differ by more noise.
BETA = 2.36


def _profile() -> object:
    import galsim

    return galsim.Kolmogorov(fwhm=MOCK.seeing).shear(g1=MOCK.psf_g)


def _off_centre(x: float, y: float) -> object:
    """Draw the PSF where a star at this position would lie in its pixel."""
    return _profile().drawImage(nx=64, ny=64, scale=MOCK.pixel_scale, offset=(x % 1, y % 1))


@cache
def _piff() -> object:
    """Fit Piff's grid of pixels to bright stars that GalSim draws."""
    import galsim
    import piff

    wcs, stars, rng = galsim.PixelScale(MOCK.pixel_scale), [], np.random.default_rng(0)
    for x, y in rng.uniform(50, 1300, (12, 2)):
        star = piff.Star.makeTarget(x=x, y=y, wcs=wcs, stamp_size=48)
        _profile().drawImage(star.image, center=star.image_pos)
        star.data.weight = galsim.Image(star.image.bounds, init_value=1e10, wcs=wcs)
        stars.append(star)
    model = piff.SimplePSF(piff.PixelGrid(MOCK.pixel_scale, 31), piff.BasisPolynomial(0))
    model.fit(stars, {0: wcs}, None)
    return model


@cache
def _psfex() -> PsfEx:
    """Return a model of first order, sampled at 0.7 pixels, that does not vary."""
    import galsim

    seen = galsim.Convolve(_profile(), galsim.Pixel(MOCK.pixel_scale))
    image = seen.drawImage(nx=61, ny=61, scale=0.7 * MOCK.pixel_scale, method="no_pixel").array
    variables = (("X_IMAGE", 700.0, 1400.0), ("Y_IMAGE", 700.0, 1400.0))
    return PsfEx(np.multiply.outer([1, 0, 0], image), 0.7, variables, ((0, 0), (1, 0), (0, 1)))


def _in_cells(seed: int, shears: list[float]) -> tuple[list[np.ndarray], pdfsym.PsfGrid]:
    """Return the frames as a coadd in which each cell has one of several PSFs, and its PSF."""
    mocks = [replace(MOCK, psf_g=g, seeing=MOCK.seeing * scale) for g, scale in CELL_PSFS]
    edges = np.arange(0, MOCK.size + CELL, CELL)
    kinds = np.random.default_rng(seed).permutation((len(edges) - 1) ** 2) % len(mocks)
    kinds = kinds.reshape(len(edges) - 1, -1)
    owner = kinds.repeat(CELL, 0).repeat(CELL, 1)[: MOCK.size, : MOCK.size]
    # A mock's depth is that of its own PSF, so the depth is moved to keep the sources' fluxes.
    mocks = [replace(m, depth=m.depth + MOCK.zero_point - m.zero_point) for m in mocks]
    seen = zip(*(observed(mock, seed, shears) for mock in mocks), strict=True)
    images = [np.choose(owner, [frame.image for frame in frames]) for frames in seen]
    psfs = [mock.psf_image() for mock in mocks]
    psfs = np.array([np.pad(psf, (max(map(len, psfs)) - len(psf)) // 2) for psf in psfs])
    return images, pdfsym.PsfGrid(psfs[kinds], edges, edges)


def differences(seed: int) -> dict[str, np.ndarray]:
    """Return each route's m, c1 and c2 less the true image's, on each shape of frame."""
    shears = [SHEAR, -SHEAR]
    frames, (coadds, grid) = list(observed(MOCK, seed, shears)), _in_cells(seed, shears)
    plain, sources = [frame.image for frame in frames], frames[0].sources
    found: dict[str, list] = {}
    for ny, nx in SHAPES:
        listed = (
            sources["is_star"] & (sources["snr"] > 50) & (sources["x"] < nx) & (sources["y"] < ny)
        )
        shear_by = partial(_shears, ny=ny, nx=nx, saturation=frames[0].saturation)
        truth = shear_by(plain, frames[0].psf)
        for name, images, psf in (
            ("a `galsim.Image`", plain, _off_centre(0, 0)),
            ("an image in FFT order", plain, np.fft.ifftshift(frames[0].psf)),
            ("a function that draws off centre", plain, _off_centre),
            ("`Stars`", plain, pdfsym.Stars(sources[listed])),
            ("Piff's `PixelGrid`", plain, _piff()),
            ("PSFEx", plain, _psfex()),
            (f"cells of {CELL} pixels, as a `PsfGrid`", coadds, grid),
        ):
            up, down = shear_by(images, psf) - truth
            c = (up + down) / 2
            found.setdefault(name, []).append([(up - down).real / (2 * SHEAR), c.real, c.imag])
    return {name: np.array(values) for name, values in found.items()}


def _shears(images: list, psf: object, ny: int, nx: int, saturation: float) -> np.ndarray:
    sums = np.array(
        [total(measure(x[:ny, :nx], psf, saturation=saturation, beta=BETA)) for x in images]
    )
    return sums[:, 0] / sums[:, 1].mean()


def routes(options: argparse.Namespace) -> None:
    """Print each route's m on each shape of frame, and its c on all."""
    _piff()
    with multiprocessing.Pool() as pool:
        found = pool.map(differences, range(max(round(60 * options.scale), 2)), 1)
    shapes = (f"10³ m, {nx}×{ny}" for ny, nx in SHAPES)
    header("Less the true image's result", "PSF", *shapes, "10⁴ c1", "10⁴ c2", "scatter of 10⁴ c")
    for name in found[0]:
        own = np.array([each[name] for each in found])
        c = 1e4 * own[..., 1:]
        row(
            name,
            *map(figure, [*1e3 * own[..., 0].T, *c.mean(axis=1).T]),
            f"{c.std(axis=0).mean():.1f}",
        )
