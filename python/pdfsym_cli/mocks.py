"""The commands that draw mocks: simulate, demo and reproduce. And info."""

import re
import textwrap
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import pdfsym
from pdfsym import mocks, paper
from pdfsym._base import plots
from pdfsym._base.plots import with_error
from pdfsym._base.sampling import entropy
from pdfsym.paper.demo import FRAMES, SPLITS, TRUTH, run_demo, run_scene_demo
from pdfsym.stamps.files import write_stamps

from .files import print_json, print_rows, reserve_outputs, save_figure
from .process import complain


def simulate(options: Namespace) -> None:
    """Write mock stamps or their catalogue."""
    reserve_outputs(options)
    mock = _mock(options)
    truth = {
        "g1": options.g1,
        "g2": options.g2,
        "kappa": options.kappa,
        "seed": entropy(options.seed),
    }
    settings = {**truth, "kind": options.kind, "snr": options.snr, "psf_g": options.psf_g}
    if options.catalog:
        catalog = mock.catalog(
            options.n, threads=options.threads, extended=options.extended, **truth
        )
        catalog.meta["mock"] = settings
        pdfsym.write_catalog(catalog, options.output, overwrite=options.overwrite)
    else:
        size = max((1 << 22) // options.size**2, 1)
        blocks = mock.blocks(options.n, threads=options.threads, block_size=size, **truth)
        images = ((block.stamps, block.noise) for block in blocks)
        write_stamps(
            options.output, images, options.n, mock.psf_image(), settings, options.overwrite
        )
    if options.plot:
        first = mock.draw(min(options.n, 12), **truth)
        save_figure(plots.stamp_gallery(first.stamps), options.plot, options.overwrite)
    if options.json:
        return print_json({"output": options.output, "n": options.n, **settings})
    print(
        f"{options.output}: {options.n} {'rows' if options.catalog else 'stamps'} with "
        f"g1 = {options.g1:g}, g2 = {options.g2:g}, from seed {truth['seed']}"
    )


def _mock(options: Namespace) -> Any:
    common = {"size": options.size, "noise_stamps": options.noise_stamps}
    g1, g2 = options.psf_g or (0.0, 0.0)
    mock: mocks.Mock
    if options.kind == {"sersic": 1.0}:
        e1, e2 = 2 * np.array([g1, g2]) / (1 + g1**2 + g2**2)
        mock = mocks.SersicDiscs(
            **common, **({"psf_e1": e1, "psf_e2": e2} if options.psf_g else {})
        )
    else:
        mock = mocks.PointGalaxies(options.kind, mocks.Moffat(g1=g1, g2=g2), **common)
    return mock.at_snr(*options.snr) if options.snr else mock


def demo(options: Namespace) -> None:
    """Recover a known shear."""
    stamps, frames = run_demo(options.n, options.seed), run_scene_demo(options.seed)
    if options.frame_plot:
        save_figure(frames.plot(), options.frame_plot)
    if options.plot:
        save_figure(stamps.pdf.plot(), options.plot)
    results: dict[str, tuple[str, Any]] = {
        "scene_uncancelled": ("frames", frames.uncancelled),
        "scene": ("frames, shape noise cancelled", frames.shear),
        "pdf": ("stamps, by PDF symmetrisation", stamps.pdf),
        "mean": ("stamps, by their mean", stamps.mean),
    }
    if options.json:
        fits = {key: dict(fit.to_table()[0]) for key, (_, fit) in results.items()}
        return print_json({"input": TRUTH, **fits, "pull_width": stamps.pull_width})
    _say(
        f"The frames are {FRAMES // 2} images of a realistic sky, with blended galaxies, stars, "
        "correlated noise, cosmic rays and satellite trails. Each is also drawn with the opposite "
        "shear, and the difference cancels the noise of the galaxies' random shapes. The stamps "
        f"are {options.n} noisy images of single sources, of which 20% are stars. All the PSFs "
        "are elliptical."
    )
    rows = [["", "g1", "g2", "pulls"], ["input", *map(str, TRUTH), ""]]
    for name, fit in results.values():
        pulls = f"{(fit.g1 - TRUTH[0]) / fit.g1_err:+.1f} {(fit.g2 - TRUTH[1]) / fit.g2_err:+.1f}"
        rows.append([name, with_error(fit.g1, fit.g1_err), with_error(fit.g2, fit.g2_err), pulls])
    print_rows(rows)
    print()
    miss = abs(complex(frames.shear.g1, frames.shear.g2) / complex(*TRUTH) - 1)
    _say(
        "A pull is the distance from the input in units of the error, and should be under about "
        f"3. With their shape noise cancelled, the frames give the input shear to {miss:.1%}. Over "
        f"{SPLITS} samples of stamps, the scatter of PDF symmetrisation is {stamps.pull_width:.2f} "
        f"times the error bar, and should be 1.00 ± {(4 * SPLITS) ** -0.5:.2f}."
    )
    for what, path in (("A frame", options.frame_plot), ("The fit to the stamps", options.plot)):
        if path:
            print(f"{what} is drawn in {path}.")


def _say(paragraph: str) -> None:
    print(textwrap.fill(paragraph, 88), end="\n\n")


def reproduce(options: Namespace) -> int:
    """Make the paper's tables and figures."""
    numbers = list(dict.fromkeys(options.tables or paper.TITLES))
    unknown = [number for number in numbers if number not in paper.TITLES]
    if unknown:
        raise ValueError(f"the paper has tables 1 to 8, and no table {unknown[0]}")
    skipped = [] if find_spec("galsim") else [number for number in numbers if number in (6, 7)]
    folder, results = Path(options.figures), []
    folder.mkdir(parents=True, exist_ok=True)
    for number in (number for number in numbers if number not in skipped):
        results.append(paper.reproduce(number, scale=options.scale, seed=options.seed))
        for name, draw in results[-1].figures.items():
            save_figure(draw(), folder / f"table{number}_{re.sub('[^a-z]+', '_', name)}.png")
        if not options.json:
            _print_table(results[-1])
    if options.json:
        print_json([{"table": r.number, "scale": r.scale, "rows": r.table} for r in results])
    else:
        smaller = [f"table {r.number} to {r.scale:g}" for r in results if r.scale < 1]
        if smaller:
            print(f"Scaled down: {', '.join(smaller)} of the paper's size. --scale 1 is all of it.")
        print(f"The figures are in {folder}.")
    if skipped:
        complain("error", f"tables {skipped} need GalSim: install pdfsym with the extra [galsim]")
    return int(bool(skipped))


def _print_table(result: Any) -> None:
    size = "the paper's size" if result.scale == 1 else f"{result.scale:g} of the paper's size"
    print(f"Table {result.number}: {paper.TITLES[result.number]} ({size})\n")
    if result.number == 2:
        rows = [["sample", "method", "ours", "paper"]]
        rows += [[r["sample"], r["method"], f"{r['value']:.3g}", r["paper"]] for r in result.table]
    else:
        rows = [["sample", "n", "method", "", "input", "ours", "pull", "paper", "error ratio"]]
        for r in result.table:
            ours = [f"{r['input']:g}", with_error(r["value"], r["error"]), f"{r['pull']:+.1f}"]
            what = [r["sample"], f"{r['n']:.2g}", r["method"], r["quantity"]]
            rows.append([*what, *ours, r["paper"], f"{r['error_ratio']:.2g}"])
    print_rows(rows)
    print(flush=True)


def info(options: Namespace) -> None:
    """Print what the core runs on."""
    if options.json:
        return print_json(pdfsym.info())
    for name, value in pdfsym.info().items():
        print(f"{name + ':':17}{value}")
