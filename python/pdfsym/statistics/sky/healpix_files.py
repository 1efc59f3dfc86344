"""Maps as HEALPix files."""

import numpy as np
from astropy.io import fits

from pdfsym._base.checks import choice, warn
from pdfsym.files.access import FORMAT_VERSION, PathLike
from pdfsym.files.outputs import whole_file

from .maps import ShearMap

_UNSEEN = -1.6375e30
# The whole sky takes 0.7 GB at the first, and 11 GB at the second.
_WHOLE_SKY_NSIDE, _MOST_NSIDE = 1024, 4096


def write_healpix(
    result: ShearMap,
    path: PathLike,
    *,
    convention: str = "COSMO",
    partial: bool | None = None,
    overwrite: bool = False,
) -> None:
    """Write a map as a HEALPix FITS file, in RING order and equatorial coordinates.

    `healpy.read_map(path, field=(0, 1, 2))` gives the galaxies in each cell, Q and U. Fields 3 and
    4 are the errors of Q and U, and field 5 is the summed weight. Outside the footprint the counts
    and the weight are 0, and the others are UNSEEN.

    Parameters
    ----------
    result
        Of `shear_map(..., nside=)`.
    path
        The file.
    convention
        "COSMO", as healpy and NaMaster take it: (Q, U) = (−g1, g2). "IAU" flips U.
    partial
        List only the cells that hold galaxies. healpy then reads all fields as UNSEEN outside the
        footprint. By default this is done, with a warning, past an nside of 1024.
    overwrite
        Replace a file that exists.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> pdfsym.write_healpix(pdfsym.shear_map(catalog, nside=64), "map.fits")
    """
    if not (isinstance(result, ShearMap) and result.nside):
        raise ValueError("a HEALPix file takes the result of shear_map with nside")
    sign = 1 if choice("convention", convention, ("COSMO", "IAU")) == "COSMO" else -1
    if partial is None and (partial := result.nside > _WHOLE_SKY_NSIDE):
        warn(
            f"past nside {_WHOLE_SKY_NSIDE} only cells with galaxies are written, so healpy reads "
            "the counts and weights of the other cells as UNSEEN. Set those to 0 after reading, or "
            "give partial=False"
        )
    if not partial and result.nside > _MOST_NSIDE:
        raise ValueError(f"the whole sky is written up to nside {_MOST_NSIDE}: give partial=True")
    maps = {
        "COUNT": (result.n, 0),
        "Q": (-result.g1, _UNSEEN),
        "U": (sign * result.g2, _UNSEEN),
        "Q_ERR": (result.g1_err, _UNSEEN),
        "U_ERR": (result.g2_err, _UNSEEN),
        "WEIGHT": (result.n if result.weight is None else result.weight, 0),
    }
    pixels = result.pixel if partial else np.arange(12 * result.nside**2)
    rows = np.empty(len(pixels), [("PIXEL", ">i8"), *((name, ">f8") for name in maps)])
    rows["PIXEL"] = pixels
    for name, (values, outside) in maps.items():
        rows[name] = outside
        rows[name][slice(None) if partial else result.pixel] = np.nan_to_num(values, nan=outside)
    table = fits.BinTableHDU(rows)
    table.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="RING",
        COORDSYS="C",
        NSIDE=result.nside,
        INDXSCHM="EXPLICIT",
        OBJECT="PARTIAL",
        OBS_NPIX=len(rows),
        BAD_DATA=_UNSEEN,
        POLAR=True,
        POLCCONV=convention,
        METHOD=result.method,
        PDFSYM=FORMAT_VERSION,
    )
    with whole_file(path, overwrite) as draft:
        table.writeto(draft)
