"""The bias that detection and blending leave in `measure_image`. docs/ccd.md has the results."""

import numpy as np
from astropy.table import Table, vstack

import pdfsym
from pdfsym import mocks
from report import figure, header, row

SHEAR, SIDE, STAMP = 0.05, 2048, 48
DISCS = mocks.SersicDiscs(index=1, shape_noise=0.25, rotations=4)
AREA = ((SIDE - STAMP) * DISCS.pixel_scale / 60) ** 2
SNR = mocks.PowerLaw(5, 200, 2)
BATCHES, GALAXIES_IN_BATCH = 10, 8000
# For each scene: galaxies to the square arcminute, or None for a grid; and whether to detect them.
SCENES = {
    "on a grid, listed": (None, False),
    "on a grid, detected": (None, True),
    "10 to the square arcminute, detected": (10, True),
    "40 to the square arcminute, detected": (40, True),
}


def catalogs(
    library: np.ndarray, density: float | None, detect: bool, rng: np.random.Generator
) -> list[Table]:
    """Measure one frame under +g and −g, with the same noise.

    Random positions stay in place, as they would be just as random once sheared.
    """
    if density is None:
        corners = np.mgrid[8 : SIDE - STAMP : 64, 8 : SIDE - STAMP : 64].reshape(2, -1)
    else:
        corners = rng.integers(SIDE - STAMP, size=(2, round(density * AREA)))
    n = corners.shape[1]
    shapes, snr = rng.integers(library.shape[1], size=n), SNR(rng, n)
    noise, found = mocks.add_noise(np.zeros((1, SIDE, SIDE)), 1, seed=rng)[0], []
    listed = None if detect else dict(zip("xy", corners + (STAMP - 1) / 2, strict=True))
    for stamps in library:
        image = noise.copy()
        for x, y, shape, level in zip(*corners, shapes, snr, strict=True):
            image[y : y + STAMP, x : x + STAMP] += level * stamps[shape]
        found.append(
            pdfsym.measure_image(image, DISCS.psf_image(), positions=listed, extended=True)
        )
    return found


def bias(both: list[Table], weights: pdfsym.ScoreWeights, least_snr_f: float) -> float:
    """Return m, by the method that has none on isolated stamps."""
    kept = (each[each["snr_f"] > least_snr_f] for each in both)
    plus, minus = (pdfsym.shear(each, method="score", weights=weights).g1 for each in kept)
    return (plus - minus) / (2 * SHEAR) - 1


def main() -> None:
    """Print m for each scene."""
    rng = np.random.default_rng(0)
    library = np.array([DISCS.draw(4096, g1=g, seed=0).stamps for g in (SHEAR, -SHEAR)])
    library /= np.linalg.norm(library, axis=(2, 3)).mean(axis=0)[:, None, None]
    training = mocks.add_noise(library[0] * SNR(rng, 4096)[:, None, None], 1, seed=rng)
    weights = pdfsym.learn_weights(pdfsym.measure(training, DISCS.psf_image(), extended=True))
    header("Frames of discs", "galaxies", "used", "m in %", "with `snr_f` > 4")
    for name, (density, detect) in SCENES.items():
        each = 1024 if density is None else round(density * AREA)
        frames, found = GALAXIES_IN_BATCH // each, []
        for _ in range(BATCHES):
            parts = [catalogs(library, density, detect, rng) for _ in range(frames)]
            both = [
                vstack(list(sign), metadata_conflicts="silent") for sign in zip(*parts, strict=True)
            ]
            used = np.count_nonzero(both[0]["flags"] == 0) / (frames * each)
            found.append([used, bias(both, weights, 0), bias(both, weights, 4)])
        used, *m = 100 * np.array(found).T
        row(name, f"{used.mean():.0f}%", *map(figure, m))


if __name__ == "__main__":
    main()
