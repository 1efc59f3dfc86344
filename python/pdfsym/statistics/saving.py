"""Results on disk, as tables."""

from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from pdfsym._base.results import Columns
from pdfsym.files.access import PathLike, reading
from pdfsym.files.formats.tables import output_format, read_table, write_table
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.pixels.noise import NoisePower
from pdfsym.pixels.scene.check import SceneCheck
from pdfsym.pixels.scene.weights import SceneWeights

from .bias import ShearBias
from .constant_shear import Shear
from .groups import GroupedShear
from .pairs import PairCorrelation
from .sky.correlations import Correlation
from .sky.lensing import TangentialShear
from .sky.maps import ShearMap
from .sky.mass_maps import MassMap
from .sky.modes.results import ApertureMass, Cosebis
from .sky.psf.results import PsfStatistics

_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Shear,
        PairCorrelation,
        ScoreWeights,
        SceneWeights,
        SceneCheck,
        NoisePower,
        Correlation,
        TangentialShear,
        GroupedShear,
        ShearMap,
        MassMap,
        ShearBias,
        Cosebis,
        ApertureMass,
        PsfStatistics,
    )
}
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
    if type(result) not in _KINDS.values():
        raise ValueError(
            f"result must be one of {', '.join(_KINDS)}, not a {type(result).__name__}"
        )
    table = result.to_table()
    table.meta["result"] = type(result).__name__
    if isinstance(result, PairCorrelation):
        table.meta["variance"] = result.variance
    is_text = output_format(path) in ("csv", "basic", "ecsv")
    for name in ("cov", *_IN_META, "jackknife"):
        if (matrix := getattr(result, name, None)) is None:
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
        if (kind := _KINDS.get(table.meta.get("result"))) is None:
            raise ValueError("it holds no result that pdfsym saved")
        if hasattr(kind, "from_table"):
            return kind.from_table(table)
        values: dict[str, Any] = {name: _plain(table[name]) for name in table.colnames}
        if not issubclass(kind, Columns):
            values = {name: column.item() for name, column in values.items()}
        values |= {name: tuple(x) if isinstance(x, list) else x for name, x in table.meta.items()}
        for name in ("cov", "jackknife"):
            if parts := [values[key] for x in _ORDINALS if (key := f"{name}_{x}") in values]:
                matrix = np.vstack([np.reshape(part, (len(table), -1)) for part in parts])
                values[name] = matrix if name == "cov" else matrix.T
        for name in {"cov", "jackknife", *_IN_META} & values.keys():
            values[name] = np.array(values[name], bool if name == "kept_edges" else float)
        needed = [f.name for f in fields(kind) if f.name in values or f.default is MISSING]
        return kind(**{name: values[name] for name in needed})


def _plain(column: Any) -> Any:
    values = np.ma.filled(column.data, np.nan if column.dtype.kind == "f" else column.dtype.type())
    if values.dtype.kind == "S":
        return np.char.decode(values)
    return np.array(values, values.dtype.newbyteorder("="))
