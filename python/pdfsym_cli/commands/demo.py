"""pdfsym demo"""

import textwrap
from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_command, count


def register(commands: Any) -> None:
    """Add the command and its options."""
    summary = "recover a known shear from mock images"
    about = """
        Draw mock frames and mock stamps with a known shear, measure them, and compare the results
        with the input.
    """
    parser = add_command(commands, "demo", run, summary, about, "pdfsym demo --plot demo.png")
    parser.add_argument(
        "-n", type=count, default=100_000, help="The number of stamps (default: 1e5)."
    )
    parser.add_argument("--seed", type=int, default=0, help="The seed of the mocks (default: 0).")
    parser.add_argument(
        "--plot",
        metavar="PNG",
        help="Save a plot of the fit to the stamps, replacing any such file.",
    )
    parser.add_argument(
        "--frame-plot",
        metavar="PNG",
        help="Save a picture of one frame with its shapes and masks, replacing any such file.",
    )


def run(options: Namespace) -> None:
    """Recover a known shear."""
    from pdfsym._base.plots import with_error
    from pdfsym.paper.demo import FRAMES, SPLITS, TRUTH, run_demo, run_scene_demo
    from pdfsym_cli.output import print_json, print_rows, save_figure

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
