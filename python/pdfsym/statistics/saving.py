"""Results on disk, as tables; and ξ± in the SACC format."""

from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from pdfsym._base.checks import optional_import
from pdfsym._base.results import Columns
from pdfsym.files.access import FORMAT_VERSION, PathLike, reading, whole_file
from pdfsym.files.tables import output_format, read_table, write_table
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.pixels.noise import NoisePower
from pdfsym.pixels.scene.weights import SceneWeights

from .bias import ShearBias
from .constant_shear import Shear
from .groups import GroupedShear
from .pairs import PairCorrelation
from .sky.correlations import Correlation
from .sky.lensing import TangentialShear
from .sky.maps import ShearMap

_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Shear,
        PairCorrelation,
        ScoreWeights,
        SceneWeights,
        NoisePower,
        Correlation,
        TangentialShear,
        GroupedShear,
        ShearMap,
        ShearBias,
    )
}


def save_result(result: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result as its table.

    Parameters
    ----------
    result
        Of any statistic; or weights, or a noise spectrum.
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
    if hasattr(result, "cov") and output_format(path) in ("csv", "basic", "ecsv"):
        table.meta["cov"] = result.cov
    elif hasattr(result, "cov"):
        table["cov_first"], table["cov_second"] = np.split(result.cov, 2)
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
        if "cov_first" in values:
            values["cov"] = np.vstack([values["cov_first"], values["cov_second"]])
        elif "cov" in values:
            values["cov"] = np.array(values["cov"])
        needed = [f.name for f in fields(kind) if f.name in values or f.default is MISSING]
        return kind(**{name: values[name] for name in needed})


def write_sacc(
    result: Correlation, path: PathLike, *, n_of_z: Any = None, overwrite: bool = False
) -> None:
    """Write ξ± and its covariance as a SACC FITS file, leaving out bins that are NaN.

    Parameters
    ----------
    result
        Of `correlation`.
    path
        The file.
    n_of_z
        A list of (z, n) with one for each tracer: each redshift bin, then those of the other
        catalogue. Without it the tracers carry no redshift distribution.
    overwrite
        Replace a file that exists.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> pdfsym.write_sacc(pdfsym.correlation(catalog, edges=[1, 2], seed=0), "xi.sacc")
    """
    if not isinstance(result, Correlation):
        raise ValueError(f"SACC takes a Correlation, not a {type(result).__name__}")
    data = optional_import("sacc", "sky").Sacc()
    layers = range(max(len(result.z_edges) - 1, 1))
    stems = ("source", "other" if result.is_cross else "source")
    names = [f"{stem}_{i}" for stem in dict.fromkeys(stems) for i in layers]
    if n_of_z is not None and len(n_of_z) != len(names):
        raise ValueError(f"n_of_z must have one (z, n) for each of {len(names)} tracers")
    for i, name in enumerate(names):
        data.add_tracer(*(("Misc", name) if n_of_z is None else ("NZ", name, *n_of_z[i])))
    good = np.flatnonzero(np.isfinite(result.xip + result.xip_err))
    for kind, values in (("plus", result.xip), ("minus", result.xim)):
        for row in good:
            tracers = f"{stems[0]}_{result.z_bin[row]}", f"{stems[1]}_{result.other_z_bin[row]}"
            data.add_data_point(
                f"galaxy_shear_xi_{kind}", tracers, values[row], theta=result.theta[row]
            )
    both = np.concatenate([good, good + len(result.theta)])
    data.add_covariance(result.cov[np.ix_(both, both)])
    data.metadata.update(pdfsym_format_version=FORMAT_VERSION, method=result.method)
    with whole_file(path, overwrite) as draft:
        data.save_fits(str(draft))


def _plain(column: Any) -> Any:
    values = np.ma.filled(column.data, np.nan if column.dtype.kind == "f" else column.dtype.type())
    if values.dtype.kind == "S":
        return np.char.decode(values)
    return np.array(values, values.dtype.newbyteorder("="))
