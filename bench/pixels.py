"""Stamps as real frames give them: correlated noise, and the speed of cutting them."""

import argparse
from functools import partial

import numpy as np
import sep

import pdfsym
from parts import run_parts
from pdfsym import mocks
from report import figure, header, row
from timing import duration, race

SHEAR, SIDE, GALAXIES = 0.02, 48, 4096
# Each is one pass of a resampling: bilinear at a half and a quarter of a pixel, and a long smear.
KERNELS = {
    "bilinear: half a pixel in x, a quarter in y": np.outer([0.75, 0.25], [0.5, 0.5]),
    "(1, 2, 1) along y only": np.array([[1], [2], [1]]),
    "a smear of 9 pixels along y": np.eye(9)[:, 4:5] + 0.12,
}


def noise_stamps(kernel: np.ndarray, n: int, seed: int) -> np.ndarray:
    """Cut stamps of unit noise, which do not wrap around."""
    sheet = mocks.Frames(noise_kernel=kernel).observe(
        np.zeros((n * SIDE, SIDE + 8), np.float32), seed=seed
    )
    return sheet[:, :SIDE].reshape(n, SIDE, SIDE)


def correlated(options: argparse.Namespace) -> None:
    """Print m and c of `score` at SNR 10 to 30, where the SNR is that of the noise at low k.

    Galaxies come in 8 turns, under +g and −g with the same noise. Each noise also comes with its
    sign changed. Each batch finds the spectrum anew, so the errors hold that of its 4000 blanks.
    """
    discs = mocks.SersicDiscs(index=1, shape_noise=0.25, rotations=8, psf_e1=0.06, psf_e2=0)
    library = np.array([discs.draw(GALAXIES, g1=g, seed=0).stamps for g in (SHEAR, -SHEAR)])
    library /= (
        np.linalg.norm(library, axis=(2, 3))
        .reshape(2, -1, 8)
        .mean(axis=(0, 2))
        .repeat(8)[:, None, None]
    )
    psf, rng = discs.psf_image(), np.random.default_rng(0)
    header("score at SNR 10–30", "noise", "10³ m", "10⁴ c1", "10⁴ c2", "10⁴ c1 if taken as white")
    for name, kernel in KERNELS.items():
        spectrum = pdfsym.noise_power(noise_stamps(kernel, 4000, 1))
        level = np.sqrt(spectrum.on_grid((SIDE, SIDE))[:4, :4].mean())
        weights, found = None, []
        for batch in range(max(round(40 * options.scale), 3) + 1):
            snr = level * mocks.PowerLaw(10, 30, 2)(rng, GALAXIES // 8).repeat(8)[
                :, None, None
            ].astype("f4")
            noise, sums = noise_stamps(kernel, GALAXIES, 2 + batch), []
            spectrum = pdfsym.noise_power(noise_stamps(kernel, 4000, 1000 + batch))
            for sign in (1, -1):
                cubes = [np.float32(snr) * each + sign * noise for each in library]
                tables = [pdfsym.measure(cube, psf, noise_power=spectrum) for cube in cubes]
                weights = weights or pdfsym.learn_weights(tables[0])
                shapes = [pdfsym.score_shapes(table, weights) for table in tables]
                sums.append(
                    [[np.sum(each[column]) for column in ("e1", "e2", "R")] for each in shapes]
                )
            as_white = pdfsym.measure(cubes[0], psf, noise_power=pdfsym.NoisePower(np.ones((1, 1))))
            white = pdfsym.shear(as_white, method="mean").g1 - SHEAR
            e1, e2, R = np.sum(sums, axis=0).T
            found.append(
                [
                    1e3 * ((e1[0] - e1[1]) / SHEAR / R.sum() - 1),
                    *(1e4 * e.sum() / R.sum() for e in (e1, e2)),
                    1e4 * white,
                ]
            )
        row(name, *map(figure, np.transpose(found[1:])))


def from_frames(_: argparse.Namespace) -> None:
    """Print the power that a frame's empty sky shows under the PSF, over the true power."""
    header("noise_power of a frame", "sources", "excess under the PSF, in %")
    k2 = np.sum(np.square(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(SIDE)] * 2)), axis=0)
    weight = np.exp(-(2.75**2) * k2)
    for name, mock in {
        "none: masking cuts only the noise's own peaks": mocks.Frames(density=0),
        "40 to the square arcminute over SNR 10": mocks.Frames(
            density=40, snr=mocks.PowerLaw(10, 1000, 2)
        ),
        "a realistic sky at a depth of 24.5": mocks.Sky(depth=24.5),
        "the same at a depth of 26": mocks.Sky(),
    }.items():
        spectra = [
            pdfsym.noise_power(mock.draw(seed=seed).image).on_grid((SIDE, SIDE))
            for seed in range(10)
        ]
        row(name, figure([100 * (np.average(power, weights=weight) - 1) for power in spectra]))


def speed(_: argparse.Namespace) -> None:
    """Print `measure_image` beside sep alone, and `score_shapes` beside `measure`."""
    frame = mocks.Sky(size=2048, sky=(100, 0, 0)).draw(seed=0)

    def detect() -> None:
        sky = sep.Background(frame.image)
        sep.extract(frame.image - sky, 1.5, err=sky.globalrms)

    header("One core", "work", "time", "against", "its time", "time ratio")
    ours, theirs = race(partial(pdfsym.measure_image, frame.image, frame.psf, threads=1), detect)
    row(
        "`measure_image`, 2048², a realistic sky",
        duration(ours),
        "sep's background and detection",
        duration(theirs),
        f"{ours / theirs:.2f}",
    )
    mock = mocks.PointGalaxies().at_snr(10, 200)
    measure = partial(pdfsym.measure, mock.draw(50_000, seed=0).stamps, mock.psf_image(), threads=1)
    catalog = measure()
    ours, theirs = race(
        partial(pdfsym.score_shapes, catalog, pdfsym.learn_weights(catalog)), measure
    )
    row(
        "`score_shapes`, a galaxy",
        duration(ours / len(catalog)),
        "`measure`, extended",
        duration(theirs / len(catalog)),
        f"{ours / theirs:.2f}",
    )


if __name__ == "__main__":
    run_parts(__doc__, speed, from_frames, correlated)
