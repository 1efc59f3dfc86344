"""`measure_scene` beside AnaCal, at scale, and on real frames."""

import argparse
import multiprocessing
import sys
from functools import partial

import numpy as np

import pdfsym
from pdfsym._base.plots import with_error
from pdfsym.mocks import Frames
from report import header, row
from scene_frames import DATA
from timing import duration, peak_beyond, race, run_python

MOCK = Frames()
# AnaCal's kernel in arcseconds, its least peak SNR and its C. The first is timed.
SETTINGS = [
    (sigma, snr, c) for sigma in (0.33, 0.315, 0.345) for snr, c in ((5, 120), (6, 50), (4, 250))
]


def anacal_rows(
    image: np.ndarray, psf: np.ndarray, noise: np.ndarray, setting: tuple
) -> np.ndarray:
    """Detect and measure with AnaCal, and return e1, e2 and R with its selection weight."""
    import anacal

    sigma, snr, c = setting
    fixed = {
        "omega_f": 0.3,
        "omega_v": 0.003,
        "stamp_size": 48,
        "num_epochs": 0,
        "force_size": True,
        "force_center": True,
    }
    task = anacal.task.Task(scale=0.2, sigma_arcsec=sigma, snr_peak_min=snr, fpfs_c0=c, **fixed)
    cells = anacal.geometry.get_cell_list(
        img_nx=len(image), img_ny=len(image), cell_nx=256, cell_ny=256, cell_overlap=64, scale=0.2
    )
    stamp = psf[8:56, 8:56] / psf[8:56, 8:56].sum()
    found = task.process_image(image, stamp, variance=1.0, cell_list=cells, noise_array=noise)
    w = found["wsel"]
    R = sum(
        found[f"dwsel_dg{i}"] * found[f"fpfs_e{i}"] + w * found[f"fpfs_de{i}_dg{i}"] for i in (1, 2)
    )
    return np.array([w * found["fpfs_e1"], w * found["fpfs_e2"], R / 2])


def scatter_and_response(settings: list[tuple], seed: int) -> np.ndarray:
    """Return Σ|e|²/2 over blocks of 128 pixels or over AnaCal's rows, and ΣR; ours come first."""
    frame = MOCK.draw(seed=seed)
    noise = MOCK.observe(np.zeros_like(frame.image), seed=10**7 + seed)
    ours = pdfsym.measure_scene(frame.image, frame.psf, threads=1)
    block = (ours["x"].clip(0) // 128 * 9 + ours["y"].clip(0) // 128).astype(int)
    rows = [np.array([np.bincount(block, ours[name]) for name in ("e1", "e2", "R")])]
    rows += [anacal_rows(frame.image, frame.psf, noise, setting) for setting in settings]
    return np.array([[np.sum(each[:2] ** 2) / 2, each[2].sum()] for each in rows])


def precision(options: argparse.Namespace) -> None:
    """Find AnaCal's best setting on some frames, and compare errors on others."""

    def errors(sums: np.ndarray) -> np.ndarray:
        mean = sums.mean(axis=0)
        return np.sqrt(mean[:, 0]) / mean[:, 1] * MOCK.size * MOCK.pixel_scale / 60

    with multiprocessing.Pool() as pool:
        trial = pool.map(partial(scatter_and_response, SETTINGS), range(1000, 1008))
        best = SETTINGS[errors(np.array(trial))[1:].argmin()]
        sums = np.array(
            pool.map(partial(scatter_and_response, [best]), range(round(80 * options.scale)))
        )
    left_out = np.array([errors(np.delete(sums, i, 0)) for i in range(len(sums))])
    left_out = np.column_stack([left_out, left_out[:, 0] / left_out[:, 1]])
    header("Error × √area, in arcminutes", "scene", f"AnaCal at {best}", "ratio")
    row(*map(with_error, left_out.mean(axis=0), left_out.std(axis=0) * np.sqrt(len(sums) - 1)))


def speed(_: argparse.Namespace) -> None:
    """Print times on one core, and the memory of a large frame."""
    frame = MOCK.draw(seed=0)
    noise = MOCK.observe(np.zeros_like(frame.image), seed=1)
    large = np.tile(frame.image, (4, 4))
    measure = partial(pdfsym.measure_scene, psf=frame.psf, threads=1)
    ours, theirs, both, big = race(
        partial(measure, frame.image),
        partial(anacal_rows, frame.image, frame.psf, noise, SETTINGS[0]),
        partial(measure, frame.image, threads=2),
        partial(measure, large),
        rounds=5,
    )
    header("Speed", "work", "time", "against", "ratio")
    row(
        "1024², one core",
        duration(ours),
        f"AnaCal, {duration(theirs)}",
        f"{theirs / ours:.1f} times as fast",
    )
    row("1024², two cores", duration(both), "one core", f"{ours / both:.1f} times as fast")
    row("4096², one core", duration(big), "1024²", f"{big / ours:.1f} times as long")
    print(f"\nWorking memory for 4096² in float32: {run_python(__file__)[2]} times the frame's.")


def real(_: argparse.Namespace) -> None:
    """Print the mean shape of each real frame."""
    if not DATA:
        return print("No real frames: set PDFSYM_DATA.")
    decam = f"{DATA}/decam/c4d_170316_062107_oo{{}}_z_ls9{{}}.fits".format
    ctio, hsc = map(
        pdfsym.read_frame, (f"{DATA}/ccd/tpv.fits", f"{DATA}/hsc/HSC-0908120-056-small.fits")
    )
    survey = pdfsym.read_frame(decam("i", ".N2"), mask=decam("d", ".N2"), weight=decam("w", ".N2"))
    header("Real frames", "frame", "PSF", "g1", "g2")
    for name, frame, kind, psf in (
        ("CTIO 4 m", ctio, "one star", pdfsym.Stars({"x": [157.3], "y": [55.0]})),
        ("HSC", hsc, "one star", pdfsym.Stars({"x": [142.7], "y": [104.7]})),
        ("DECam", survey, "PSFEx", pdfsym.read_psf(decam("i", "-psfex"), survey)),
    ):
        found = pdfsym.shear(pdfsym.measure_scene(frame.image, psf, **frame.options))
        row(name, kind, with_error(found.g1, found.g1_err), with_error(found.g2, found.g2_err))


if __name__ == "__main__":
    small = MOCK.draw(seed=0)
    pdfsym.measure_scene(small.image, small.psf, threads=1)
    image = np.tile(small.image, (4, 4))
    megabytes = peak_beyond(partial(pdfsym.measure_scene, image, small.psf, threads=1))
    sys.stdout.write(f"{megabytes * 2**20 / image.nbytes:.1f}\n")
