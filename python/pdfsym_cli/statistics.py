"""The commands that read catalogues."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

import pdfsym
from pdfsym import _core
from pdfsym._base.plots import with_error
from pdfsym._base.tasks import connect
from pdfsym.io.inputs import expand
from pdfsym.io.outputs import reserved
from pdfsym.reports.report import check_outputs
from pdfsym.statistics.redshift import distributions

from .arguments import chosen
from .files import print_json, reserve_outputs, save, show
from .process import complain


def shear(options: Namespace) -> int:
    """Fit one shear."""
    with _arguments(options) as (catalog, keywords):
        result = pdfsym.shear(catalog, skip_unreadable=True, **keywords)
    save(result, options)
    if options.json:
        table = result.to_table()
        print_json({**dict(table[0]), **table.meta, "failed": result.failed})
    else:
        print(f"g1 = {with_error(result.g1, result.g1_err)}")
        print(f"g2 = {with_error(result.g2, result.g2_err)}")
        chances = " and ".join(f"{fit.p_value:.2g}" for fit in result.fits if fit.bins > 2)
        print(
            f"method {result.method}, {result.frame} frame, {result.n_used} rows used, "
            f"{result.n_excluded} flagged or missing" + (f"; p = {chances}" if chances else "")
        )
        if result.calibration:
            print(result.calibration)
    for reason in result.failed:
        complain("error", reason)
    return int(bool(result.failed))


def groups(options: Namespace) -> None:
    """Fit a shear for each group."""
    with _arguments(options) as (catalog, keywords):
        result = pdfsym.shear_by(catalog, options.by, options.edges or options.count, **keywords)
    show(result, options)


def bias(options: Namespace) -> None:
    """Fit m and c."""
    with _arguments(options) as (catalog, keywords):
        result = pdfsym.shear_bias(catalog, tuple(options.truth), **keywords)
    show(result, options)


def shear_map(options: Namespace) -> None:
    """Map the shear or the mass."""
    if options.healpix and "nside" not in options:
        raise ValueError("--healpix needs --nside")
    if options.mass is not None and "cell" not in options:
        raise ValueError("--mass needs --cell")
    with _arguments(options) as (catalog, keywords):
        result = pdfsym.shear_map(catalog, **keywords)
    show(result if options.mass is None else pdfsym.mass_map(result, options.mass), options)
    if options.healpix:
        pdfsym.write_healpix(result, options.healpix, overwrite=options.overwrite)


def correlation(options: Namespace) -> None:
    """Measure ξ±."""
    other, edges = options.other and expand(options.other), _edges(options)
    _two_point(options, partial(pdfsym.correlation, other=other, edges=edges))


def tangential(options: Namespace) -> None:
    """Measure the shear about lenses."""
    if options.sacc and "cosmology" in options:
        raise ValueError("--sacc takes the shear in angles, not with --cosmology")
    _two_point(options, partial(pdfsym.tangential_shear, options.lenses, edges=_edges(options)))


def modes(options: Namespace) -> None:
    """Measure E-modes and B-modes."""
    if ("aperture" if options.cosebis else "modes") in options:
        raise ValueError("--modes goes with --cosebis, and --aperture with --radii")
    if options.cosebis:
        least, most = options.cosebis
        _two_point(options, partial(pdfsym.cosebis, theta_min=least, theta_max=most))
    else:
        _two_point(options, partial(pdfsym.aperture_mass, radii=options.radii))


def psf(options: Namespace) -> None:
    """Measure ρ and τ."""
    residuals, edges = expand(options.residuals), _edges(options)
    with _arguments(options) as (catalog, keywords):
        result = pdfsym.psf_statistics(residuals, catalog or None, edges=edges, **keywords)
    show(result, options)


def report(options: Namespace) -> None:
    """Make a report."""
    outputs = [options.page, *filter(None, [options.save_json])]
    check_outputs(outputs, _inputs(options), options.figures, options.overwrite)
    options.held.enter_context(reserved(outputs, options.overwrite))
    with _arguments(options) as (catalog, keywords):
        if "residuals" in keywords:
            keywords["residuals"] = expand(keywords["residuals"])
        result = pdfsym.report(catalog, **keywords)
    for path in outputs:
        result.save(path, overwrite=options.overwrite)
    if options.figures:
        result.save_figures(options.figures, overwrite=options.overwrite)
    if options.json:
        return print_json(result.to_dict())
    print(f"{result}\nThe report is in {options.page}.")


def sacc(options: Namespace) -> None:
    """Join results."""
    names = expand(options.results)
    reserve_outputs(options, _inputs(options))
    pdfsym.write_sacc(list(map(pdfsym.load_result, names)), **_sacc_keywords(options))
    if options.json:
        return print_json({"output": options.sacc, "results": names})
    print(f"{options.sacc}: {', '.join(names)}")


def shapes(options: Namespace) -> None:
    """Write each galaxy's e1, e2 and R."""
    with _arguments(options) as (files, keywords):
        catalog = pdfsym.Catalog(files, **keywords).read()
    weights = (
        pdfsym.load_result(options.weights) if options.weights else pdfsym.learn_weights(catalog)
    )
    with_shapes = pdfsym.score_shapes(catalog, weights)
    pdfsym.write_catalog(with_shapes, options.output, overwrite=options.overwrite)
    if options.save_weights:
        pdfsym.save_result(weights, options.save_weights, overwrite=options.overwrite)
    if options.json:
        return print_json({"output": options.output, "rows": len(catalog)})
    print(f"{options.output}: {len(catalog)} rows with e1 e2 R")


