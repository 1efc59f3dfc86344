"""Two-point results together: their joint covariance, and SACC files for likelihoods."""

import itertools
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from astropy.io import fits

from pdfsym._base.checks import Floats, optional_import, warn
from pdfsym.catalog.surveys.recipes import PHOTO_Z
from pdfsym.catalog.surveys.registry import M_APPLIED, M_LEFT_OUT
from pdfsym.io.errors import PathLike
from pdfsym.io.inputs import FORMAT_VERSION
from pdfsym.io.outputs import whole_file

from .correlation import Correlation
from .lensing import TangentialShear
from .modes import ApertureMass, Cosebis
from .pairs.profiles import TwoPoint, warn_if_singular
from .redshift import distributions

_ADVICE = "measure one with patches=N, and give that result as the patches of the others"
# Two results share their patches if this share of one's are in the other, and in the same places.
_LEAST_SHARED = 0.7
# The tags that tell points of one type and pair of tracers apart.
_PLACES = ("theta", "theta_min", "theta_max", "mode", "radius", "aperture")


def joint_covariance(results: Sequence[Any]) -> Floats:
    """Return the jackknife covariance of several results that share their patches.

    Parameters
    ----------
    results
        Of `correlation`, `tangential_shear`, `cosebis`, `aperture_mass` or `psf_statistics`. They
        share their patches if one was given as the `patches` of the others, or if all took them
        from one column.

    Returns
    -------
    numpy.ndarray
        Over the values of each result in turn, in the order of its own `cov`, which is a block on
        the diagonal.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> catalog = dict(zip(("ra", "dec", "e1", "e2"), rng.uniform(-0.3, 0.3, (4, 4000))))
    >>> lenses = dict(zip(("ra", "dec"), rng.uniform(-0.3, 0.3, (2, 200))))
    >>> xi = pdfsym.correlation(catalog, edges=[1, 2, 4], patches=20)
    >>> gt = pdfsym.tangential_shear(lenses, catalog, edges=[1, 4], patches=xi)
    >>> pdfsym.joint_covariance([xi, gt]).shape
    (6, 6)
    """
    cov, patches = joined_results(results)
    warn_if_singular(cov, patches)
    return cov


def joined_results(results: Sequence[Any]) -> tuple[Floats, int]:
    """Return the joint covariance, and the number of its patches."""
    if not isinstance(results, list | tuple) or not results:
        raise ValueError("results must be a list of one or more results")
    for i, result in enumerate(results):
        if not issubclass(type(result), TwoPoint):
            raise ValueError(f"result {i} is a {type(result).__name__}, which has no jackknife")
        if not result.patch_ids:
            why = "does not record its patches" if result.patches else "has no patches"
            raise ValueError(f"result {i} {why}, which a joint covariance needs: {_ADVICE}")
        if not _share_patches(results[0], result):
            raise ValueError(f"results 0 and {i} have different patches: {_ADVICE}")

    ids = np.unique([patch_id for result in results for patch_id in result.patch_ids])
    ends = np.cumsum([0, *(len(result.cov) for result in results)])
    blocks = [slice(begin, end) for begin, end in pairwise(ends)]
    changes = np.zeros((len(ids), ends[-1]))  # a patch that is empty in one result leaves it as is
    for result, block in zip(results, blocks, strict=True):
        assert result.jackknife is not None
        centred = result.jackknife - result.jackknife.mean(axis=0)
        changes[np.searchsorted(ids, result.patch_ids), block] = centred * np.sqrt(
            1 - 1 / len(centred)
        )
    cov = changes.T @ changes
    for result, block in zip(results, blocks, strict=True):
        cov[block, block] = result.cov
    return cov, len(ids)


def _share_patches(one: TwoPoint, other: TwoPoint) -> bool:
    """Two columns may give the same names to different places."""
    assert one.patch_centres is not None and other.patch_centres is not None
    _, ones, others = np.intersect1d(one.patch_ids, other.patch_ids, return_indices=True)
    if len(ones) < _LEAST_SHARED * min(len(one.patch_ids), len(other.patch_ids)):
        return False
    steps = one.patch_centres[ones, None] - other.patch_centres[others]
    nearest = np.square(steps).sum(axis=-1).argmin(axis=1)
    return bool(np.mean(nearest == np.arange(len(ones))) >= _LEAST_SHARED)


@dataclass(frozen=True)
class _Tracer:
    stem: str
    number: int
    identity: Hashable
    n_of_z: tuple[Floats, Floats] | None


