"""The bias of cuts, weights and bins on copies, with their errors and their precision."""

import argparse
import multiprocessing
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from astropy.table import Table

import pdfsym
from bands_frames import Independent, Mock, dc2_photo_z, measure
from pdfsym._base.plots import with_error
from pdfsym.mocks import Bands, Sky
from report import header, row
from scene_frames import DATA, INDEPENDENT

SHEAR = 0.03
# A batch has this many skies under one direction of shear. The first ones also give c.
SKIES, FIRST = 4, 16
Z_EDGES = (0.6, 1.0)
CONDITIONS = {
    "noise correlated along y": Sky(noise_kernel=((0.25,), (1,), (0.25,))),
    "a varying PSF under a distorted WCS": Sky(
        psf_change=(0.03, 0.05), centre=(40, -50), rotation=30, distortion=0.02
    ),
    "bad columns and holes in each band": Sky(bad_columns=3, holes=8),
}
Samples = Callable[[Table], dict[str, np.ndarray]]


def plain_samples(catalog: Table) -> dict[str, np.ndarray]:
    """Return each row's weight in each sample."""
    return {"all rows": np.ones(len(catalog)), "`snr` > 10": catalog["snr"].data > 10}


def survey_samples(catalog: Table) -> dict[str, np.ndarray]:
    """Add those of a survey."""
    snr, found = catalog["snr"].data, plain_samples(catalog)
    found["`snr` > 10 and `size` > 0.1"] = (snr > 10) & (catalog["size"].data > 0.1)
    found["a weight snr² / (snr² + 15²)"] = snr**2 / (snr**2 + 15**2)
    bins = np.where(snr > 10, np.digitize(dc2_photo_z()(catalog), Z_EDGES), -1)
    names = f"under {Z_EDGES[0]}", f"{Z_EDGES[0]} to {Z_EDGES[1]}", f"over {Z_EDGES[1]}"
    return found | {f"`snr` > 10, photo-z {name}": bins == i for i, name in enumerate(names)}


def sums(catalog: Table, weights: np.ndarray) -> np.ndarray:
    """Return Σe1 + iΣe2, and the copies' responses to g1 and to g2 as one complex number."""
    e = weights * (catalog["e1"].data + 1j * catalog["e2"].data)
    total = {
        name: e[catalog["shear_type"] == name].sum() for name in ("noshear", "1p", "1m", "2p", "2m")
    }
    change = (total["1p"] - total["1m"]).real + 1j * (total["2p"] - total["2m"]).imag
    return np.array([total["noshear"], change / (2 * float(catalog["shear_step"][0]))])


def pair_sums(pair: list[Table], samples: Samples, g: complex) -> dict[str, np.ndarray]:
    """Return each sample's de/dg, its response along g and across it, and Σe under +g."""
    up, down = ({k: sums(own, w) for k, w in samples(own).items()} for own in pair)
    found = {}
    for name in up:
        R = (up[name][1] + down[name][1]) / 2
        slope = ((up[name][0] - down[name][0]) / (2 * g)).real
        found[name] = np.array([slope, *(R.real, R.imag)[:: 1 if g.real else -1], up[name][0]])
    return found


def pulls(catalogs: list[Table], weights: list[np.ndarray], g: complex) -> list[float]:
    """Return how many errors `shear` lies from the truth."""
    weighted = [
        Table({**own.columns, "w": w * 1.0}) for own, w in zip(catalogs, weights, strict=True)
    ]
    found = pdfsym.shear(weighted, weight_column="w")
    return [(found.g1 - g.real) / found.g1_err, (found.g2 - g.imag) / found.g2_err]


