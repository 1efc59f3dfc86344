"""The experiment behind each table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Table

from pdfsym import mocks
from pdfsym._base import plots
from pdfsym._base.checks import integer, number
from pdfsym._base.sampling import Seed, entropy, generator
from pdfsym.fitting.ratio import RatioSums
from pdfsym.fitting.symmetrization import symmetrize
from pdfsym.statistics.constant_shear import shear
from pdfsym.statistics.given_pairs import pair_correlation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A number in brackets is the error on the last digit.
_TABLES = {
    1: """0.0102(3) 0.0104(4) 0.0101(3) 0.0100(4) 0.0102(3)
          0.0099(3) 0.0101(2) 0.0101(2) 0.0100(2) 0.0101(2)
          0.011(1) 0.0099999998(2) 0.0099999998(1) 0.0099999998(1) 0.0099999999(2)""",
    2: """1.0 1.6 1.1 1.2 0.96
          0.99 0.61 0.52 0.50 0.57
          15 5e-13 2e-13 2e-13 3e-13""",
    3: """-0.017(2) 0.011(2) -0.01798(3) 0.01100(2)
          -0.01799(2) 0.01102(2) -0.01800(2) 0.01101(2)""",
    4: """0.0226(6) -0.0130(6) 0.0225(7) -0.0129(6)
          0.0231(6) -0.0132(6) 0.02278(8) -0.01392(7)""",
    5: """-0.0091(5) -0.0201(5) -0.0101(3) -0.0207(3) -0.0102(2) -0.0203(2) -0.0102(2) -0.0204(3)
          -0.0100(5) -0.0208(5) -0.0100(1) -0.0203(1) -0.0100(2) -0.0204(2)
          -0.01003(9) -0.02030(9)""",
    6: "0.017(1) -0.003(1) 0.0162(2) -0.0029(2)",
    7: "0.0072(2) -0.0078(2) 0.0070(2) -0.0077(2)",
    8: """1.09(8) -1.00(8) 1.09(8) -1.01(9)
          1.05(7) -1.08(7) 1.002(5) -1.002(5)
          1.09(8) -1.02(8) 0.99(3) -1.00(3)
          0.97(4) -1.05(4) 1.000(3) -1.001(3)""",
}
TITLES = {
    1: "a shift of three PDFs",
    2: "N times the variance of that shift",
    3: "ring galaxies",
    4: "random-walk galaxies, alone and with rings",
    5: "noise and 20% stars",
    6: "GalSim discs without noise",
    7: "GalSim discs at SNR 20 to 100",
    8: "shear correlations, in units of 1e-4",
}
QUICK_SCALES = {7: 0.1, 8: 0.01}
"""The tables that are scaled down when no scale is given."""

_BETA = 3.0
_NOISY = (20, 500, 2)  # the SNRs, and their slope, wherever point galaxies have noise
_LEAST_SAMPLE = 2000


def published(table: int) -> list[tuple[str, float]]:
    """Return each entry as printed, with its error; NaN where it has none."""
    return [(entry, _error(entry)) for entry in _TABLES[table].split()]


def _error(entry: str) -> float:
    value, _, digit = entry.rstrip(")").partition("(")
    return int(digit) / 10 ** len(value.partition(".")[2]) if digit else float("nan")


class _Entry(NamedTuple):
    sample: str
    n: int
    method: str
    quantity: str
    input: float
    value: float
    error: float


@dataclass(frozen=True)
class Reproduction:
    """One of the paper's tables beside ours."""

    number: int
    scale: float
    table: Table = field(repr=False)
    figures: dict[str, Callable[[], "Figure"]] = field(repr=False)
    """Functions that draw the figures, by name."""

    def to_table(self) -> Table:
        """Return a row for each entry, with its pull and its error over the paper's.

        That ratio is scaled to the paper's sample size.
        """
        return self.table

    def plot(self) -> "Figure":
        """Draw the table's first figure.

        Returns
        -------
        matplotlib.figure.Figure
            The first of `figures`.
        """
        return next(iter(self.figures.values()))()


