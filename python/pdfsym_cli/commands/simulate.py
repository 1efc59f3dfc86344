"""pdfsym simulate"""

from argparse import BooleanOptionalAction, Namespace
from typing import Any

from pdfsym_cli.options import add_command, add_output, add_resources, count, renames


def fractions(text: str) -> dict[str, float]:
    """Read KIND, or KIND=FRACTION,KIND=FRACTION."""
    return {kind: float(x) for kind, x in renames(text).items()} if "=" in text else {text: 1.0}


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym simulate -n 1e4 --g1 0.02 -o stamps.fits
        pdfsym simulate -n 1e6 --kind random_walk=0.8,star=0.2 --snr 20 200 --catalog -o mock.fits
    """
    summary = "write mock stamps with a known shear"
    about = """
        Draw stamps of mock galaxies with a known shear, and write them or their catalogue.
    """
    parser = add_command(commands, "simulate", run, summary, about, examples)
    add = parser.add_argument
    add_output(parser, "The .fits or .h5 file for the stamps and their PSF.", required=True)
    add(
        "--catalog",
        action="store_true",
        help="Measure the stamps, and write their catalogue instead of their pixels.",
    )
    add(
        "--extended",
        action=BooleanOptionalAction,
        help="With --catalog, add the columns that joint symmetrisation needs (default: yes).",
    )
    add("-n", type=count, default=10_000, help="The number of galaxies (default: 1e4).")
    add(
        "--kind",
        type=fractions,
        default="random_walk",
        help="The kind of source: random_walk, ring, star or sersic. The first three can be mixed, "
        "as in ring=0.8,star=0.2 (default: random_walk).",
    )
    add("--g1", type=float, default=0.0, help="The shear along the x axis (default: 0).")
    add("--g2", type=float, default=0.0, help="The shear along the diagonal (default: 0).")
    add("--kappa", type=float, default=0.0, help="The convergence (default: 0).")
    add("--size", type=int, default=48, metavar="PIXELS", help="The side of a stamp (default: 48).")
    add(
        "--psf-g",
        type=float,
        nargs=2,
        metavar=("G1", "G2"),
        help="The ellipticity of the PSF, written as a shear.",
    )
    add(
        "--snr",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="Add noise, so that the signal-to-noise ratios span this range (default: no noise).",
    )
    add("--noise-stamps", action="store_true", help="Add a stamp of pure noise for each galaxy.")
    add(
        "--seed",
        type=int,
        help="The seed of the mocks (default: a new one, which is recorded in the file).",
    )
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