def batch(sky: Independent | Mock, samples: Samples, draws: int, number: int) -> dict[str, dict]:
    """Measure some skies. For each sample, return a row of sums for each sky, and the pulls."""
    g, found, first = SHEAR * 1j ** (number % 2), [], []
    for seed in range(SKIES * number, SKIES * (number + 1)):
        each = []
        for draw, pair in enumerate(sky.observed(seed, [g, -g], draws)):
            catalogs = [measure(frames, draws * seed + draw) for frames in pair]
            each.append(pair_sums(catalogs, samples, g))
            first += catalogs[:1] * (draw == 0)
        offsets = dict.fromkeys(each[0], np.nan)
        if number < FIRST:
            turned = [
                measure(frames, draws * seed + draw)
                for draw, (frames,) in enumerate(sky.turned(seed, [g], min(draws, 2)))
            ]
            weighed = list(zip(each, turned, map(samples, turned), strict=False))
            offsets = {
                k: np.mean([a[k][3] - sums(b, w[k])[0] for a, b, w in weighed]) / 2 for k in offsets
            }
        found.append({k: [*np.mean([own[k][:3] for own in each], 0), offsets[k]] for k in offsets})
    weights = list(map(samples, first))
    return {
        name: {
            "sums": [own[name] for own in found],
            "one": [pulls([own], [w[name]], g) for own, w in zip(first, weights, strict=True)],
            "many": [pulls(first, [w[name] for w in weights], g)],
        }
        for name in found[0]
    }


def m_of(found: np.ndarray) -> tuple[float, float]:
    """Return m and its error, from each sky's de/dg and its responses along and across g.

    Both responses have one mean, and the first cancels more of the noise of de/dg.
    """
    slope, along, across = found[:, :3].real.T
    R = 0.75 * along + 0.25 * across
    m = slope.sum() / R.sum() - 1
    return m, np.std(slope - (1 + m) * R, ddof=1) / R.mean() / np.sqrt(len(R))


def c_of(found: np.ndarray) -> list[str]:
    """Write 10⁴ c1 and c2."""
    c = 1e4 * found[np.isfinite(found[:, 3]), 3] / found[:, 1:3].real.mean()
    return [with_error(x.mean(), x.std(ddof=1) / np.sqrt(len(x))) for x in (c.real, c.imag)]


def until(work: Callable[[int], dict], enough: Callable[[dict], bool]) -> dict[str, dict]:
    """Gather batches until their errors are small enough. Their values have no say in that."""
    batches = []
    with multiprocessing.Pool() as pool:
        for own in pool.imap(work, range(10_000)):
            batches.append(own)
            found = {
                name: {key: np.concatenate([each[name][key] for each in batches]) for key in parts}
                for name, parts in own.items()
            }
            if len(batches) % 2 == 0 and enough(found):
                return found
    raise RuntimeError("the errors do not fall")


def _within(errors: dict[str, float], scale: float, found: dict[str, dict]) -> bool:
    return all(
        len(own["sums"]) >= SKIES * FIRST * min(scale, 1)
        and m_of(own["sums"])[1] * np.sqrt(scale)
        < next(x for key, x in errors.items() if key in name)
        for name, own in found.items()
    )


def _width(found: np.ndarray) -> str:
    width = np.sqrt(np.mean(found**2))
    return with_error(width, width / np.sqrt(2 * found.size))


def cuts(options: argparse.Namespace) -> None:
    """Print m, c and the width of the pulls for each sample of the independent sky."""
    if not (INDEPENDENT and DATA):
        return print("No independent sky, or no data: set PDFSYM_SKY and PDFSYM_DATA.")
    enough = partial(_within, {"photo-z": 4.5e-3, "": 1.45e-3}, options.scale)
    found = until(partial(batch, Independent(), survey_samples, 2), enough)
    columns = "10³ m", "10⁴ c1", "10⁴ c2", "pull width, one frame", f"of {SKIES} frames", "skies"
    header("griz on the independent sky", "sample", *columns)
    for name, own in found.items():
        m = with_error(*1e3 * np.array(m_of(own["sums"])))
        row(name, m, *c_of(own["sums"]), _width(own["one"]), _width(own["many"]), len(own["sums"]))


