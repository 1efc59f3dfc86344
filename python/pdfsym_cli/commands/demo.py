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
    parser.add_argument("--frame-plot", metavar="PNG", help="likewise, draw a frame with its peaks")


def run(options: Namespace) -> None:
    """Recover a known shear."""
    from pdfsym._base.plots import with_error
    from pdfsym.paper.demo import FRAMES, SPLITS, TRUTH, run_demo, run_scene_demo
    from pdfsym_cli.output import print_json, print_rows, save_figure

    found, scene = run_demo(options.n, options.seed), run_scene_demo(options.seed)
    if options.frame_plot:
        save_figure(scene.plot(), options.frame_plot)
    if options.plot:
        save_figure(found.pdf.plot(), options.plot)
    if options.json:
        fits = {fit.method: dict(fit.to_table()[0]) for fit in (found.pdf, found.mean)}
        fits["scene"] = dict(scene.shear.to_table()[0])
        return print_json({"input": TRUTH, **fits, "pull_width": found.pull_width})
    print(f"scene: {FRAMES} frames of a realistic sky, with correlated noise.")
    print(f"pdf, mean: {options.n} noisy stamps, 20% of them stars. All PSFs are elliptical.\n")
    rows = [["", "g1", "g2", "pulls"], ["input", *map(str, TRUTH), ""]]
    for name, fit in (("scene", scene.shear), ("pdf", found.pdf), ("mean", found.mean)):
        pulls = f"{(fit.g1 - TRUTH[0]) / fit.g1_err:+.1f} {(fit.g2 - TRUTH[1]) / fit.g2_err:+.1f}"
        rows.append([name, with_error(fit.g1, fit.g1_err), with_error(fit.g2, fit.g2_err), pulls])
    print_rows(rows)
    print(
        f"\nOver {SPLITS} samples, pdf's scatter is {found.pull_width:.2f} times the error bar "
        f"(expected 1.00 ± {(4 * SPLITS) ** -0.5:.2f})."
    )
    for what, path in (("A frame", options.frame_plot), ("The fit", options.plot)):
        if path:
            print(f"{what} is drawn in {path}.")
