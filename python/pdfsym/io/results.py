"""Results on disk, as tables."""

from typing import Any

import numpy as np

from pdfsym._base.checks import filled
from pdfsym._base.results import Result

from .errors import PathLike, reading
from .tables import output_format, read_table, write_table

# Arrays that do not have a row for each of a result's rows, and so are kept in meta.
_IN_META = ("n_of_z", "patch_centres", "pair_counts", "kept_edges", "leakage_cov")
# A covariance or a jackknife of several statistics is saved as a column for each of them.
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth")


def save_result(result: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result as its table.

    Parameters
    ----------
    result
        Of any statistic; or weights, a noise spectrum, or the result of `check_scene`.
    path
        In any format of `write_catalog`.
    overwrite
        Replace a file that exists.

    Examples
    --------
    >>> found = pdfsym.shear(pdfsym.mocks.PointGalaxies(size=32).catalog(1000, seed=0))
    >>> pdfsym.save_result(found, "shear.ecsv")
    >>> pdfsym.load_result("shear.ecsv").n_used
    1000
    """
    if not isinstance(result, Result):
        raise ValueError(f"result must be one of pdfsym's results, not a {type(result).__name__}")
    table = result.to_table()
    table.meta["result"] = type(result).__name__
    is_text = output_format(path) in ("csv", "basic", "ecsv")
    for name in ("cov", *_IN_META, "jackknife"):
        matrix = getattr(result, name, None)
        if matrix is None:
            continue
        if is_text or name in _IN_META:
            table.meta[name] = matrix
        else:
            parts = np.split(matrix if name == "cov" else matrix.T, matrix.shape[1] // len(table))
            for ordinal, part in zip(_ORDINALS, parts, strict=False):
                table[f"{name}_{ordinal}"] = part
    write_table(table, path, overwrite)


def load_result(path: PathLike) -> Any:
    """Read what `save_result` wrote.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    object
        The result, of its own class. A Shear or PairCorrelation comes back without its plot.

    Examples
    --------
    >>> found = pdfsym.shear(pdfsym.mocks.PointGalaxies(size=32).catalog(1000, seed=0))
    >>> pdfsym.save_result(found, "shear.ecsv")
    >>> pdfsym.load_result("shear.ecsv") == found
    True
    """
    table = read_table(path)
    with reading(path):
        kind = _kinds(Result).get(table.meta.get("result"))
        if kind is None:
            raise ValueError("it holds no result that pdfsym saved")
        for name in ("cov", "jackknife"):
            keys = [f"{name}_{ordinal}" for ordinal in _ORDINALS]
            parts = [
                np.reshape(table[key], (len(table), -1)) for key in keys if key in table.columns
            ]
            if parts:
                matrix = np.vstack(list(map(filled, parts)))
                table.meta[name] = matrix if name == "cov" else matrix.T
        for name in {"cov", "jackknife", *_IN_META} & table.meta.keys():
            table.meta[name] = np.array(table.meta[name], bool if name == "kept_edges" else float)
        return kind.from_table(table)


def _kinds(base: type[Result]) -> dict[str, type[Result]]:
    kinds = {base.__name__: base}
    for kind in base.__subclasses__():
        kinds |= _kinds(kind)
    return kinds