def write_sacc(
    result: TwoPoint | Sequence[TwoPoint],
    path: PathLike,
    *,
    n_of_z: Any = None,
    source_n_of_z: Any = None,
    overwrite: bool = False,
) -> None:
    """Write two-point statistics, with their covariance, as a SACC FITS file. NaN is left out.

    The tracers are source_0, source_1, ... for the redshift bins, then other_0, ... or lens_0.
    Results from the same galaxies share their tracers. Each point has the tags `theta`,
    `theta_min` and `theta_max` in arcminutes, and as its `window` that of the result's `windows`.

    COSEBIs have the types galaxy_shear_cosebi_ee and _bb, with the tags `mode`, `theta_min` and
    `theta_max`. The aperture mass, for which SACC has no type, has galaxy_shear_apertureMass_ee and
    _bb, with the tags `radius` and `aperture`.

    For a survey's catalogue, the metadata has `survey`, `calibration` and `m_applied`.

    Parameters
    ----------
    result
        Of `correlation`, `cosebis`, `aperture_mass`, or `tangential_shear` in angles. A list of
        them gets one `joint_covariance`.
    path
        The file.
    n_of_z
        A list of (z, n), one for each tracer in the order in which they first come. By default
        they are the result's own, which take the column z as exact, and weigh each row by its
        response. A tracer without redshifts, or with a survey's photometric ones, has no n(z).
    source_n_of_z
        In its place, those of the sources alone: a list of (z, n), a table or a survey's file.
    overwrite
        Replace a file that exists.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> pdfsym.write_sacc(pdfsym.correlation(catalog, edges=[1, 2], seed=0), "xi.sacc")
    """
    sacc = optional_import("sacc", "sky")
    results: list[Any] = list(result) if isinstance(result, list | tuple) else [result]
    tracers: dict[str, _Tracer] = {}
    points = [point for result in results for point in _points(result, tracers, sacc)]
    cov, patches = (results[0].cov, 0) if len(results) == 1 else joined_results(results)
    good = np.flatnonzero([point is not None for point in points])
    cov, kept = cov[np.ix_(good, good)], [point for point in points if point is not None]
    warn_if_singular(cov, patches)
    if len({(kind, ends, *map(tags.get, _PLACES)) for kind, ends, _, tags in kept}) < len(kept):
        raise ValueError("the results hold a measurement twice, so their covariance has no inverse")

    data, given = sacc.Sacc(), _given_n_of_z(tracers, n_of_z, source_n_of_z)
    if not given:
        _warn_of_surveys_redshifts(results, tracers.values())
    for name, tracer in tracers.items():
        distribution: Any = given.get(name, tracer.n_of_z)
        quantity = "galaxy_density" if tracer.stem == "lens" else "galaxy_shear"
        described = ("NZ", name, *distribution) if _is_known(distribution) else ("Misc", name)
        data.add_tracer(*described, quantity=quantity)
    for kind, ends, value, tags in kept:
        data.add_data_point(kind, ends, value, **tags)
    data.add_covariance(cov)
    methods = " ".join(dict.fromkeys(result.method for result in results))
    data.metadata.update(pdfsym_format_version=FORMAT_VERSION, method=methods)
    data.metadata.update(_calibration(results))
    with whole_file(path, overwrite) as draft:
        data.save_fits(str(draft))
        with fits.open(draft, "update", checksum=True) as hdus:
            for hdu in hdus:
                hdu.add_checksum()


def _warn_of_surveys_redshifts(results: Sequence[Any], tracers: Collection[_Tracer]) -> None:
    advice = "Give its calibrated redshift distributions as source_n_of_z (--n-of-z)"
    has_n_of_z = any(tracer.stem != "lens" and _is_known(tracer.n_of_z) for tracer in tracers)
    if any(PHOTO_Z in str(result.calibration) for result in results):
        warn(
            "the sources have no n(z) in the SACC file, as the survey's photometric redshifts "
            f"would bias a likelihood if they were taken as exact. {advice}"
        )
    elif has_n_of_z and any(result.survey for result in results):
        warn(
            "the survey's column z is taken as exact. If it is photometric, that biases a "
            f"likelihood. {advice}"
        )


def _calibration(results: Sequence[Any]) -> dict[str, Any]:
    """Return what a likelihood must know of how a survey's shears were calibrated."""
    of_surveys = [result for result in results if result.survey]
    if not of_surveys:
        return {}
    said = "; ".join(dict.fromkeys(str(result.calibration) for result in of_surveys))
    if M_APPLIED in said and M_LEFT_OUT in said:
        raise ValueError("some of the results have the survey's published m, and others are raw")
    return {
        "survey": ", ".join(dict.fromkeys(result.survey for result in of_surveys)),
        "calibration": said.encode("ascii", "backslashreplace").decode(),
        **({"m_applied": M_APPLIED in said} if M_APPLIED in said or M_LEFT_OUT in said else {}),
    }