def conditions(options: argparse.Namespace) -> None:
    """Print m and c of the mock in r and i, with one thing changed in each row."""
    header("Conditions", "frames", "sample", "10³ m", "10⁴ c1", "10⁴ c2", "skies")
    for case, sky in CONDITIONS.items():
        if options.only in case:
            work = partial(batch, Mock(Bands(sky, "ri")), plain_samples, 1)
            for name, own in until(work, partial(_within, {"": 4.5e-3}, options.scale)).items():
                m = with_error(*1e3 * np.array(m_of(own["sums"])))
                row(case, name, m, *c_of(own["sums"]), len(own["sums"]))


def _each(work: Callable[[int], object], count: float) -> Iterator:
    with multiprocessing.Pool() as pool:
        yield from pool.imap(work, range(max(round(count), 4)))


def _by_spectrum(seed: int) -> dict[str, np.ndarray]:
    sky, g = Independent(), SHEAR * 1j ** (seed % 2)
    (pair,) = sky.observed(seed, [g, -g])
    true = {band: pdfsym.NoisePower(np.full((1, 1), x**2)) for band, x in sky.sigmas.items()}
    own, given = (
        pair_sums([measure(frames, seed, noise_power=noise) for frames in pair], plain_samples, g)
        for noise in (None, true)
    )
    return {name: np.array([own[name], given[name]]).real for name in own}


def spectrum(options: argparse.Namespace) -> None:
    """Print what it costs to take the noise's spectrum from the frames, faint galaxies and all."""
    if not INDEPENDENT:
        return print("No independent sky: set PDFSYM_SKY.")
    found = list(_each(_by_spectrum, 100 * options.scale))
    header("The frames' own spectrum, less the true one", "sample", "10³ m")
    for name in found[0]:
        slope, along, across, _ = np.array([own[name] for own in found]).T
        R = (along + across) / 2
        each = np.subtract(*(slope - R) / R.mean(axis=1, keepdims=True)) * 1e3
        row(name, with_error(each.mean(), each.std(ddof=1) / np.sqrt(len(each))))


def _variances(seed: int) -> dict[str, list[float]]:
    """Return Σ|e|²/2 and ΣR: the rows' own, or where there is a cut the copies'."""
    ((frames,),) = Independent().observed(seed, [0])
    copies = measure(frames, seed, keep_snr=0)
    catalogs = {
        "i alone, no copies, uncut": pdfsym.measure_scene(frames["i"], copies=False, threads=1),
        "riz, no copies, uncut": measure(frames, seed, copies=False),
        "riz, copies, uncut": copies,
        "riz, copies, `snr` > 4": copies[copies["snr"] > 4],
        "riz, copies, `snr` > 10": copies[copies["snr"] > 10],
    }
    found = {}
    for name, own in catalogs.items():
        rows = own[own["shear_type"] == "noshear"] if "shear_type" in own.colnames else own
        R = sums(own, 1)[1] if "snr" in name else rows["R"].sum() * (1 + 1j)
        found[name] = [np.sum(rows["e1"] ** 2 + rows["e2"] ** 2) / 2, (R.real + R.imag) / 2]
    return found


def precision(options: argparse.Namespace) -> None:
    """Print the error of each way to measure the independent sky, and its ratio to the others'."""
    if not INDEPENDENT:
        return print("No independent sky: set PDFSYM_SKY.")
    found = list(_each(_variances, 100 * options.scale))
    each = np.array([list(own.values()) for own in found])
    means = (each.sum(axis=0) - each) / (len(each) - 1)  # with each frame left out
    errors = np.sqrt(means[..., 0]) / means[..., 1] * 1024 * 0.2 / 60
    header("Error × √area, in arcminutes", "rows", "error", "over i alone", "over riz, no copies")
    for name, own in zip(found[0], errors.T, strict=True):
        values = own, own / errors[:, 0], own / errors[:, 1]
        row(
            name,
            *(
                with_error(x.mean(), x.std() * np.sqrt(len(x) - 1)) if x.std() else 1
                for x in values
            ),
        )
