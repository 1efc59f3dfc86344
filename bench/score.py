"""The bias and precision of the three methods on faint galaxies."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack
from matplotlib import pyplot

import pdfsym
from parts import run_parts
from pdfsym import mocks
from peers import anacal_moments, anacal_scatter
from report import figure, header, mean_and_error, row

SHEAR = 0.016 - 0.012j
PSF_SHEAR = 0.04 + 0.03j
PSF_DISTORTION = 2 * PSF_SHEAR / (1 + abs(PSF_SHEAR) ** 2)
METHODS = ("mean", "pdf", "score")
POPULATIONS = {
    "GalSim discs": mocks.SersicDiscs(
        inclination="cosine", psf_e1=PSF_DISTORTION.real, psf_e2=PSF_DISTORTION.imag
    ),
    "random walks": mocks.PointGalaxies(
        psf=mocks.Moffat(g1=PSF_SHEAR.real, g2=PSF_SHEAR.imag), size=32
    ),
}
# Each bin of SNR, and the batches that measure m and c in it.
BINS = {(5, 7): 48, (7, 10): 64, (10, 15): 32, (15, 25): 16, (25, 50): 12, (50, 100): 12}
BATCHES_FOR_C = 24
SHAPES, ROTATIONS, DRAWS_IN_BATCH = 1024, 8, 4

Cut = Callable[[Table], np.ndarray]


@dataclass(frozen=True)
class Library:
    """Noise-free stamps (sign of the shear, shape, rotation, y, x)."""

    stamps: np.ndarray
    psf: np.ndarray

    @classmethod
    def of(cls, mock: mocks.Mock, rng: np.random.Generator) -> "Library":
        """Draw the same galaxies under +g and −g."""
        turned, seed = replace(mock, rotations=ROTATIONS), int(rng.integers(1 << 32))
        both = [
            turned.draw(SHAPES * ROTATIONS, g1=g.real, g2=g.imag, seed=seed).stamps
            for g in (SHEAR, -SHEAR)
        ]
        return cls(np.reshape(both, (2, SHAPES, ROTATIONS, mock.size, -1)), mock.psf_image())

    def with_stars(self, share: float) -> "Library":
        """Replace some of the galaxies."""
        stamps = self.stamps.copy()
        stamps[:, : round(share * SHAPES)] = self.psf
        return replace(self, stamps=stamps)

    def at_snr(self, law: mocks.PowerLaw, rng: np.random.Generator) -> "Library":
        """Give each shape a flux, which is the same whatever its rotation and shear."""
        norm = np.linalg.norm(self.stamps, axis=(3, 4)).mean(axis=(0, 2))
        flux = (law(rng, SHAPES) / norm).astype(np.float32)
        return replace(self, stamps=self.stamps * flux[:, None, None, None])

    def observe(self, rng: np.random.Generator, turned_too: bool) -> list[Table]:
        """Measure +g and −g with the same noise; then again with galaxy and noise turned by 90°."""
        draws = [list(self._catalogs(rng, turned_too)) for _ in range(DRAWS_IN_BATCH)]
        return [vstack(list(parts)) for parts in zip(*draws, strict=True)]

    def _catalogs(self, rng: np.random.Generator, turned_too: bool) -> Iterator[Table]:
        shape = (-1, *self.psf.shape)
        noise = mocks.add_noise(np.zeros_like(self.stamps[0]).reshape(shape), 1, seed=rng)
        noises = [noise.reshape(self.stamps[0].shape)]
        if turned_too:
            noises.append(np.roll(np.rot90(noises[0], axes=(2, 3)), ROTATIONS // 2, axis=1))
        for each in noises:
            for clean in self.stamps:
                stamps = (clean + each).reshape(shape)
                table = pdfsym.measure(stamps, self.psf)
                matched = self.psf.ravel() / np.linalg.norm(self.psf)
                table["snr"] = stamps.reshape(len(stamps), -1) @ matched
                yield table


def biases(
    library: Library, batches: int, cuts: dict[str, Cut], rng: np.random.Generator
) -> dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]:
    """Return each batch's m and c, by cut and method. Weights come from a batch of their own."""
    training = library.observe(rng, False)[0]
    weights = {
        name: pdfsym.shear(training[cut(training)], method="score").weights
        for name, cut in cuts.items()
    }
    found: dict[tuple[str, str], list[list[complex]]] = {}
    for batch in range(batches):
        catalogs = library.observe(rng, batch < BATCHES_FOR_C)
        for name, cut in cuts.items():
            kept = [catalog[cut(catalog)] for catalog in catalogs]
            for method in METHODS:
                given = weights[name] if method == "score" else None
                fits = [pdfsym.shear(each, method=method, weights=given) for each in kept]
                found.setdefault((name, method), []).append([complex(f.g1, f.g2) for f in fits])
    return {
        key: (
            np.array([((np.mean(g[0::2]) - np.mean(g[1::2])) / (2 * SHEAR)).real - 1 for g in gs]),
            np.array([np.mean(g) for g in gs if len(g) == 4]),
        )
        for key, gs in found.items()
    }


