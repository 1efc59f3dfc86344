"""`measure`, `measure_image` and `shear`, with no option."""

import argparse
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from astropy.table import Table, vstack
from scipy.fft import irfft2, rfft2

import pdfsym
from defaults_scenes import SIDE, WEAK, along, direction_of, in_batches, lights, noiseless_sky
from defaults_scenes import white_noise as frame_noise
from pdfsym._base.columns import EXTENDED
from report import figure, header, row
from scene_frames import independent_module

STAMP, TURNS, DRAWS = 48, 4, 4
MOST_SIZE = 3.0  # pixels, of a galaxy that fits its stamp
SNR_BINS = ((7, 10), (10, 20), (20, 100))

simulation = cache(independent_module)


def painted(seed: int, g: complex, side: int, sizes: tuple[float, float]) -> np.ndarray:
    """Return noise-free stamps of the independent sky's galaxies, as (galaxy, turn, y, x)."""
    module, sky, rng = simulation(), noiseless_sky(), np.random.default_rng(seed)
    sources, across = sky.sources(rng), SIDE // (2 * side)
    chosen = np.flatnonzero((sources["size"] > sizes[0]) & (sources["size"] < sizes[1]))
    chosen = rng.choice(chosen, across**2)
    y, x = (np.indices((across, across)).reshape(2, -1) + 0.5) * 2 * side - rng.random((2, 1))
    turns = []
    for turn in np.exp(2j * np.pi * np.arange(TURNS) / TURNS):
        image, flux = np.zeros((SIDE, SIDE, 1), np.float32), np.full((len(x), 1), 1e4)
        shapes = module.cov(sources["size"][chosen], sources["e"][chosen] * turn, g)
        module.paint(image, x, y, flux, sources["kind"][chosen], *shapes)
        light = irfft2(rfft2(image[..., 0]) * sky.rest["i"])[
            : 2 * side * across, : 2 * side * across
        ]
        cells = light.reshape(across, 2 * side, across, 2 * side).swapaxes(1, 2)
        turns.append(cells[..., side // 2 : -side // 2, side // 2 : -side // 2])
    return np.stack(turns, axis=2).reshape(-1, TURNS, side, side)


def library(seeds: range, g: complex, side: int, sizes: tuple[float, float]) -> np.ndarray:
    """Return (sign of the shear, galaxy, turn, y, x), each galaxy with an SNR of 1."""
    both = np.array(
        [np.vstack([painted(s, sign * g, side, sizes) for s in seeds]) for sign in (1, -1)]
    )
    return both / np.linalg.norm(both, axis=(3, 4)).mean(axis=(0, 2))[:, None, None, None]


def white(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Return noise with a sigma of 1."""
    return pdfsym.mocks.add_noise(np.zeros(shape, np.float32), 1, seed=rng)


def lanczos(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Return that noise once it is moved by 0.3 pixels along both axes, with Lanczos-3."""
    count, side, _ = shape
    offsets = np.arange(side + 6) - 3.3 - np.arange(side)[:, None]
    kernel = np.sinc(offsets) * np.sinc(offsets / 3) * (np.abs(offsets) < 3)
    kernel = (kernel / kernel.sum(axis=1, keepdims=True)).astype(np.float32)
    return kernel @ white((count, side + 6, side + 6), rng) @ kernel.T


def observed(
    galaxies: np.ndarray, snr: tuple[float, float], noise: Callable, rng: np.random.Generator
) -> list[Table]:
    """Measure both signs of the shear under the same noise, and then under its negative."""
    flux = pdfsym.mocks.PowerLaw(*snr, 2)(rng, galaxies.shape[1]).astype(np.float32)
    clean = (galaxies * flux[:, None, None, None]).reshape(2, -1, *galaxies.shape[-2:])
    psf, parts = noiseless_sky().psf(), ([], [])
    for _ in range(DRAWS):
        draw = noise(clean.shape[1:], rng)
        for own, stamps in zip(parts, clean, strict=True):
            own += [pdfsym.measure(stamps + sign * draw, psf, threads=1) for sign in (1, -1)]
    return [vstack(own, metadata_conflicts="silent") for own in parts]


def bias(catalogs: list[Any], g: complex, **options: Any) -> float:
    """Return m from the two signs of a shear; NaN if the rows are refused."""
    try:
        plus, minus = (pdfsym.shear(own, threads=1, **options) for own in catalogs)
    except ValueError:
        return np.nan
    return (along(plus, g) - along(minus, g)) / 2 - 1


def figure_or_refusal(m: np.ndarray) -> str:
    """Write 10³ m."""
    return "refused" if np.isnan(m).any() else figure(1e3 * m)


def faint_batch(seeds: range) -> dict[tuple[float, float], list[float]]:
    """Return m in each bin: by default, without the extended columns, and by "pdf"."""
    g, rng, found = WEAK * direction_of(seeds), np.random.default_rng(seeds[0]), {}
    galaxies = library(seeds, g, STAMP, (0, MOST_SIZE))
    for snr in SNR_BINS:
        both, resampled = (observed(galaxies, snr, noise, rng) for noise in (white, lanczos))
        five = [own[[name for name in own.colnames if name not in EXTENDED]] for own in both]
        found[snr] = [bias(both, g), bias(resampled, g), bias(five, g), bias(both, g, method="pdf")]
    return found


def faint(options: argparse.Namespace) -> None:
    """Print m of stamps, from faint to bright."""
    columns = "white noise", "Lanczos noise", "white, `extended=False`", 'white, `method="pdf"`'
    header(f"10³ m of stamps at a shear of {WEAK}", "SNR", *columns)
    for (least, most), m in in_batches(faint_batch, 768 * options.scale).items():
        row(f"{least}–{most}", *map(figure_or_refusal, m.T))
    header("10³ m of stamps at a strong shear, with an SNR of 7–100", "g", *columns[::2])
    for size in (0.05, 0.1, 0.2, 0.3, 0.45):
        m = in_batches(partial(strong_batch, size), 128 * options.scale)["m"]
        row(size, *map(figure_or_refusal, m.T))


def strong_batch(size: float, seeds: range) -> dict[str, list[float]]:
    """Return m by default, and without the extended columns."""
    g, rng = size * direction_of(seeds), np.random.default_rng(seeds[0])
    both = observed(library(seeds, g, STAMP, (0, MOST_SIZE)), (7, 100), white, rng)
    five = [own[[name for name in own.colnames if name not in EXTENDED]] for own in both]
    return {"m": [bias(both, g), bias(five, g)]}


def overflow_batch(most_size: float, seeds: range) -> dict[str, Any]:
    """Return the share of sources that overflow, and m: by default, and by a mean of two kinds."""
    g, rng = WEAK * direction_of(seeds), np.random.default_rng(seeds[0])
    both = observed(library(seeds[:4], g, 32, (most_size / 3, most_size)), (100, 300), white, rng)
    unflagged = [own[own["flags"] == 0] for own in both]
    every = [own[[name for name in own.colnames if name != "flags"]] for own in both]
    means = (bias(own, g, method="mean") for own in (every, unflagged))
    return {"share": np.mean(both[0]["flags"] != 0), "m": [bias(both, g), *means]}


def overflow(options: argparse.Namespace) -> None:
    """Print m as galaxies outgrow their stamps."""
    columns = "flagged", "no option", "mean of all rows", "mean of the unflagged"
    header("10³ m on stamps of 32 pixels, at an SNR of 100–300", "largest size", *columns)
    for most_size in (2, 3, 4, 5, 6, 8):
        found = in_batches(partial(overflow_batch, most_size), 256 * options.scale)
        row(most_size, f"{found['share'].mean():.1%}", *map(figure_or_refusal, found["m"].T))


def cut_out_batch(seeds: range) -> dict[str, list[float]]:
    """Return m of stamps that are cut from frames: by default, and by "score"."""
    g, psf = 0.05 * direction_of(seeds), noiseless_sky().psf()
    measure = partial(pdfsym.measure_image, psf=psf, threads=1)
    detected, listed = ([], []), ([], [])
    for seed in seeds:
        sources = noiseless_sky().sources(np.random.default_rng(seed))
        places = {name: sources[name][sources["i"] < 25] for name in "xy"}
        for i, light in enumerate(lights(seed, [g, -g])):
            detected[i].append(measure(light + frame_noise(seed)))
            listed[i].append(measure(light + frame_noise(seed), positions=places))
    ways = {"detected": detected, "listed, to magnitude 25": listed}
    return {name: [bias(own, g), bias(own, g, method="score")] for name, own in ways.items()}


def cut_outs(options: argparse.Namespace) -> None:
    """Print m of `measure_image`."""
    header("10³ m of stamps from frames, at 0.05", "sources", "no option", '`method="score"`')
    for name, m in in_batches(cut_out_batch, 320 * options.scale).items():
        row(name, *map(figure_or_refusal, m.T))
