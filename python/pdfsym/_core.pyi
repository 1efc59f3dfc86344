from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Singles = NDArray[np.float32]
_Counts = NDArray[np.int64]
_Images = NDArray[Any]  # contiguous and 3-D; float32 or float64 in either byte order

def fftw_files(owner: str, /) -> list[str]: ...
def load_fftw(double_path: str, single_path: str, /) -> None: ...
def fftw_version() -> str: ...
def available_isas() -> list[str]: ...
def select_isa(name: str, /) -> None: ...
def use_only_fftw(only: bool, /) -> None: ...
def isa() -> str: ...

class StopFlag:
    def watch(self) -> None: ...
    def set(self) -> None: ...

BETA_PER_PSF_SIZE: float
COLUMNS: list[str]
EXTENDED_SPINS: list[tuple[str, int]]

def measure(
    stamps: _Images,
    psfs: _Images,
    noise: _Images | None,
    beta: _Floats | None,
    jacobian: _Floats | None,
    floor_radius: float,
    subtract_floor: bool,
    extended: bool,
    noise_variance: _Floats | None,
    noise_power: _Floats | None,
    threads: int,
    values: _Floats,
    /,
) -> NDArray[np.int32]: ...
def symmetrizing_power(u: _Images, power: _Floats, rim: float, /) -> _Floats: ...
def psf_moments(
    images: _Images, y: _Images, x: _Images, variance: float, fit_width: bool, /
) -> dict[str, NDArray[Any]]: ...
def filtered_variance(weights: _Floats, covariance: _Floats, /) -> float: ...
def sum_borders(
    stamps: _Images, width: int, lags: Sequence[Sequence[int]], threads: int, /
) -> tuple[_Floats, _Floats, _Floats, _Floats]: ...
def power_spectra(stamps: _Images, threads: int, /) -> _Floats: ...
def count_bins(
    g: _Floats,
    b: _Floats,
    edges: _Floats,
    trials: _Floats,
    null_g: float,
    null_b: float,
    threads: int,
    /,
) -> _Counts | None: ...

PAIR_TRIALS: int
MAX_PAIR_BINS: int

class PairGrid:
    def __init__(
        self, first_edges: _Floats, second_edges: _Floats, variance: float, trials: _Floats, /
    ) -> None: ...

def count_pairs(
    grid: PairGrid, g1: _Singles, b1: _Singles, g2: _Singles, b2: _Singles, normals: _Singles, /
) -> _Counts: ...
def draw(
    x: _Singles,
    y: _Singles,
    flux: _Singles,
    profile: tuple[float, ...],
    ny: int,
    nx: int,
    threads: int,
    /,
) -> _Singles: ...
def add_noise(
    stamps: _Singles, keys: NDArray[np.uint64], sigma: float, threads: int, out: _Singles, /
) -> None: ...

SEPARATION_STEPS: float

class SkyCatalog:
    def __init__(
        self,
        xyz: _Floats,
        values: _Singles,
        keys: NDArray[np.uint32],
        subset: NDArray[np.int32],
        labels: NDArray[np.int64],
        geometry: _Floats | None,
        /,
    ) -> None: ...

class TrialBins:
    def __init__(self, edges: _Floats, trials: _Floats, /) -> None: ...

class Tally:
    @property
    def size(self) -> int: ...

class JointTally(Tally):
    def __init__(self, t: PairGrid, x: PairGrid, /) -> None: ...

class ProfileTally(Tally):
    def __init__(self, t: TrialBins, x: TrialBins, /) -> None: ...

def tally_pairs(
    first: SkyCatalog,
    seconds: list[SkyCatalog],
    first_is_lens: bool,
    either_way: bool,
    least: float,
    most: float,
    begin: int,
    end: int,
    tally: Tally,
    /,
) -> _Floats: ...
def sum_sensitivities(
    lenses: SkyCatalog, sources: SkyCatalog, edges: list[float], /
) -> _Floats: ...

MAX_SEPARATION_BINS: int

class CellTree:
    def __init__(
        self,
        xyz: _Floats,
        values: _Singles,
        geometry: _Floats | None,
        labels: NDArray[np.int64] | None,
        of_lenses: bool,
        /,
    ) -> None: ...

def sum_cell_pairs(
    first: CellTree,
    seconds: list[CellTree],
    edges: list[float],
    slop: float,
    largest: list[float],
    /,
) -> _Floats: ...
def resample_rows(
    image: _Singles, offset: float, scale: float, skew: float, count: int, threads: int, /
) -> _Singles: ...
def draw_blobs(blobs: _Floats, least: float, ny: int, nx: int, /) -> _Singles: ...

MOST_LAG: int
MOST_TILE: int

class Mesh:
    def __init__(self, ys: _Floats, xs: _Floats, values: _Floats, /) -> None: ...
    def on(self, ys: _Images, xs: _Images, /) -> _Singles: ...
    def at(self, y: _Images, x: _Images, /) -> _Floats: ...