def bias_cells(found: dict[tuple[str, str], tuple[np.ndarray, np.ndarray]], cut: str) -> list[str]:
    """Write each method's m, then its c along the PSF's ellipticity, and score's c across it."""
    along = [found[cut, method][1] * abs(PSF_SHEAR) / PSF_SHEAR for method in METHODS]
    parts = [found[cut, method][0] * 1e3 for method in METHODS]
    return [*map(figure, [*parts, *(c.real * 1e4 for c in along), along[-1].imag * 1e4])]


BIAS_COLUMNS = (
    *(f"10³ m, {method}" for method in METHODS),
    *(f"10⁴ c, {method}" for method in METHODS),
    "10⁴ c across, score",
)


def bias_against_snr(libraries: dict[str, Library], scale: float, plot: Path) -> None:
    """Print and draw m and c."""
    rng, middles = np.random.default_rng(1), [np.sqrt(low * high) for low, high in BINS]
    canvas, axes = pyplot.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
    for (name, library), (top, bottom) in zip(libraries.items(), axes.T, strict=True):
        header(f"Bias of {name}", "SNR", *BIAS_COLUMNS)
        results = []
        for (low, high), batches in BINS.items():
            sample = library.at_snr(mocks.PowerLaw(low, high), rng)
            everything: dict[str, Cut] = {"": lambda table: table["flags"] == 0}
            results.append(biases(sample, max(round(batches * scale), 3), everything, rng))
            row(f"{low}–{high}", *bias_cells(results[-1], ""))
        for shift, method in zip((0.96, 1, 1.04), METHODS, strict=True):
            m, c = zip(*(found["", method] for found in results), strict=True)
            along = [(each * abs(PSF_SHEAR) / PSF_SHEAR).real for each in c]
            for axis, values in ((top, m), (bottom, along)):
                points = np.array([mean_and_error(each) for each in values]).T
                axis.errorbar(np.multiply(middles, shift), *points, fmt="o-", ms=4, label=method)
        top.axhspan(-3e-3, 3e-3, color="0.9")
        bottom.axhline(0, color="0.7", zorder=0)
        top.set(title=name, ylabel="m")
        bottom.set(xscale="log", xlabel="SNR", ylabel="c along the PSF")
        bottom.set_xticks([5, 10, 20, 50, 100], ["5", "10", "20", "50", "100"])
    axes[0, 0].legend()
    canvas.savefig(plot, dpi=90)