def reproduce(table: int, *, scale: float | None = None, seed: Seed = 0) -> Reproduction:
    """Run the experiment behind one of the tables of Zhang, Zhang & Luo 2017.

    Parameters
    ----------
    table
        The table's number, from 1 to 8. Tables 6 and 7 need GalSim.
    scale
        The size of each sample, as a fraction of the paper's. By default it is 1, but 0.1 for
        table 7 and 0.01 for table 8.
    seed
        The seed of the mocks.

    Returns
    -------
    Reproduction
        Its `table` has a row for each entry, with the `input`, our `value` and `error`, the
        `pull`, and what the `paper` printed. Its `figures` draw the paper's figures.

    Examples
    --------
    >>> first = pdfsym.paper.reproduce(1, scale=0.001).table[0]
    >>> str(first["sample"]), str(first["paper"]), bool(abs(first["pull"]) < 3)
    ('P1', '0.0102(3)', True)
    """
    table = integer("table", table, 1, len(TITLES))
    scale = QUICK_SCALES.get(table, 1.0) if scale is None else number("scale", scale, 1e-6, 10)
    run = _Run(scale, generator(entropy(seed), 1 if table == 2 else table))
    rows = []
    for entry, (printed, error) in zip(_EXPERIMENTS[table](run), published(table), strict=True):
        pull = (entry.value - entry.input) / entry.error
        ratio = entry.error / error * np.sqrt(entry.n / run.full_size)
        rows.append({**entry._asdict(), "pull": pull, "paper": printed, "error_ratio": ratio})
    return Reproduction(table, scale, Table(rows), run.figures)


@dataclass
class _Run:
    scale: float
    rng: np.random.Generator
    full_size: float = 0
    figures: dict[str, Callable[[], "Figure"]] = field(default_factory=dict)

    def size(self, full_size: float) -> int:
        """Start a sample, and return its size."""
        self.full_size = full_size
        return max(round(full_size * self.scale), _LEAST_SAMPLE)

    def shears(
        self,
        name: str,
        mock: mocks.Mock,
        full_size: float,
        lensing: tuple[float, float, float],
        methods: dict[str, dict[str, Any]],
    ) -> Iterator[_Entry]:
        """Draw and measure one sample, and fit it in several ways."""
        n, (g1, g2, kappa) = self.size(full_size), lensing
        beta = _BETA if isinstance(mock, mocks.PointGalaxies) else None
        catalog = mock.catalog(
            n, g1=g1, g2=g2, kappa=kappa, seed=self.rng, beta=beta, extended=False
        )
        for method, options in methods.items():
            named: dict[str, Any] = {"method": "pdf"} | options
            result = shear(catalog, **named)
            yield _Entry(name, n, method, "g1", g1, result.g1, result.g1_err)
            yield _Entry(name, n, method, "g2", g2, result.g2, result.g2_err)
            if not options:
                self.figures[name] = result.plot
        if mock.noise:
            self.figures["snr"] = partial(_snr_figure, mock)


def _snr_figure(mock: mocks.Mock) -> "Figure":
    clean = replace(mock, noise=0.0, noise_stamps=False)
    snr = np.linalg.norm(clean.draw(5000, seed=0).stamps, axis=(1, 2)) / mock.noise
    return plots.log_histogram(snr, "SNR")


def _shifts(run: _Run) -> Iterator[_Entry]:
    panels, shift = {}, 0.01
    for pdf in ("P1", "P2", "P3"):
        n = run.size(1e7)
        x = mocks.sample(pdf, n, shift, seed=run.rng)
        yield _Entry(pdf, n, "mean", "shift", shift, *RatioSums.of(x, np.ones(n)).solve())
        for bins in (2, 8, 16, 32):
            fit = symmetrize(x, bins=bins)
            yield _Entry(pdf, n, f"pdf, {bins} bins", "shift", shift, fit.value, fit.error)
            if bins == 8:
                panels[f"g({pdf})"] = fit.panel()
    run.figures["shifts"] = partial(plots.symmetrizations, panels)


