"""What whole frames cost, beside AnaCal and from files."""

import argparse
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from threadpoolctl import threadpool_limits

import pdfsym
from parts import run_parts
from pdfsym.mocks import Bands, Sky
from report import header, row
from scene_frames import INDEPENDENT, Independent
from scene_peers import Setting, anacal_rows
from timing import duration, peak_beyond, race, run_python

ON_SKY = Sky(centre=(30, -20))
VARYING = replace(ON_SKY, psf_change=(0.03, 0.05))
FILES, CORES = 20, 2
SURVEY_DEGREES2 = 18_000

one_band = partial(pdfsym.measure_scene, threads=1)
four_bands = partial(one_band, shape_bands="riz")


def fitted_piff(frame: pdfsym.Frame) -> object:
    """Fit a grid of pixels, of second order across the frame, to its true PSF at 30 places."""
    import galsim
    import piff

    wcs, stars = (
        galsim.GSFitsWCS(header={"PC1_2": 0, "PC2_1": 0, **frame.wcs.to_header(relax=True)}),
        [],
    )
    pointing = wcs.toWorld(galsim.PositionD(512, 512))
    for x, y in np.random.default_rng(0).integers(30, 994, (30, 2)).tolist():
        pixels = frame.psf(x, y)
        middle = len(pixels) // 2
        star = piff.Star.makeTarget(x=x + 1, y=y + 1, wcs=wcs, pointing=pointing, stamp_size=33)
        star.image.array[:] = pixels[middle - 16 : middle + 17, middle - 16 : middle + 17]
        star.data.weight = galsim.Image(star.image.bounds, init_value=1e10, wcs=wcs)
        stars.append(star)
    model = piff.SimplePSF(piff.PixelGrid(ON_SKY.pixel_scale, 25), piff.BasisPolynomial(2))
    model.fit(stars, {0: wcs}, pointing)
    return model


def tiled(frame: pdfsym.Frame) -> pdfsym.Frame:
    """Return a frame four times as wide."""
    return replace(frame, image=np.tile(frame.image, (4, 4)))


def frames(_: argparse.Namespace) -> None:
    """Print the time of a 1024² frame, beside AnaCal's detection and measurement."""
    plain, varying = Sky().draw(seed=0), VARYING.draw(seed=0)
    noise = np.random.default_rng(1).standard_normal(plain.image.shape, np.float32)

    def anacal(frame: pdfsym.Frame) -> object:
        return partial(anacal_rows, frame.image, frame.psf, noise, Setting(omega=0.3))

    usual = partial(one_band, plain.image, plain.psf)
    cases = [
        ("one band", usual, anacal(plain)),
        ("one band, with `copies=False`", partial(usual, copies=False), anacal(plain)),
    ]
    if INDEPENDENT:
        other = next(Independent().observed(0, [0], False))
        cases += [
            ("one band, of an independent simulation", partial(one_band, other), anacal(other))
        ]
    for name, sky in (("one PSF", ON_SKY), ("a PSF that varies", VARYING)):
        work = partial(four_bands, Bands(sky).draw(seed=0))
        cases += [(f"griz, with a WCS and {name}", work, anacal(plain))]
    header("A 1024² frame on one core", "work", "time", "AnaCal, one band", "as fast")
    for name, *contenders in cases:
        ours, theirs = race(*contenders, rounds=21)
        row(name, duration(ours), duration(theirs), f"{theirs / ours:.1f}×")

    changes = {
        "a Piff model and a WCS": partial(one_band, replace(varying, psf=fitted_piff(varying))),
        "two cores": partial(one_band, plain, threads=2),
        "4096²": partial(one_band, tiled(plain)),
    }
    header("One band, with a change", "change", "time", "one PSF image", "time ratio")
    for name, changed in changes.items():
        ours, before = race(changed, partial(one_band, plain), rounds=21)
        row(name, duration(ours), duration(before), f"{ours / before:.2f}")


@cache
def large_frame() -> pdfsym.Frame:
    """Return a 4096² frame with a WCS. Its sources repeat, but its noise does not."""
    clean = tiled(replace(ON_SKY, noise=0).draw(seed=0))
    noise = np.random.default_rng(1).standard_normal(clean.image.shape, np.float32)
    return pdfsym.Frame(clean.image + noise, clean.psf, wcs=clean.wcs)


