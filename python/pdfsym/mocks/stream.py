"""What all mock populations share: lensing, fluxes, noise, and streaming in blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike, DTypeLike

from pdfsym import _core
from pdfsym._base.checks import (
    Array,
    Floats,
    filled,
    finite_array,
    integer,
    number,
    positive,
    real_array,
)
from pdfsym._base.sampling import Seed, entropy, generator
from pdfsym._base.tasks import ordered_map, progress, thread_count
from pdfsym.stamps.estimators import MIN_SIDE, measure
from pdfsym.stamps.images import MAX_SIDE

from .distributions import PowerLaw, noise_keys

# Galaxies come in chunks of this many pixels, each from its own streams of random numbers. So
# they do not depend on the block size, the thread count or how many are asked for.
_CHUNK_PIXELS = 1536 * 48 * 48
_SHAPES, _FLUXES, _SKY, _BLANKS, _PHOTONS = range(5)


@dataclass(frozen=True)
class Block:
    """Consecutive mock galaxies: their stamps, and the truth."""

    stamps: Array
    noise: Array | None
    kind: Array
    flux: Floats
    """Before magnification."""
    g1: Floats
    g2: Floats
    kappa: Floats

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, rows: slice) -> "Block":
        return Block(*_optional(lambda arrays: arrays[0][rows], [self]))


@dataclass(frozen=True)
class Lensing:
    """Each galaxy's reduced shear and convergence, and the turn of its intrinsic shape."""

    g1: Floats
    g2: Floats
    kappa: Floats
    turn: Floats

    @property
    def magnification(self) -> Floats:
        """The factor by which lensing raises the flux."""
        return 1 / ((1 - self.kappa) ** 2 * (1 - self.g1**2 - self.g2**2))