def denoised(values: _Images, sigma: float, /) -> _Images: ...
def find_patches(marked: _Images, diagonal: bool, /) -> tuple[_Images, _Images]: ...

class Pixels:
    def __init__(self, pixels: _Singles, bad: _Images, /) -> None: ...
    def bins(self, ys: _Images, xs: _Images, threads: int, /) -> _Singles: ...
    def background(
        self, axes: Sequence[Sequence[_Images]], expected: Mesh | None, threads: int, /
    ) -> dict[str, Any]: ...
    def standardized(self, level: Mesh, noise: Mesh, /) -> _Singles: ...
    def tile_power(
        self,
        level: Mesh,
        noise: Mesh,
        ys: _Images,
        xs: _Images,
        empty: _Images,
        tiles: _Images,
        threads: int,
        /,
    ) -> _Floats: ...

class Cutter:
    def __init__(
        self,
        frame: Pixels,
        level: Mesh,
        noise: Mesh,
        saturated: _Images | None,
        outlines: _Images,
        sheet: _Singles,
        /,
    ) -> None: ...
    def owners(self, x: _Floats, y: _Floats, /) -> _Images: ...
    def cut(
        self, x: _Floats, y: _Floats, owners: _Images, size: int, with_blanks: bool, threads: int, /
    ) -> tuple[_Singles, _Singles | None, _Images]: ...

WINDOW_REACH: int
FARTHEST_LINE: int

class WindowModel:
    def __init__(
        self, frame: Pixels, level: Mesh, noise: Mesh, amplitudes: _Floats, precisions: _Floats, /
    ) -> None: ...
    def predict(self, pixels: _Images, /) -> _Singles: ...
    def sharp(self, laplacian: float, roughness: float, threads: int, /) -> _Images: ...

def precisions(amplitudes: _Floats, sources: _Floats, noise: _Floats, /) -> _Floats: ...
def small_patches(frame: Pixels, most: int, /) -> _Images: ...
def smooth_odds(
    frame: Pixels, noise: Mesh, ys: _Images, xs: _Images, most: float, threads: int, /
) -> dict[str, _Singles]: ...
def filtered_peaks(
    frame: Pixels,
    level: Mesh,
    noise: Mesh,
    ys: _Images,
    xs: _Images,
    light: _Singles,
    least_light: float,
    least_height: float,
    kernel: _Floats,
    /,
) -> dict[str, NDArray[Any]]: ...
def paint(
    plane: _Images, ys: _Images, xs: _Images, strips: Sequence[Sequence[float]], value: float, /
) -> None: ...
def ring_median(
    plane: _Singles, ys: _Floats, xs: _Floats, y: float, x: float, inner: float, outer: float, /
) -> float: ...
def find_lines(bins: _Singles, known: Sequence[Sequence[float]], /) -> list[list[float]]: ...

SOFTENING: float
SCORE_DERIVATIVES: list[list[int]]

def score_operators(
    columns: Mapping[str, _Floats], about: _Images, /
) -> tuple[_Floats, _Images, _Floats, _Floats]: ...
def score_shapes(
    columns: Mapping[str, _Floats],
    about: _Images,
    brightness: Sequence[float],
    elongation: Sequence[float],
    coefficients: _Floats,
    with_W: bool,
    /,
) -> tuple[_Images, _Floats, _Images]: ...

SCENE_PADDING: int
SCENE_VARIABLES: dict[str, int]

class SceneBasis:
    def __init__(
        self,
        threshold: float,
        levels: Sequence[float],
        radii: Sequence[float],
        powers: int,
        elongations: Sequence[float],
        curvature: float,
        /,
    ) -> None: ...
    def sums(
        self, parts: _Singles, weights: _Singles, starts: _Images, noise: _Singles, threads: int, /
    ) -> _Floats: ...

class SceneBand:
    def __init__(
        self,
        frame: Pixels,
        level: Mesh,
        noise: Mesh,
        covariance: _Singles,
        unit: float,
        share: float,
        key: int,
    ) -> None: ...

class Scene:
    def __init__(
        self,
        bands: Sequence[SceneBand],
        noise: Mesh,
        weight: Mesh,
        n: int,
        step: int,
        beta: float,
        most_anisotropy: float,
        shear_step: float,
        axes: Sequence[tuple[float, Sequence[int]]],
        basis: SceneBasis,
        coefficients: _Floats,
        flux_width: float,
        least_snr: float,
        keep_parts: bool,
        shot: _Images,
    ) -> None: ...
    def measure(
        self,
        first: int,
        count: int,
        psfs: Sequence[_Images],
        centres: Sequence[_Floats],
        jacobians: _Floats,
        shapes: _Images,
        threads: int,
        /,
    ) -> None: ...
    def peaks(self, copy: int = 0) -> dict[str, NDArray[Any]]: ...
    def live_points(self) -> dict[str, NDArray[Any]]: ...
    def added_share(self) -> float: ...