def write_frames(folder: Path, compression: str | None) -> list[Path]:
    """Write it many times, as tiles of a survey that lie side by side."""
    frame, names = large_frame(), [folder / f"{i}.fits" for i in range(FILES)]
    kind = (
        partial(fits.CompImageHDU, compression_type=compression) if compression else fits.ImageHDU
    )
    dithered = {"quantize_method": 1, "dither_seed": 1} if compression else {}
    image = kind(frame.image, frame.wcs.to_header(relax=True), name="IMAGE", **dithered)
    fits.HDUList([fits.PrimaryHDU(), image, fits.ImageHDU(frame.psf, name="PSF")]).writeto(names[0])
    for i, name in enumerate(names[1:], 1):
        name.write_bytes(names[0].read_bytes())
        with fits.open(name, "update", disable_image_compression=True) as hdus:
            hdus["IMAGE"].header["CRVAL1"] += i
    return names


def files(_: argparse.Namespace) -> None:
    """Print the command's time on cached files, from start-up to the written catalogue."""
    frame = large_frame()

    def in_turn() -> None:
        for _ in range(FILES):
            pdfsym.measure_scene(frame, copies=False, threads=CORES)

    def side_by_side() -> None:
        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(partial(one_band, copies=False), [frame] * FILES))

    columns = "time", "in memory, in turn", "share of its rate", "side by side", "share of its rate"
    header(f"`pdfsym measure` on {FILES} frames of 4096², two cores", "files", *columns)
    for name, compression in (("Rice, dithered", "RICE_1"), ("not compressed", None)):
        with tempfile.TemporaryDirectory() as folder:
            names, out = write_frames(Path(folder), compression), Path(folder, "catalog.fits")
            line = "-m", "pdfsym", "measure", *names, "--no-copies", "-o", out, "--overwrite"
            command = partial(run_python, *line, "--threads", CORES)
            ours, *others = race(command, in_turn, side_by_side, rounds=3, warm_up=False)
        row(name, duration(ours), *(x for t in others for x in (duration(t), f"{t / ours:.2f}")))


def cost(_: argparse.Namespace) -> None:
    """Print what a survey would take, from 4096² frames in griz with copies and a varying PSF."""
    small = Bands(ON_SKY).draw(seed=0)
    sky = replace(VARYING, size=4096)
    psfs = {band: own.psf for band, own in Bands(sky).draw(seed=0).items()}
    bands = {band: replace(tiled(own), psf=psfs[band]) for band, own in small.items()}
    count = SURVEY_DEGREES2 / (4096 * sky.pixel_scale / 3600) ** 2
    header(f"{SURVEY_DEGREES2} square degrees, or {count:.0f} frames", "what", "each", "all")
    with tempfile.TemporaryDirectory() as folder:
        name = write_frames(Path(folder), "RICE_1")[0]
        catalog, out = four_bands(bands), Path(folder, "catalog.fits")
        steps = {
            "reading four bands": lambda: [pdfsym.read_frame(name) for _ in bands],
            "measuring": partial(four_bands, bands),
            "writing": partial(pdfsym.write_catalog, catalog, out, overwrite=True),
        }
        for step, seconds in zip(steps, race(*steps.values(), rounds=3), strict=True):
            row(step, duration(seconds), f"{seconds * count / 3600:.0f} core-hours")
        row("rows", str(len(catalog)), f"{len(catalog) * count:.2g}")
        pdfsym.write_catalog(catalog, parquet := out.with_suffix(".parquet"))
        sizes = {"the images, compressed": len(bands) * name.stat().st_size}
        sizes |= {f"the catalogue, as {x.suffix[1:]}": x.stat().st_size for x in (out, parquet)}
    for what, size in sizes.items():
        row(what, f"{size / 1e6:.0f} MB", f"{size * count / 1e12:.1f} TB")


def memory(_: argparse.Namespace) -> None:
    """Print the working memory for 4096² frames in float32, each in a new process."""
    header("Working memory", "work", "times the frames' size")
    for name in ("one_band", "four_bands"):
        row(
            name.replace("_", " "),
            run_python("-c", f"import survey; survey.peak(survey.{name})")[2],
        )


def peak(measure: partial) -> None:
    """Write one of those figures."""
    small = Bands().draw(seed=0) if measure is four_bands else {"": Sky().draw(seed=0)}
    large = {band: tiled(own) for band, own in small.items()}
    measure(small.get("", small))
    megabytes = peak_beyond(partial(measure, large.get("", large)))
    sys.stdout.write(f"{megabytes * 2**20 / sum(own.image.nbytes for own in large.values()):.1f}\n")


if __name__ == "__main__":
    with threadpool_limits(1):
        run_parts(__doc__, frames, files, cost, memory)