@dataclass(frozen=True, kw_only=True)
class Mock:
    """A population of galaxies, and how it is observed."""

    size: int = 48
    """The side of a stamp, in pixels."""
    flux: float | Callable[[np.random.Generator, int], ArrayLike] = 1000.0
    """One flux for all, or a function such as PowerLaw that draws n of them."""
    noise: float = 0.0
    """The sigma of the background's noise in a pixel."""
    gain: float | None = None
    """Electrons for each unit of flux. If given, sources carry their own Poisson noise."""
    noise_stamps: bool = False
    """Whether each galaxy comes with a stamp of background noise alone."""
    rotations: int = 1
    """Each shape comes this many times in a row, turned evenly, to cancel shape noise."""

    def __post_init__(self) -> None:
        integer("size", self.size, MIN_SIDE, MAX_SIDE)
        integer("rotations", self.rotations, 1, 64)
        number("noise", self.noise, 0)
        if not callable(self.flux):
            number("flux", self.flux, 0)
        if self.gain is not None:
            positive("gain", self.gain)

    def psf_image(self) -> Array:
        """Return an image of the PSF."""
        raise NotImplementedError

    def _render(
        self, rng: np.random.Generator, shapes: int, flux: Floats, lensing: Lensing
    ) -> tuple[Array, Array]:
        """Return noise-free stamps and their kinds, from the first of `shapes` random shapes."""
        raise NotImplementedError

    def at_snr(self, low: float, high: float, slope: float = 1.0) -> Self:
        """Return this mock with unit noise, and fluxes that give a typical source these SNRs.

        SNR is √Σpixel² / σ of the noise-free stamp, and is distributed as in PowerLaw.
        """
        clean = replace(self, flux=1.0, noise=0.0, gain=None, noise_stamps=False)
        typical = float(np.median(np.linalg.norm(clean.draw(200, seed=0).stamps, axis=(1, 2))))
        return replace(self, noise=1.0, flux=PowerLaw(low / typical, high / typical, slope))

    def draw(self, n: int, **options: Any) -> Block:
        """Draw n galaxies at once. The options are those of `blocks`.

        Returns
        -------
        Block
            The `stamps`, any `noise` stamps, and each source's true `kind`, `flux`, `g1`, `g2` and
            `kappa`.
        """
        return next(self.blocks(n, block_size=integer("n", n, 1), **options))

    def blocks(
        self,
        n: int,
        *,
        g1: ArrayLike = 0.0,
        g2: ArrayLike = 0.0,
        kappa: ArrayLike = 0.0,
        seed: Seed = None,
        block_size: int = 4096,
        threads: int | None = None,
    ) -> Iterator[Block]:
        """Yield n galaxies a block at a time. g1, g2 and kappa are one for all, or one each.

        A seed fixes the shapes, fluxes and background noise, whatever the lensing.
        """
        size = integer("block_size", block_size, 1)
        chunks = self._chunks(n, (g1, g2, kappa), seed, threads, lambda block: block)
        return _regroup(chunks, size)

    def catalog(
        self,
        n: int,
        *,
        g1: ArrayLike = 0.0,
        g2: ArrayLike = 0.0,
        kappa: ArrayLike = 0.0,
        seed: Seed = None,
        threads: int | None = None,
        columns: Sequence[str] | None = None,
        dtype: DTypeLike = np.float64,
        **options: Any,
    ) -> Table:
        """Draw n galaxies and measure them, never holding more than a few thousand stamps.

        The table has `measure`'s columns, to which `options` go, then kind, flux_true, g1_true
        and g2_true. Fewer `columns` and a smaller `dtype` save memory.

        Returns
        -------
        astropy.table.Table
            A row for each galaxy.
        """
        psf = self.psf_image()

        def measured(block: Block) -> tuple[dict[str, Array], dict[str, Any]]:
            table = measure(block.stamps, psf, block.noise, threads=1, **options)
            measured = {name: np.asarray(table[name]) for name in table.colnames}
            truth = {"flux_true": block.flux, "g1_true": block.g1, "g2_true": block.g2}
            return {**measured, "kind": block.kind.astype("S11"), **truth}, table.meta

        whole: dict[str, Array] = {}
        start, meta = 0, {}
        for part, meta in self._chunks(n, (g1, g2, kappa), seed, threads, measured):  # noqa: B007
            unknown = set(columns or ()) - part.keys()
            if unknown:
                raise ValueError(f"columns must be among {list(part)}, not {sorted(unknown)}")
            for name in columns or part:
                if not start:
                    whole[name] = np.empty(
                        n, dtype if part[name].dtype == float else part[name].dtype
                    )
                whole[name][start : start + len(part[name])] = part[name]
            start += len(part["G1"])
        return Table(whole, meta=meta, copy=False)

    def _chunks(
        self,
        n: int,
        lensing: tuple[ArrayLike, ArrayLike, ArrayLike],
        seed: Seed,
        threads: int | None,
        finish: Callable[[Block], Any],
    ) -> Iterator[Any]:
        """Check the arguments now, and return an iterator over finish(chunk)."""
        g1, g2, kappa = _check_lensing(integer("n", n, 1), *lensing)
        root, workers = entropy(seed), thread_count(threads)
        shapes = max(_CHUNK_PIXELS // self.size**2 // self.rotations, 1)
        step = shapes * self.rotations

        def work(index: int) -> Any:
            rows = np.arange(index * step, min((index + 1) * step, n))
            turn = np.pi * (rows % self.rotations) / self.rotations
            lens = Lensing(filled(g1[rows]), filled(g2[rows]), filled(kappa[rows]), turn)
            return finish(self._chunk(lambda stream: generator(root, index, stream), shapes, lens))

        def results() -> Iterator[Any]:
            with progress(n, "draw", "galaxies") as advance:
                for index, result in enumerate(ordered_map(work, range(-(-n // step)), workers)):
                    yield result
                    advance(min(step, n - index * step))

        return results()

    def _chunk(
        self, rng: Callable[[int], np.random.Generator], shapes: int, lens: Lensing
    ) -> Block:
        count = len(lens.g1)
        drawn = self.flux(rng(_FLUXES), shapes) if callable(self.flux) else self.flux
        flux = np.broadcast_to(finite_array("flux", drawn), shapes).repeat(self.rotations)[:count]
        stamps, kind = self._render(rng(_SHAPES), shapes, flux, lens)
        if self.gain is not None:
            stamps[...] = rng(_PHOTONS).poisson(np.maximum(stamps, 0) * self.gain) / self.gain
        blanks = np.zeros_like(stamps) if self.noise_stamps else None
        for images, stream in ((stamps, _SKY), (blanks, _BLANKS)):
            if self.noise and images is not None:
                _core.add_noise(images, noise_keys(rng(stream), count), self.noise, 1, images)
        return Block(stamps, blanks, kind, flux, lens.g1, lens.g2, lens.kappa)


def _check_lensing(n: int, *values: ArrayLike) -> list[Array]:
    arrays = []
    for name, value in zip(("g1", "g2", "kappa"), values, strict=True):
        arrays.append(real_array(name, value))
        if arrays[-1].shape not in ((), (n,)):
            raise ValueError(
                f"{name} must be one number or one for each of {n} galaxies, "
                f"not shape {arrays[-1].shape}"
            )
    g1, g2, kappa = arrays
    largest = np.hypot(g1, g2).max()
    if not largest < 1:
        raise ValueError(f"the shear |g| must be under 1, but reaches {largest:g}")
    if not (kappa.max() < 1 and np.isfinite(kappa.min())):
        raise ValueError(f"kappa must be finite and under 1; found {kappa.min()} to {kappa.max()}")
    return [np.broadcast_to(array, n) for array in arrays]


def _optional(combine: Callable[[list[Array]], Array], blocks: list[Block]) -> list[Any]:
    """Combine each field of the blocks, unless it is None."""
    by_field = ([getattr(block, field.name) for block in blocks] for field in fields(Block))
    return [None if arrays[0] is None else combine(arrays) for arrays in by_field]


def _regroup(chunks: Iterator[Block], size: int) -> Iterator[Block]:
    held: list[Block] = []
    room = size
    for chunk in chunks:
        while len(chunk) >= room:
            yield Block(*_optional(np.concatenate, [*held, chunk[:room]]))
            held, chunk, room = [], chunk[room:], size
        if len(chunk):
            held.append(chunk)
            room -= len(chunk)
    if held:
        yield Block(*_optional(np.concatenate, held))
