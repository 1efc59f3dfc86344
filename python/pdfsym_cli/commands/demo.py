"""pdfsym demo"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import (
    add_command,
    count,
)


def register(commands: Any) -> None:
    """Add the command and its options."""
    summary = "recover a known shear from mock images"
    parser = add_command(commands, "demo", run, summary, "pdfsym demo --plot demo.png")
    parser.add_argument("-n", type=count, default=100_000, help="sources (default: 1e5)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="PNG", help="draw the fit, replacing any such file")


def run(options: Namespace) -> None:
    """Recover a known shear."""
    from pdfsym._base.plots import with_error
    from pdfsym.paper.demo import SPLITS, TRUTH, run_demo
    from pdfsym_cli.output import print_json, print_rows, save_figure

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
        f"\nOver {SPLITS} samples, the scatter is {found.pull_width:.2f} times the error bar "
        f"(expected 1.00 ± {(4 * SPLITS) ** -0.5:.2f})."
    )
    if options.plot:
        print(f"The fit is drawn in {options.plot}.")
