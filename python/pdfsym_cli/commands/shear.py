"""pdfsym shear"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.messages import complain
from pdfsym_cli.options import add_catalogs, add_command, add_output, add_resources


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym shear catalog.fits --plot shear.png
        pdfsym shear '*_all.cat' --where 'snr_f > 4' --json
    """
    summary = "measure the mean shear of a catalogue"
    about = """
        Fit one constant shear, g1 and g2, to all the rows of a catalogue that are not flagged.
    """
    parser = add_command(commands, "shear", run, summary, about, examples)
    add_catalogs(parser)
    add_output(parser, "Save the result as a table.")
    add_resources(parser)


def run(options: Namespace) -> int:
    """Fit one shear."""
    import pdfsym
    from pdfsym._base.plots import with_error
    from pdfsym._base.tasks import connect
    from pdfsym_cli.inputs import fit_options, given_catalog
    from pdfsym_cli.output import print_json, save

    parts = given_catalog(options)
    with connect(options.scheduler) as client:
        found = pdfsym.shear(
            parts,
            client=client,
            threads=options.threads,
            skip_unreadable=True,
            **fit_options(options),
        )
    save(found, options)
    if options.json:
        table = found.to_table()
        row = {name: table[name][0] for name in table.colnames}
        print_json({**row, **table.meta, "failed": found.failed})
    else:
        for name, value, error in (("g1", found.g1, found.g1_err), ("g2", found.g2, found.g2_err)):
            print(f"{name} = {with_error(value, error)}")
        chances = " and ".join(f"{fit.p_value:.2g}" for fit in found.fits if fit.bins > 2)
        print(
            f"method {found.method}, {found.frame} frame, {found.n_used} rows used, "
            f"{found.n_excluded} flagged or missing" + (f"; p = {chances}" if chances else "")
        )
        if found.calibration:
            print(found.calibration)
    for reason in found.failed:
        complain("error", reason)
    return int(bool(found.failed))