def _is_known(n_of_z: Any) -> bool:
    return n_of_z is not None and bool(np.isfinite(n_of_z[1]).all())


def _points(result: Any, tracers: dict[str, _Tracer], sacc: Any) -> list[Any]:
    """Return (type, tracers, value, tags) for each row of `cov`, or None to leave it out."""
    if isinstance(result, Correlation):
        stems, bins = (
            ("source", "other" if result.is_cross else "source"),
            (result.z_bin, result.other_z_bin),
        )
        kinds = [("galaxy_shear_xi_plus", result.xip), ("galaxy_shear_xi_minus", result.xim)]
    elif isinstance(result, Cosebis | ApertureMass):
        stems, bins = ("source", "source"), (result.z_bin, result.other_z_bin)
        stem = f"galaxy_shear_{'cosebi' if isinstance(result, Cosebis) else 'apertureMass'}"
        kinds = [(f"{stem}_ee", result.E), (f"{stem}_bb", result.B)]
    elif isinstance(result, TangentialShear) and not result.physical:
        one = np.zeros(len(result.theta), int)
        stems, bins = ("source", "lens"), (one if result.z_bin is None else result.z_bin, one)
        kinds = [("galaxy_shearDensity_xi_t", result.gt)]
    else:
        kind_name = "ΔΣ" if isinstance(result, TangentialShear) else f"a {type(result).__name__}"
        raise ValueError(
            "SACC takes a Correlation or a TangentialShear in angles, Cosebis or an ApertureMass, "
            f"not {kind_name}"
        )

    members = dict.fromkeys(
        (stem, i) for stem, x in zip(stems, bins, strict=True) for i in np.unique(x)
    )
    names: dict[tuple[str, int], str] = {}
    for place, (stem, i) in enumerate(members):
        identity = (result.tracer_ids[place] if result.tracer_ids else 0) or (id(result), place)
        n = None if result.n_of_z is None else (result.n_of_z[0], result.n_of_z[1 + place])
        n = None if stem != "lens" and PHOTO_Z in str(result.calibration) else n
        names[stem, i] = _named(_Tracer(stem, int(i), identity, n), tracers, names.values())

    tags, errors = _tags(result, sacc), np.diag(result.cov).reshape(2, -1)
    points: list[Any] = [None] * errors.size
    for component, (kind, values) in enumerate(kinds):
        for row in np.flatnonzero(np.isfinite(values + errors[component])):
            ends = tuple(names[stem, x[row]] for stem, x in zip(stems, bins, strict=True))
            points[component * len(values) + row] = kind, ends, values[row], tags[row]
    return points


def _tags(result: Any, sacc: Any) -> list[dict[str, Any]]:
    """Return those of each row."""
    if isinstance(result, Cosebis):
        limits = {"theta_min": result.edges[0], "theta_max": result.edges[-1]}
        return [{"mode": n, **limits} for n in result.n.tolist()]
    if isinstance(result, ApertureMass):
        return [{"radius": x, "aperture": result.aperture} for x in result.radius.tolist()]
    bins = itertools.cycle(itertools.pairwise(result.edges))
    return [
        {"theta": theta, "theta_min": least, "theta_max": most, "window": sacc.Window(*window)}
        for theta, (least, most), *window in zip(
            result.theta, bins, *result.windows(), strict=False
        )
    ]


def _named(tracer: _Tracer, tracers: dict[str, _Tracer], taken: Collection[str]) -> str:
    """Return the name that an earlier result gave the same galaxies, or add a new one."""
    for name, known in tracers.items():
        alike = (known.stem == "lens") == (tracer.stem == "lens")
        if alike and known.identity == tracer.identity and name not in taken:
            return name
    names = (f"{tracer.stem}_{i}" for i in itertools.count(tracer.number))
    tracers[name := next(name for name in names if name not in tracers)] = tracer
    return name


def _given_n_of_z(tracers: dict[str, _Tracer], of_all: Any, of_sources: Any) -> dict[str, Any]:
    if of_all is not None and of_sources is not None:
        raise ValueError("give either n_of_z or source_n_of_z, not both")
    if of_sources is None:
        what, names, given = "n_of_z", list(tracers), of_all
    else:
        what, given = "source_n_of_z", distributions(of_sources, "source_n_of_z")
        sources = (name for name, tracer in tracers.items() if tracer.stem == "source")
        names = sorted(sources, key=lambda name: int(name.removeprefix("source_")))
    if given is not None and len(given) != len(names):
        raise ValueError(
            f"{what} must have one (z, n) for each of {len(names)} tracers, {' '.join(names)}, "
            f"not {len(given)}"
        )
    return {} if given is None else dict(zip(names, given, strict=True))