def _variances(run: _Run) -> Iterator[_Entry]:
    for entry in _shifts(run):
        variance = entry.n * entry.error**2
        yield entry._replace(quantity="N σ²", input=np.nan, value=variance, error=np.nan)


_MEAN = {"method": "mean"}
_BOTH: dict[str, dict[str, Any]] = {"mean": _MEAN, "pdf, 8 bins": {}}


def _rings(run: _Run) -> Iterator[_Entry]:
    fewer = {f"pdf, {bins} bins": {"bins": bins} for bins in (2, 4)}
    methods: dict[str, dict[str, Any]] = {"mean": _MEAN, **fewer, "pdf, 8 bins": {}}
    return run.shears("rings", mocks.PointGalaxies("ring"), 1e4, (-0.018, 0.011, 0), methods)


def _mixtures(run: _Run) -> Iterator[_Entry]:
    for name, rings in (("walks", 0.0), ("walks + rings", 0.1)):
        mock = mocks.PointGalaxies({"random_walk": 1 - rings, "ring": rings})
        yield from run.shears(name, mock, 1e5, (0.02277, -0.01386, 0.01), _BOTH)


def _noise_and_stars(run: _Run) -> Iterator[_Entry]:
    normalized = {f"{name}, normalised": {**how, "normalize": True} for name, how in _BOTH.items()}
    for name, rings in (("walks", 0.0), ("walks + rings", 0.1)):
        kinds = {"random_walk": 0.8 * (1 - rings), "ring": 0.8 * rings, "star": 0.2}
        mock = mocks.PointGalaxies(kinds, noise_stamps=True).at_snr(*_NOISY)
        yield from run.shears(name, mock, 1e6, (-0.01008, -0.02016, -0.008), _BOTH | normalized)


def _clean_discs(run: _Run) -> Iterator[_Entry]:
    return run.shears("discs", mocks.SersicDiscs(), 1e4, (0.016, -0.003, 0), _BOTH)


def _noisy_discs(run: _Run) -> Iterator[_Entry]:
    mock = mocks.SersicDiscs(noise_stamps=True).at_snr(20, 100, 2)
    return run.shears("discs", mock, 1e6, (0.007, -0.008, 0), _BOTH)


def _correlations(run: _Run) -> Iterator[_Entry]:
    noisy = mocks.PointGalaxies({"ring": 0.9, "star": 0.1}, noise_stamps=True).at_snr(*_NOISY)
    for name, mock, full_size in (
        ("walks", mocks.PointGalaxies("random_walk"), 4e7),
        ("rings", mocks.PointGalaxies("ring"), 4e7),
        ("walks + rings", mocks.PointGalaxies({"random_walk": 0.9, "ring": 0.1}), 4e7),
        ("noisy rings + stars", noisy, 1.6e8),
    ):
        n = run.size(full_size)
        pairs = mocks.pairs(mock, n, seed=run.rng, beta=_BETA)
        for label, method in (("mean", "mean"), ("pdf, 8×8 bins", "pdf")):
            result = pair_correlation(*pairs, method=method, seed=run.rng)
            yield _Entry(name, n, label, "tt", 1.0, 1e4 * result.tt, 1e4 * result.tt_err)
            yield _Entry(name, n, label, "xx", -1.0, 1e4 * result.xx, 1e4 * result.xx_err)
        run.figures[name] = result.plot
        del pairs


_EXPERIMENTS: dict[int, Callable[[_Run], Iterator[_Entry]]] = {
    1: _shifts,
    2: _variances,
    3: _rings,
    4: _mixtures,
    5: _noise_and_stars,
    6: _clean_discs,
    7: _noisy_discs,
    8: _correlations,
}
