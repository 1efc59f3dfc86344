"""The commands that fit catalogues."""

from argparse import Namespace
from typing import Any

import numpy as np

import pdfsym
from pdfsym.checks import choice
from pdfsym.cluster import connect
from pdfsym.files.frames import read_positions
from pdfsym.plots import with_error
from pdfsym.sky.profiles import MAX_BINS

from . import complain
from .inputs import expand, loaders, whole_catalog
from .output import check_outputs, print_json, save_figure


def shear(options: Namespace) -> int:
    """Fit one shear."""
    check_outputs(options, expand(options.catalogs))
    with connect(options.scheduler) as client:
        parts = loaders(options, options.catalogs)
        found = pdfsym.shear(
            parts,
            client=client,
            threads=options.threads,
            skip_unreadable=True,
            **_fit_options(options),
        )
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


def correlation(options: Namespace) -> None:
    """Measure ξ±."""
    settings, catalog = _pair_options(options), _catalog(options)
    other = options.other and whole_catalog(options, options.other)
    with connect(options.scheduler) as client:
        found = pdfsym.correlation(
            catalog, other, z_edges=options.z_edges, large=options.large, client=client, **settings
        )
    _report(found, options)
    if options.sacc:
        pdfsym.write_sacc(found, options.sacc, overwrite=options.overwrite)


def tangential(options: Namespace) -> None:
    """Measure the shear about lenses."""
    settings = _pair_options(options)
    if options.cosmology:
        from astropy.cosmology import realizations

        name = choice("--cosmology", options.cosmology, realizations.available)
        settings |= {"cosmology": getattr(realizations, name), "z_gap": options.z_gap}
    catalog = _catalog(options, options.lenses, *filter(None, [options.randoms]))
    lenses, randoms = (
        read_positions(options.lenses),
        options.randoms and read_positions(options.randoms),
    )
    with connect(options.scheduler) as client:
        found = pdfsym.tangential_shear(lenses, catalog, randoms=randoms, client=client, **settings)
    _report(found, options)


def shear_map(options: Namespace) -> None:
    """Map the shear."""
    cells = {"cell": options.cell, "nside": options.nside}
    _report(pdfsym.shear_map(_catalog(options), **cells, **_fit_options(options)), options)


def groups(options: Namespace) -> None:
    """Fit a shear for each group."""
    edges = options.edges or options.count
    _report(pdfsym.shear_by(_catalog(options), options.by, edges, **_fit_options(options)), options)


def bias(options: Namespace) -> None:
    """Fit m and c."""
    settings = {"groups": options.groups, **_fit_options(options)}
    _report(pdfsym.shear_bias(_catalog(options), tuple(options.truth), **settings), options)


def shapes(options: Namespace) -> None:
    """Write each galaxy's e1, e2 and R."""
    catalog = _catalog(options)
    weights = (
        pdfsym.load_result(options.weights) if options.weights else pdfsym.learn_weights(catalog)
    )
    pdfsym.write_catalog(
        pdfsym.score_shapes(catalog, weights), options.output, overwrite=options.overwrite
    )
    if options.save_weights:
        pdfsym.save_result(weights, options.save_weights, overwrite=options.overwrite)
    if options.json:
        return print_json({"output": options.output, "rows": len(catalog)})
    print(f"{options.output}: {len(catalog)} rows with e1 e2 R")


def _catalog(options: Namespace, *other_inputs: str) -> Any:
    names = [*options.catalogs, *(vars(options).get("other") or ())]
    check_outputs(options, [*expand(names), *other_inputs])
    return whole_catalog(options, options.catalogs)


def _fit_options(options: Namespace) -> dict[str, Any]:
    weights = pdfsym.load_result(options.weights) if options.weights else None
    return {
        "method": options.method,
        "bins": options.bins,
        "normalize": options.normalize,
        "weights": weights,
    }


def _pair_options(options: Namespace) -> dict[str, Any]:
    edges, patches = options.edges, options.patches
    if options.log_edges:
        least, most, bins = options.log_edges
        if not (0 < least < most and bins.is_integer() and 1 <= bins <= MAX_BINS):
            raise ValueError(f"--log-edges needs 0 < MIN < MAX, and 1 to {MAX_BINS} BINS")
        edges = np.geomspace(least, most, int(bins) + 1)
    settings = {name: getattr(options, name) for name in ("exclude", "seed", "threads")}
    if options.max_pairs is not None:
        settings["max_pairs"] = None if options.max_pairs == np.inf else options.max_pairs
    patches = int(patches) if patches and patches.isdecimal() else patches
    return {"edges": edges, "patches": patches, **settings, **_fit_options(options)}


def _save(result: Any, options: Namespace) -> None:
    if options.output:
        pdfsym.save_result(result, options.output, overwrite=options.overwrite)
    if options.plot:
        save_figure(result.plot(), options.plot, options.overwrite)


def _report(result: Any, options: Namespace) -> None:
    _save(result, options)
    if options.json:
        print_json(vars(result))
    else:
        print(result)
