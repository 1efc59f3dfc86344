"""pdfsym train"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_command, add_output, add_resources, count


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym train 'ccd*.fits' --psf 'ccd*.psf' -o weights.ecsv
        pdfsym train --defaults --mocks 420 -o default_weights.ecsv    # the ones that pdfsym ships
    """
    summary = "train the weights of a scene on your own frames"
    about = """
        Train the weights with which `pdfsym measure` combines a scene's pixels. The default
        weights suit most ground-based data. Training can lower the error on other data, and does
        not need to know the shear.
    """
    parser = add_command(commands, "train", run, summary, about, examples)
    add = parser.add_argument
    add(
        "inputs",
        nargs="*",
        metavar="FRAME",
        help="FITS files or glob patterns (default: mock frames).",
    )
    add_output(
        parser,
        "The file to write, which `pdfsym measure --weights` takes.",
        required=True,
        plot=False,
    )
    add("--psf", nargs="+", metavar="FILE", help="The PSF, for all frames or for each.")
    add(
        "--snr-min",
        type=float,
        default=1.5,
        metavar="SNR",
        help="The threshold in signal-to-noise ratio to train for (default: 1.5).",
    )
    add(
        "--mocks",
        type=count,
        default=300,
        metavar="N",
        help="The number of mock frames to draw (default: 300).",
    )
    add(
        "--defaults",
        action="store_true",
        help="Train a set for each default threshold, as in the table that pdfsym ships.",
    )
    add_resources(parser, cluster=False)


def run(options: Namespace) -> None:
    """Train on frames or on mocks, and save the weights."""
    import pdfsym
    from pdfsym.files.frames import training_frames
    from pdfsym.files.outputs import whole_file
    from pdfsym.mocks.training import default_weights, mock_frames
    from pdfsym_cli.inputs import expand
    from pdfsym_cli.output import check_outputs, print_json

    inputs, psfs = expand(options.inputs), expand(options.psf or ())
    check_outputs(options, [*inputs, *psfs])
    if options.defaults:
        if inputs or psfs:
            raise ValueError("--defaults trains on mocks, and takes no frames or PSF")
        table = default_weights(options.mocks, options.threads)
        with whole_file(options.output, options.overwrite) as draft:
            table.write(draft, format="ascii.ecsv")
    else:
        frames = training_frames(inputs, psfs) if inputs else mock_frames(options.mocks)
        weights = pdfsym.train_scene_weights(
            frames, snr_min=options.snr_min, threads=options.threads
        )
        pdfsym.save_result(weights, options.output, overwrite=options.overwrite)
    report = {"output": options.output, "frames": len(inputs) or options.mocks}
    if options.json:
        return print_json(report)
    print(f"{options.output}: weights from {report['frames']} frames")