def bias_of_cuts(library: Library, scale: float) -> None:
    """Print m and c after cuts, and with stars."""
    rng, batches = np.random.default_rng(2), max(round(24 * scale), 3)
    cuts: dict[str, Cut] = {
        "none": lambda table: table["flags"] == 0,
        "`snr_f` > 2.5": lambda table: table["snr_f"] > 2.5,
        "PSF-matched SNR > 10": lambda table: table["snr"] > 10,
    }
    header("Cuts on GalSim discs of SNR 7–50", "cut", *BIAS_COLUMNS)
    law = mocks.PowerLaw(7, 50, 2)
    found = biases(library.at_snr(law, rng), batches, cuts, rng)
    for name in cuts:
        row(name, *bias_cells(found, name))
    starry = library.with_stars(0.2).at_snr(law, rng)
    row("none, 20% stars", *bias_cells(biases(starry, batches, {"": cuts["none"]}, rng), ""))


def compare_errors(name: str, mock: mocks.Mock, scale: float) -> None:
    """Print σ√N of each method and of AnaCal, on the same stamps."""
    rng = np.random.default_rng(3)
    n, psf = 1 << 14, mock.psf_image()
    shapes = mock.draw(3 * n, seed=rng).stamps
    shapes /= np.linalg.norm(shapes, axis=(1, 2), keepdims=True)

    def observe(clean: np.ndarray, law: mocks.PowerLaw) -> np.ndarray:
        flux = law(rng, len(clean)).astype(np.float32)
        return mocks.add_noise(clean * flux[:, None, None], 1, seed=rng)

    def scatter(catalog: Table, **options: object) -> float:
        found = pdfsym.shear(catalog, **options)
        return np.sqrt(len(catalog) * (found.g1_err**2 + found.g2_err**2) / 2)

    def anacal(stamps: np.ndarray, sigma: float) -> float:
        blanks = mocks.add_noise(np.zeros_like(stamps), 1, seed=rng)
        moments = anacal_moments(stamps, psf, blanks, sigma)
        return min(anacal_scatter(moments, softening) for softening in np.geomspace(1, 300, 25))

    names = ("mean, normalised", "pdf", "score", "AnaCal")
    header(f"σ√N of {name}", "SNR 10–500", *names, "score/pdf", "score/AnaCal", "its kernel")
    for label, slope in (("dN/dSNR ∝ SNR⁻²", 2), ("uniform in log", 1)):
        law = mocks.PowerLaw(10, 500, slope)
        training = observe(shapes[n:], law)
        weights = pdfsym.shear(pdfsym.measure(training, psf), method="score").weights
        sigma = min(np.arange(2, 4.6, 0.25), key=lambda sigma: anacal(training[:8192], sigma))
        found = []
        for _ in range(max(round(8 * scale), 3)):
            stamps = observe(shapes[rng.integers(n, size=n)], law)
            catalog = pdfsym.measure(stamps, psf)
            ours = [scatter(catalog, method="mean", normalize=True), scatter(catalog, method="pdf")]
            score = scatter(catalog, method="score", weights=weights)
            found.append([*ours, score, anacal(stamps, sigma)])
        values = np.array(found).T
        ratios = values[2] / values[1], values[2] / values[3]
        row(label, *map(figure, [*values, *ratios]), f"{sigma} pixels")


def bias(options: argparse.Namespace) -> None:
    """Print m and c against SNR, and after cuts."""
    rng = np.random.default_rng(0)
    libraries = {name: Library.of(mock, rng) for name, mock in POPULATIONS.items()}
    bias_against_snr(libraries, options.scale, options.images / "score.png")
    bias_of_cuts(libraries["GalSim discs"], options.scale)


def precision(options: argparse.Namespace) -> None:
    """Print the errors of each method and of AnaCal, for two kinds of galaxy."""
    discs = POPULATIONS["GalSim discs"]
    compare_errors("exponentials", replace(discs, index=1, shape_noise=0.25), options.scale)
    compare_errors("GalSim discs", discs, options.scale)


if __name__ == "__main__":
    run_parts(__doc__, bias, precision)
