"""pdfsym reproduce"""

import re
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pdfsym_cli.messages import complain
from pdfsym_cli.options import add_command


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym reproduce                   # all, with tables 7 and 8 scaled down
        pdfsym reproduce 3 4 --seed 1
        pdfsym reproduce 8 --scale 0.1
    """
    summary = "reproduce the tables of Zhang, Zhang & Luo 2017"
    about = """
        Run the experiments of Zhang, Zhang & Luo 2017 (ApJ 834, 8), and print each result beside
        the published one.
    """
    parser = add_command(commands, "reproduce", run, summary, about, examples)
    parser.add_argument(
        "tables",
        nargs="*",
        type=int,
        metavar="TABLE",
        help="The numbers of the tables, from 1 to 8 (default: all).",
    )
    parser.add_argument(
        "--scale",
        type=float,
        help="The size of each sample, as a fraction of the paper's (default: 1, but 0.1 for table "
        "7 and 0.01 for table 8).",
    )
    parser.add_argument("--seed", type=int, default=0, help="The seed of the mocks (default: 0).")
    parser.add_argument(
        "--figures",
        default="figures",
        metavar="DIR",
        help="The folder for the figures (default: figures).",
    )


def run(options: Namespace) -> int:
    """Make the paper's tables and figures."""
    from pdfsym import paper
    from pdfsym_cli.output import print_json, save_figure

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


def _print_table(result: Any) -> None:
    from pdfsym import paper
    from pdfsym._base.plots import with_error
    from pdfsym_cli.output import print_rows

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
