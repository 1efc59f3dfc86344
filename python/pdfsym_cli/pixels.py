"""The commands measure and simulate."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np

import pdfsym
from pdfsym import mocks, plots
from pdfsym.catalog import flag_counts
from pdfsym.cluster import connect
from pdfsym.files.stamps import write_stamps
from pdfsym.jobs import COMPANIONS, SETTINGS
from pdfsym.pilots import pilot_rows
from pdfsym.seeds import entropy

from . import complain
from .inputs import expand
from .output import check_outputs, print_json, save_figure


def measure(options: Namespace) -> int:
    """Measure files into a catalogue."""
    inputs = expand(options.inputs)
    check_outputs(options, inputs)
    given = {key: value for key, value in vars(options).items() if value is not None}
    settings: dict[str, Any] = {key: given[key] for key in SETTINGS if key in given}
    settings |= {role: expand(given[role]) for role in COMPANIONS if role in given}
    if options.jacobian:
        settings["jacobian"] = np.reshape(options.jacobian, (2, 2))
    with connect(options.scheduler) as client:
        report = pdfsym.measure_files(
            inputs,
            options.output,
            detect=options.detect,
            overwrite=options.overwrite,
            threads=options.threads,
            client=client,
            **settings,
        )
    if options.plot:
        _plot_catalog(pdfsym.read_catalog(options.output), options)
    if options.json:
        print_json(asdict(report))
    else:
        resumed = f" ({report.resumed} done before)" if report.resumed else ""
        flags = ", ".join(f"{count} {name}" for name, count in report.flags.items())
        print(
            f"{report.output}: {report.rows} rows from {report.files} file"
            f"{'s' * (report.files != 1)}{resumed}, in the {report.frame} frame; "
            f"{report.usable} usable" + (f"; flags: {flags}" if flags else "")
        )
    for reason in dict.fromkeys(report.failed.values()):
        complain("error", reason)
    return int(bool(report.failed))


def simulate(options: Namespace) -> None:
    """Write mock stamps or their catalogue."""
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


def _mock(options: Namespace) -> mocks.Mock:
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


def _plot_catalog(catalog: Any, options: Namespace) -> None:
    usable = catalog[(catalog["flags"] == 0) & (catalog["N"] != 0)]
    few = usable[pilot_rows(len(usable), 20_000)]
    flags = {"usable": int(np.sum(catalog["flags"] == 0)), **flag_counts(catalog["flags"].data)}
    shape = few["G1"] / few["N"], few["G2"] / few["N"]
    save_figure(plots.catalog_summary(few["snr_f"], shape, flags), options.plot, options.overwrite)
