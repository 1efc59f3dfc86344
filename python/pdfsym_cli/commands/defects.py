"""pdfsym defects"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_command, add_frame, add_output, add_resources


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym defects frame.fits --psf model.piff --plot defects.png
        pdfsym defects coadd.fits --stars stars.csv --auto-mask straight -o mask.fits
    """
    summary = "find a frame's cosmic rays, trails, steps and bright stars"
    about = """
        Show what `pdfsym measure` would mask or fill in a frame, without measuring it.
    """
    parser = add_command(commands, "defects", run, summary, about, examples)
    add_output(parser, "Write a FITS file with the pixels' flags and a table of what was found.")
    add_resources(parser, cluster=False)
    add_frame(parser)


def run(options: Namespace) -> None:
    """Find what `measure` would mask and fill."""
    import pdfsym
    from pdfsym.files.access import reading, split_member
    from pdfsym.files.defect_maps import check_name, write_defect_map
    from pdfsym_cli.inputs import frame_of, given
    from pdfsym_cli.output import print_json, save_figure

    if options.output:
        check_name(options.output)
    frame, keywords = frame_of(options)
    with reading(split_member(options.frame)[0]):
        found = pdfsym.find_defects(frame, **keywords, **given(options, "threads"))
    if options.output:
        write_defect_map(found, options.output, options.overwrite)
    if options.plot:
        save_figure(found.plot(), options.plot, options.overwrite)
    if options.json:
        shares = {"filled_pixels": found.filled.sum(), "bad_share": found.bad.mean()}
        print_json({"counts": found.counts, **shares, "table": found.table})
    else:
        print(found)
