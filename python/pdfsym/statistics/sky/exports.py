"""Results in the formats that other tools read: SACC and HEALPix."""

from typing import Any

import numpy as np
from astropy.io import fits

from pdfsym._base.checks import choice, optional_import
from pdfsym.files.access import FORMAT_VERSION, PathLike, whole_file

from .correlations import Correlation
from .lensing import TangentialShear
from .maps import ShearMap

_UNSEEN = -1.6375e30


def write_sacc(
    result: Correlation | TangentialShear,
    path: PathLike,
    *,
    n_of_z: Any = None,
    overwrite: bool = False,
) -> None:
    """Write ξ± or γ_t, with its covariance, as a SACC FITS file. Bins that are NaN are left out.

    The tracers are source_0, source_1, ... for the redshift bins, then other_0, ... or lens_0.

    Parameters
    ----------
    result
        Of `correlation`, or of `tangential_shear` in angles.
    path
        The file.
    n_of_z
        A list of (z, n), one for each tracer. By default they are the result's own, which take the
        column z as exact, and weigh each row by its response.
        A tracer without redshifts has no n(z).
    overwrite
        Replace a file that exists.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> pdfsym.write_sacc(pdfsym.correlation(catalog, edges=[1, 2], seed=0), "xi.sacc")
    """
    if isinstance(result, Correlation):
        stems = ("source", "other" if result.is_cross else "source")
        names = [f"{stem}_{i}" for stem in dict.fromkeys(stems) for i in np.unique(result.z_bin)]
        ends = [
            (f"{stems[0]}_{i}", f"{stems[1]}_{j}")
            for i, j in zip(result.z_bin, result.other_z_bin, strict=True)
        ]
        kinds = {"galaxy_shear_xi_plus": result.xip, "galaxy_shear_xi_minus": result.xim}
    elif isinstance(result, TangentialShear) and not result.physical:
        names, kinds = ["source_0", "lens_0"], {"galaxy_shearDensity_xi_t": result.gt}
        ends = [("source_0", "lens_0")] * len(result.theta)
    else:
        found = "ΔΣ" if isinstance(result, TangentialShear) else f"a {type(result).__name__}"
        raise ValueError(f"SACC takes a Correlation or a TangentialShear in angles, not {found}")
    if n_of_z is None and result.n_of_z is not None:
        n_of_z = [(result.n_of_z[0], n) for n in result.n_of_z[1:]]
    if n_of_z is not None and len(n_of_z) != len(names):
        raise ValueError(f"n_of_z must have one (z, n) for each of {len(names)} tracers")

    data = optional_import("sacc", "sky").Sacc()
    for i, name in enumerate(names):
        known = n_of_z is not None and np.isfinite(n_of_z[i][1]).all()
        quantity = "galaxy_density" if name == "lens_0" else "galaxy_shear"
        data.add_tracer(*(("NZ", name, *n_of_z[i]) if known else ("Misc", name)), quantity=quantity)
    values, n = np.concatenate(list(kinds.values())), len(result.theta)
    good = np.flatnonzero(np.isfinite(values + np.diag(result.cov)[: values.size]))
    for point in good:
        data.add_data_point(
            list(kinds)[point // n], ends[point % n], values[point], theta=result.theta[point % n]
        )
    data.add_covariance(result.cov[np.ix_(good, good)])
    data.metadata.update(pdfsym_format_version=FORMAT_VERSION, method=result.method)
    with whole_file(path, overwrite) as draft:
        data.save_fits(str(draft))


def write_healpix(
    result: ShearMap, path: PathLike, *, convention: str = "COSMO", overwrite: bool = False
) -> None:
    """Write a map as a partial HEALPix FITS file, in RING order and equatorial coordinates.

    `healpy.read_map(path, field=(0, 1, 2))` gives the galaxies in each cell, Q and U; the
    errors of Q and U follow.

    Parameters
    ----------
    result
        Of `shear_map(..., nside=)`.
    path
        The file.
    convention
        "COSMO", as healpy and NaMaster take it: (Q, U) = (−g1, g2). "IAU" flips U.
    overwrite
        Replace a file that exists.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> pdfsym.write_healpix(pdfsym.shear_map(catalog, nside=256), "map.fits")
    """
    if not (isinstance(result, ShearMap) and result.nside):
        raise ValueError("a HEALPix file takes the result of shear_map with nside")
    sign = 1 if choice("convention", convention, ("COSMO", "IAU")) == "COSMO" else -1
    maps = {
        "COUNT": result.n,
        "Q": -result.g1,
        "U": sign * result.g2,
        "Q_ERR": result.g1_err,
        "U_ERR": result.g2_err,
    }
    columns = [
        fits.Column(name, "D", array=np.nan_to_num(x, nan=_UNSEEN)) for name, x in maps.items()
    ]
    table = fits.BinTableHDU.from_columns([fits.Column("PIXEL", "K", array=result.pixel), *columns])
    table.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="RING",
        COORDSYS="C",
        NSIDE=result.nside,
        INDXSCHM="EXPLICIT",
        OBJECT="PARTIAL",
        OBS_NPIX=len(result.pixel),
        BAD_DATA=_UNSEEN,
        POLAR=True,
        POLCCONV=convention,
        METHOD=result.method,
        PDFSYM=FORMAT_VERSION,
    )
    with whole_file(path, overwrite) as draft:
        table.writeto(draft)
