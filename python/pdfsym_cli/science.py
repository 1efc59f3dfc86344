"""The commands that fit catalogues."""

from argparse import Namespace
from typing import Any

import pdfsym
from pdfsym.cluster import connect
from pdfsym.files.tables import write_table
from pdfsym.plots import with_error

from . import complain
from .inputs import expand, loaders
from .output import check_outputs, print_json, save_figure


def shear(options: Namespace) -> int:
    """Fit one shear."""
    check_outputs(options, expand(options.catalogs))
    with connect(options.scheduler) as client:
        parts = loaders(options, options.catalogs)
        found = pdfsym.shear(parts, client=client, skip_unreadable=True, **_fit_options(options))
    _save(found, options)
    if options.json:
        table = found.to_table()
        print_json({**{name: table[name][0] for name in table.colnames}, "failed": found.failed})
    else:
        for name, value, error in (("g1", found.g1, found.g1_err), ("g2", found.g2, found.g2_err)):
            print(f"{name} = {with_error(value, error)}")
        chances = " and ".join(f"{fit.p_value:.2g}" for fit in found.fits if fit.bins > 2)
        print(
            f"method {found.method}, {found.frame} frame, {found.n_used} rows used, "
            f"{found.n_excluded} flagged or missing" + (f"; p = {chances}" if chances else "")
        )
    for reason in found.failed:
        complain("error", reason)
    return int(bool(found.failed))


def _fit_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("method", "bins", "normalize", "threads")}


def _save(result: Any, options: Namespace) -> None:
    if options.output:
        write_table(result.to_table(), options.output, options.overwrite)
    if options.plot:
        save_figure(result.plot(), options.plot, options.overwrite)
