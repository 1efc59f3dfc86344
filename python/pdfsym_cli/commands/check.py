"""pdfsym check"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_command, add_frame, add_output, add_resources, add_scene, count


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym check frame.fits --psf model.piff --plot check.png
        pdfsym check coadd.fits --stars stars.csv --precision 0.002 -o check.ecsv
    """
    summary = "test the measurement by putting a known shear into a frame"
    about = """
        Shear a frame by a known amount g, observe it again through its own PSF, and measure it. The
        shear comes back as (1 + m) g + c. The frame passes if the multiplicative bias m and the
        additive bias c are within about two errors of zero. This does not test the PSF model.
    """
    parser = add_command(commands, "check", run, summary, about, examples)
    add = parser.add_argument
    add_output(parser, "Save the result as a table.")
    add("--shear", type=float, metavar="G", help="The size of the shear to put in (default: 0.02).")
    add(
        "--precision",
        type=float,
        metavar="ERROR",
        help="Add draws of noise until the error of m is this small (default: 0.004).",
    )
    add(
        "--max-draws",
        type=count,
        metavar="N",
        help="Stop after this many draws of noise (default: 100).",
    )
    add("--seed", type=int, default=0, help="The seed of the noise (default: 0).")
    add_resources(parser, cluster=False)
    group = add_frame(parser)
    group.add_argument(
        "--sky",
        type=float,
        metavar="LEVEL",
        help="A constant sky level to subtract (default: the sky is mapped across the frame).",
    )
    add_scene(group, {"metavar": "FILE"})


def run(options: Namespace) -> None:
    """Check `measure_scene` on a frame."""
    import pdfsym
    from pdfsym.files.access import reading, split_member
    from pdfsym_cli.inputs import frame_of, given
    from pdfsym_cli.output import report

    frame, keywords = frame_of(options)
    keywords |= given(options, "shear", "precision", "max_draws", "seed", "threads")
    with reading(split_member(options.frame)[0]):
        found = pdfsym.check_scene(frame, **keywords)
    report(found, options)
