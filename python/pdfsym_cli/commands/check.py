"""pdfsym check"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import (
    add_command,
    add_output,
    add_planes,
    add_psf_model,
    add_resources,
    add_scene,
    count,
)


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym check frame.fits --psf model.piff --plot check.png
        pdfsym check coadd.fits --stars stars.csv --precision 0.002 -o check.ecsv
    """
    summary = "put a known shear into a frame, and measure how well it comes back"
    parser = add_command(commands, "check", run, summary, examples)
    add = parser.add_argument
    add("frame", metavar="FRAME", help="a FITS file; FILE[NAME] picks an HDU")
    add_output(parser, "save the result")
    add("--shear", type=float, metavar="G", help="its size (default: 0.02)")
    add("--precision", type=float, metavar="ERROR", help="the error of m to reach (default: 0.004)")
    add("--max-draws", type=count, metavar="N", help="of fresh noise (default: 100)")
    add("--seed", type=int, default=0)
    add_resources(parser, cluster=False)
    group = parser.add_argument_group("the frame, as for measure --scene")
    add = group.add_argument
    add("--psf", metavar="FILE", help="an image, or a Piff or PSFEx model")
    add("--sky", type=float, metavar="LEVEL", help="to subtract; default: mapped across the frame")
    add("--psf-sky", type=float, metavar="LEVEL", help="to subtract from an image of the PSF")
    for add_options in (add_planes, add_psf_model, add_scene):
        add_options(group, {"metavar": "FILE"})


def run(options: Namespace) -> None:
    """Check `measure_scene` on a frame."""
    import pdfsym
    from pdfsym.files.access import reading, split_member
    from pdfsym.files.jobs import COMPANIONS, SETTINGS, load_frame
    from pdfsym_cli.inputs import given
    from pdfsym_cli.output import check_outputs, report

    files, settings = (
        given(options, *(name for name in names if name in options))
        for names in (COMPANIONS, SETTINGS)
    )
    check_outputs(options, [options.frame, *files.values()])
    frame, keywords = load_frame(options.frame, files, settings)
    keywords |= given(options, "shear", "precision", "max_draws", "seed", "threads")
    with reading(split_member(options.frame)[0]):
        found = pdfsym.check_scene(frame, **keywords)
    report(found, options)
