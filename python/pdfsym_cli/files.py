"""The files that a command names, and what it prints."""

import json
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pdfsym
from pdfsym._base.results import for_json
from pdfsym.io.inputs import check_distinct
from pdfsym.io.outputs import reserved, suffix_of, whole_file
from pdfsym.io.tables import output_format


def reserve_outputs(options: Namespace, inputs: Sequence[str] = ()) -> None:
    """Refuse, before any work, outputs that could not be written. Reserve them for the command."""
    names = "output", "plot", "sacc", "healpix", "save_weights"
    outputs = list(filter(None, map(vars(options).get, names)))
    check_distinct(outputs, inputs)
    options.held.enter_context(reserved(outputs, options.overwrite))
    if options.output:
        output_format(options.output)
    if options.plot and suffix_of(options.plot) not in (".png", ".pdf", ".svg"):
        raise ValueError(f"a plot must end in .png, .pdf or .svg, not {options.plot}")


def print_json(value: Any) -> None:
    """Print strict JSON, with null for NaN and infinity."""
    print(json.dumps(for_json(value), indent=2, allow_nan=False))


def print_rows(rows: Sequence[Sequence[str]]) -> None:
    """Print a header and rows as an aligned Markdown table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in (rows[0], ["-" * width for width in widths], *rows[1:]):
        print("|", " | ".join(map(str.ljust, row, widths)), "|")


def save_figure(figure: Any, path: str | Path, overwrite: bool = True) -> None:
    """Write a figure and free it."""
    from matplotlib import pyplot

    with whole_file(path, overwrite) as draft:
        figure.savefig(draft, dpi=110, format=suffix_of(path)[1:] or "png")
    pyplot.close(figure)


def save(result: Any, options: Namespace) -> None:
    """Write a result's table and plot, if they are asked for."""
    if options.output:
        pdfsym.save_result(result, options.output, overwrite=options.overwrite)
    if options.plot:
        save_figure(result.plot(), options.plot, options.overwrite)


def show(result: Any, options: Namespace) -> None:
    """Save a result and print it."""
    save(result, options)
    if options.json:
        print_json(vars(result))
    else:
        print(result)
