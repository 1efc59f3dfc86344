"""A known shear through each route to a PSF, beside the result with the PSF's true image."""

import argparse
import multiprocessing
from dataclasses import replace
from functools import cache

import numpy as np
from astropy.table import Table
from scipy.ndimage import map_coordinates, uniform_filter

import pdfsym
from pdfsym.mocks import Sky
from pdfsym.psf.psfex import PsfEx
from report import figure, header, row
from scene_bias import measure
from scene_frames import observed

# On these shapes the scene's points lie at the same pixels with and without cells, so more cancels.
MOCK, SHAPES = Sky(size=1400), ((1024, 1024), (720, 1300), (1400, 930))
# The PSFs of a coadd whose cells are this many pixels across: shapes, and seeings over the usual.
# The first is the mock's own.
CELL, CELL_PSFS = 150, ((0.05, 1), (0.07 + 0.02j, 1.05), (0.03 - 0.02j, 0.95))
# One β suits all of them. Routes that chose different ones would differ by more noise.
BETA = 2.26
# A difference of two routes is far less noisy under a strong shear, and their cubic terms cancel.
SHEAR = 0.1
Pair = list[pdfsym.Frame]  # at ±g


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


def _in_cells(seed: int) -> tuple[list[Pair], np.ndarray, pdfsym.PsfGrid]:
    """Return the sky through each of a coadd's PSFs, which of them each pixel has, and the PSF."""
    mocks = [replace(MOCK, psf_g=g, seeing=MOCK.seeing * scale) for g, scale in CELL_PSFS]
    edges = np.arange(0, MOCK.size + CELL, CELL)
    kinds = np.random.default_rng(seed).permutation((len(edges) - 1) ** 2) % len(mocks)
    kinds = kinds.reshape(len(edges) - 1, -1)
    owner = kinds.repeat(CELL, 0).repeat(CELL, 1)[: MOCK.size, : MOCK.size]
    # A mock's depth is that of its own PSF, so the depth is moved to keep the sources' fluxes.
    mocks = [replace(m, depth=m.depth + MOCK.zero_point - m.zero_point) for m in mocks]
    pairs = [list(observed(mock, seed, [SHEAR, -SHEAR])) for mock in mocks]
    psfs = [mock.psf_image() for mock in mocks]
    psfs = np.array([np.pad(psf, (max(map(len, psfs)) - len(psf)) // 2) for psf in psfs])
    return pairs, owner, pdfsym.PsfGrid(psfs[kinds], edges, edges)


def differences(seed: int) -> dict[str, np.ndarray]:
    """Return each route's m, c1 and c2 less the true image's, on each shape of frame."""
    pairs, owner, grid = _in_cells(seed)
    plain, sources = pairs[0], pairs[0][0].sources
    coadd = [
        replace(frames[0], image=np.choose(owner, [frame.image for frame in frames]))
        for frames in zip(*pairs, strict=True)
    ]
    shares = [uniform_filter(1.0 * (owner == kind), 9) for kind in range(len(pairs))]
    found: dict[str, list] = {}
    for ny, nx in SHAPES:
        listed = (
            sources["is_star"] & (sources["snr"] > 50) & (sources["x"] < nx) & (sources["y"] < ny)
        )
        truths = [_catalogs(pair, pair[0].psf, ny, nx) for pair in pairs]
        changes = {
            name: _shears(_sums(_catalogs(plain, psf, ny, nx))) - _shears(_sums(truths[0]))
            for name, psf in (
                ("a `galsim.Image`", _off_centre(0, 0)),
                ("an image in FFT order", np.fft.ifftshift(plain[0].psf)),
                ("a function that draws off centre", _off_centre),
                ("`Stars`", pdfsym.Stars(sources[listed])),
                ("Piff's `PixelGrid`", _piff()),
                ("PSFEx", _psfex()),
            )
        }
        # A cell's truth is the same part of a frame that has that cell's PSF everywhere.
        changes[f"cells of {CELL} pixels, as a `PsfGrid`"] = _shears(
            _sums(_catalogs(coadd, grid, ny, nx))
        ) - _shears(sum(map(_sums, truths, shares)))
        for name, (up, down) in changes.items():
            c = (up + down) / 2
            found.setdefault(name, []).append([(up - down).real / (2 * SHEAR), c.real, c.imag])
    return {name: np.array(values) for name, values in found.items()}


def _catalogs(pair: Pair, psf: object, ny: int, nx: int) -> list[Table]:
    options = {"saturation": pair[0].saturation, "beta": BETA}
    return [measure(frame.image[:ny, :nx], psf, **options) for frame in pair]


def _sums(catalogs: list[Table], weight: np.ndarray | None = None) -> np.ndarray:
    """Return each catalogue's Σe and ΣR, with the weights that an image gives to its rows."""
    sums = []
    for rows in catalogs:
        at = [rows["y"], rows["x"]]
        own = 1 if weight is None else map_coordinates(weight, at, order=1, mode="nearest")
        sums.append([np.sum(own * (rows["e1"] + 1j * rows["e2"])), np.sum(own * rows["R"])])
    return np.array(sums)


def _shears(sums: np.ndarray) -> np.ndarray:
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
