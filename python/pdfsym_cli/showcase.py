"""The commands info, demo and reproduce."""

import re
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

import pdfsym
from pdfsym import paper
from pdfsym.demo import PARTS, TRUTH, run_demo
from pdfsym.plots import with_error

from . import complain
from .output import print_json, print_rows, save_figure


def info(options: Namespace) -> None:
    """Print what the core runs on."""
    if options.json:
        return print_json(pdfsym.info())
    for name, value in pdfsym.info().items():
        print(f"{name + ':':17}{value}")


def demo(options: Namespace) -> None:
    """Recover a known shear."""
    found = run_demo(options.n, options.seed)
    if options.plot:
        save_figure(found.pdf.plot(), options.plot)
    if options.json:
        fits = {fit.method: dict(fit.to_table()[0]) for fit in (found.pdf, found.mean)}
        return print_json({"input": TRUTH, **fits, "pull_width": found.pull_width})
    print(f"{options.n} noisy stamps, 20% of them stars, under an elliptical PSF:\n")
    rows = [["", "g1", "g2", "pulls"], ["input", *map(str, TRUTH), ""]]
    for fit in (found.pdf, found.mean):
        pulls = f"{(fit.g1 - TRUTH[0]) / fit.g1_err:+.1f} {(fit.g2 - TRUTH[1]) / fit.g2_err:+.1f}"
        rows.append(
            [fit.method, with_error(fit.g1, fit.g1_err), with_error(fit.g2, fit.g2_err), pulls]
        )
    print_rows(rows)
    print(
        f"\nOver {PARTS} separate parts, the scatter is {found.pull_width:.2f} times the error bar "
        f"(expected 1.00 ± {(4 * PARTS) ** -0.5:.2f})."
    )
    if options.plot:
        print(f"The fit is drawn in {options.plot}.")


def reproduce(options: Namespace) -> int:
    """Make the paper's tables and figures."""
    numbers = list(dict.fromkeys(options.tables or paper.TITLES))
    if unknown := [number for number in numbers if number not in paper.TITLES]:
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
        if smaller := [f"table {r.number} to {r.scale:g}" for r in results if r.scale < 1]:
            print(f"Scaled down: {', '.join(smaller)} of the paper's size. --scale 1 is all of it.")
        print(f"The figures are in {folder}.")
    if skipped:
        complain("error", f"tables {skipped} need GalSim: install pdfsym with the extra [galsim]")
    return int(bool(skipped))


def _print_table(result: paper.Reproduction) -> None:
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
