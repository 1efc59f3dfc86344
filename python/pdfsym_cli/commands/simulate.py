"""pdfsym simulate"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import (
    add_command,
    add_output,
    add_resources,
    count,
    renames,
)


def fractions(text: str) -> dict[str, float]:
    """Read KIND, or KIND=FRACTION,KIND=FRACTION."""
    return {kind: float(x) for kind, x in renames(text).items()} if "=" in text else {text: 1.0}


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym simulate -n 1e4 --g1 0.02 -o stamps.fits
        pdfsym simulate -n 1e6 --kind random_walk=0.8,star=0.2 --snr 20 200 --catalog -o mock.fits
    """
    summary = "write mock stamps, or their catalogue"
    parser = add_command(commands, "simulate", run, summary, examples)
    add = parser.add_argument
    add_output(parser, "stamps with their PSF, as .fits or .h5", required=True)
    add("--catalog", action="store_true", help="write their estimators, and no pixels")
    add("--extended", action="store_true", help="with --catalog, for --method score")
    add("-n", type=count, default=10_000, help="galaxies (default: 1e4)")
    add(
        "--kind",
        type=fractions,
        default="random_walk",
        help="random_walk, ring, star, a mixture of those, or sersic",
    )
    for name in ("--g1", "--g2", "--kappa"):
        add(name, type=float, default=0.0)
    add("--size", type=int, default=48, metavar="PIXELS", help="of a stamp (default: 48)")
    add("--psf-g", type=float, nargs=2, metavar=("G1", "G2"), help="the PSF's ellipticity")
    add("--snr", type=float, nargs=2, metavar=("LOW", "HIGH"), help="default: no noise")
    add("--noise-stamps", action="store_true", help="add a stamp of noise for each")
    add("--seed", type=int, help="default: a fresh one, which the file records")
    add_resources(parser, cluster=False)


def run(options: Namespace) -> None:
    """Write mock stamps or their catalogue."""
    import pdfsym
    from pdfsym._base import plots
    from pdfsym._base.seeds import entropy
    from pdfsym.files.stamps import write_stamps
    from pdfsym_cli.output import check_outputs, print_json, save_figure

    check_outputs(options)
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
    import numpy as np

    from pdfsym import mocks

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