@contextmanager
def _arguments(options: Namespace) -> Iterator[tuple[list[str], dict[str, Any]]]:
    """Reserve the outputs. Yield the catalogue's files, and the statistic's keywords."""
    reserve_outputs(options, _inputs(options))
    keywords = chosen(options, *options.option_groups)
    if "weights" in keywords:
        keywords["weights"] = pdfsym.load_result(keywords["weights"])
    if vars(options).get("patches_of"):
        if "patches" in keywords:
            raise ValueError("give either --patches or --patches-of, not both")
        keywords["patches"] = pdfsym.load_result(options.patches_of)
    with connect(options.scheduler) as client:
        yield expand(options.catalogs), keywords | {"client": client}


def _inputs(options: Namespace) -> list[str]:
    """Return all the files that a command reads."""
    given = [vars(options).get(name) for name in options.files]
    patterns = [name for names in given if isinstance(names, list) for name in names]
    return expand(patterns) + [name for name in given if isinstance(name, str)]


def _two_point(options: Namespace, statistic: Callable[..., Any]) -> None:
    export = _sacc_keywords(options)
    with _arguments(options) as (catalog, keywords):
        result = statistic(catalog, **keywords)
    show(result, options)
    if options.sacc:
        pdfsym.write_sacc(result, **export)


def _edges(options: Namespace) -> Any:
    """Return the edges of separation."""
    if not options.log_edges:
        return options.edges
    least, most, bins = options.log_edges
    if not (0 < least < most and bins.is_integer() and 1 <= bins <= _core.MAX_SEPARATION_BINS):
        raise ValueError(
            f"--log-edges needs 0 < MIN < MAX, and 1 to {_core.MAX_SEPARATION_BINS} BINS"
        )
    return np.geomspace(least, most, int(bins) + 1)


def _sacc_keywords(options: Namespace) -> dict[str, Any]:
    """Return the arguments of `write_sacc`, having read any n(z) before the work."""
    if options.n_of_z and not options.sacc:
        raise ValueError("--n-of-z needs --sacc; for Delta Sigma, give --source-z")
    n_of_z = options.n_of_z and distributions(options.n_of_z, "--n-of-z")
    return {"path": options.sacc, "source_n_of_z": n_of_z, "overwrite": options.overwrite}
