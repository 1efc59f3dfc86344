"""The errors about lenses against their closed form, and ΔΣ against dsigma."""

import json

import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import Planck18
from astropy.cosmology.units import littleh
from astropy.table import Table, vstack
from dsigma.jackknife import jackknife_resampling
from dsigma.precompute import precompute
from dsigma.stacking import boost_factor, excess_surface_density

from footprints import lines
from pdfsym import PdfsymWarning, load_result, save_result, tangential_shear, write_catalog
from pdfsym.catalog.copies import SHEAR_TYPES
from samples import cap, observed

RADII = np.geomspace(0.3, 3, 4)
Z = np.linspace(0.005, 2.995, 300)
N_OF_Z = [np.exp(-(((Z - mean) / 0.25) ** 2) / 2) for mean in (0.5, 1.1)]


def exact_covariance(edges, points, variance, *centres):
    """γ_t and γ_× are linear in the shapes, and random points enter with a minus sign."""
    terms = 0
    for sign, own in zip((1, -1), centres, strict=False):
        angles, turn = lines(own, points)
        inside = np.searchsorted(edges, angles, "right") - 1 == np.arange(3)[:, None, None]
        inside = inside * np.asarray(own["mass"])[:, None]
        terms = terms - sign * (inside * turn).sum(axis=1) / inside.sum(axis=(1, 2))[:, None]
    rows = np.block([[terms.real, -terms.imag], [terms.imag, terms.real]])
    return rows * np.tile(variance, 2) @ rows.T


@pytest.mark.parametrize("with_randoms", [False, True])
@pytest.mark.parametrize(("pairs", "tolerance"), [(1e9, 1e-3), (1, 0.1)], ids=["all", "subsample"])
def test_the_covariance_holds_the_sources_that_lenses_share(
    rng, monkeypatch, with_randoms, pairs, tolerance
):
    monkeypatch.setattr("pdfsym.statistics.lens_profiles._PAIRS", pairs)
    points, edges = cap(rng, 4000, 50, 60, 0.5), [2, 8, 20, 40]
    centres = [vstack([cap(rng, n, 50, 60, 0.5), cap(rng, 30, 50.2, 60, 0.02)]) for n in (100, 200)]
    for own in centres:
        own["mass"] = rng.uniform(0.2, 2, len(own))
    e = 0.3 * np.exp(2j * np.pi * rng.random(4000))
    found = tangential_shear(
        centres[0],
        {**points, "e1": e.real, "e2": e.imag},
        edges=edges,
        randoms=centres[1] if with_randoms else None,
        lens_weight_column="mass",
    )
    exact = exact_covariance(edges, points, np.full(4000, 0.045), *centres[: 1 + with_randoms])
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(found.cov / scale, exact / scale, atol=tolerance)


@pytest.mark.parametrize(
    ("options", "draws"),
    [
        ({"method": "pdf"}, 100),
        ({"method": "mean", "cosmology": Planck18, "edges": [1, 4, 8]}, 60),
        pytest.param({"method": "pdf", "randoms": True}, 1500, marks=pytest.mark.slow),
    ],
)
def test_errors_about_many_lenses_match_the_scatter(rng, options, draws):
    """Independent pairs would give pulls about three times as wide in the outer bin."""
    points, lenses, pulls = cap(rng, 500, 0, 0, 0.4), cap(rng, 120, 0, 0, 0.4), []
    lenses["z"], z = rng.uniform(0.2, 0.5, 120), rng.uniform(0.3, 1.5, 500)
    options = {"edges": [5, 15, 30], "threads": 1} | options
    options["randoms"] = cap(rng, 300, 0, 0, 0.4) if "randoms" in options else None
    for _ in range(draws):
        found = tangential_shear(
            lenses, {**observed(rng, points, np.zeros(500)), "z": z}, **options
        )
        pulls += [found.gt / found.gt_err, found.gx / found.gx_err]
    widths = np.sqrt(np.mean(np.square(pulls), axis=0))
    np.testing.assert_allclose(widths, 1, atol=0.05 + 3 / np.sqrt(4 * draws))


@pytest.fixture(scope="module")
def sky():
    """Lenses with members that dilute them, random points, and sources in two bins."""
    rng = np.random.default_rng(0)
    lenses, randoms = cap(rng, 40, 30, -20, 1), cap(rng, 300, 30, -20, 1)
    members = [cap(rng, 25, lens["ra"], lens["dec"], 0.05) for lens in lenses]
    sources = vstack([cap(rng, 12_000, 30, -20, 1.3), *members])
    for own in (lenses, randoms):
        own["z"], own["w_sys"] = rng.uniform(0.2, 0.5, len(own)), rng.uniform(0.5, 2, len(own))
        own["field_jk"] = 3 * (own["dec"] > -20) + np.digitize(own["ra"], [29.7, 30.3])
    angles, turn = lines(lenses, sources)
    e = -(0.1 / (1 + angles) * turn.conj()).sum(axis=0) + [0.05, 0.05j] @ rng.normal(
        size=(2, 13_000)
    )
    sources["e1"], sources["e2"], sources["w"] = e.real, e.imag, rng.uniform(0.5, 2, 13_000)
    sources["z"], sources["z_bin"] = rng.uniform(0.1, 1.5, 13_000), rng.integers(2, size=13_000)
    return lenses, randoms, sources


def by_dsigma(centres, sources, bins=RADII * u.Mpc, comoving=False, gap=0.1, table_n=None):
    theirs = sources.copy()
    theirs.rename_columns(["e1", "e2"], ["e_1", "e_2"])
    if table_n is None:
        theirs["z_l_max"] = theirs["z"] - gap
    else:
        del theirs["z"]
    options = {"cosmology": Planck18, "comoving": comoving, "table_n": table_n, "nside": 16}
    return precompute(centres.copy(), theirs, bins, **options)


def ours(lenses, sources, **options):
    weights = {"weight_column": "w", "lens_weight_column": "w_sys"}
    return tangential_shear(
        lenses, sources, **{"edges": RADII, "cosmology": Planck18} | weights | options
    )


def physical(density):
    return density.value * Planck18.h


@pytest.mark.parametrize("comoving", [False, True])
@pytest.mark.parametrize("h_units", [False, True])
def test_comoving_and_h_units_are_dsigmas(sky, comoving, h_units):
    lenses, _, sources = sky
    bins = RADII * (u.Mpc / littleh if h_units else u.Mpc)
    theirs = by_dsigma(lenses, sources, bins, comoving)
    found = ours(lenses, sources, comoving=comoving, h_units=h_units)
    expected = excess_surface_density(theirs).value * (1 if h_units else Planck18.h)
    np.testing.assert_allclose(found.gt, expected, rtol=1e-3)
    np.testing.assert_allclose(found.npairs, theirs["sum 1"].sum(axis=0), atol=2)
    other_unit = bins.to(u.kpc / littleh if h_units else u.kpc)
    flipped = ours(lenses, sources, edges=other_unit, comoving=comoving, h_units=not h_units)
    h = Planck18.h if h_units else 1 / Planck18.h
    np.testing.assert_allclose([flipped.gt / h, flipped.theta * h], [found.gt, found.theta], 1e-3)
    assert ("Mpc/h" in found.plot().axes[0].get_xlabel()) == h_units


@pytest.mark.parametrize("of_sources", ["z", "one z", "one n(z)", "two n(z)"])
def test_redshifts_randoms_and_the_boost_are_dsigmas(sky, of_sources):
    lenses, randoms, sources = sky
    same, source_z, table_n = sources.copy(), None, None
    if of_sources == "one z":
        same["z"] = source_z = 0.55
    elif of_sources == "one n(z)":
        same["z_bin"], source_z = 0, (Z, N_OF_Z[0])
        table_n = Table({"z": Z, "n": N_OF_Z[0][:, None]})
    elif of_sources == "two n(z)":
        source_z = table_n = Table({"z": Z, "n": np.transpose(N_OF_Z)})
    theirs = [by_dsigma(own, same, table_n=table_n) for own in (lenses, randoms)]
    for boost in (False, True):
        found = ours(lenses, sources, randoms=randoms, boost=boost, source_z=source_z)
        expected = excess_surface_density(*theirs, random_subtraction=True, boost_correction=boost)
        np.testing.assert_allclose(found.gt, physical(expected), rtol=2e-3)
        np.testing.assert_allclose(found.boost, boost_factor(*theirs), rtol=1e-3)
    assert found.boost[0] > 1.5


@pytest.mark.filterwarnings("ignore:the covariance of .* is singular")
@pytest.mark.parametrize("source_z", [None, [(Z, n) for n in N_OF_Z]], ids=["z", "n(z)"])
def test_patches_of_the_lenses_give_dsigmas_jackknife(sky, source_z, tmp_path):
    lenses, randoms, sources = sky
    table_n = source_z and Table({"z": Z, "n": np.transpose(N_OF_Z)})
    theirs = [by_dsigma(own, sources, table_n=table_n) for own in (lenses, randoms)]
    options = {"randoms": randoms, "boost": True, "source_z": source_z, "patches": "field_jk"}
    found = ours(lenses, sources, **options)
    corrections = {"random_subtraction": True, "boost_correction": True}
    cov = jackknife_resampling(excess_surface_density, *theirs, **corrections)
    cov = getattr(cov, "value", cov) * Planck18.h**2
    np.testing.assert_allclose(found.cov[:3, :3], cov, atol=0.01 * np.diag(cov).min(), rtol=0.01)
    errors = np.sqrt(np.diag(jackknife_resampling(boost_factor, *theirs)))
    np.testing.assert_allclose(found.boost_err, errors, rtol=0.01)
    save_result(found, tmp_path / "found.fits")
    assert load_result(tmp_path / "found.fits") == found


def test_patches_of_lenses_that_share_their_sources_are_warned_of(rng):
    lenses, sources = cap(rng, 300, 0, 0, 0.4), cap(rng, 1000, 0, 0, 0.4)
    lenses["id"], (sources["e1"], sources["e2"]) = np.arange(300), rng.normal(0, 0.25, (2, 1000))
    with pytest.warns(PdfsymWarning, match="in 1 bins the jackknife's error is under"):
        tangential_shear(lenses, sources, edges=[0.3, 1, 40], patches="id")


def test_a_cluster_of_workers_changes_nothing(sky, client, tmp_path):
    lenses, randoms, sources = sky
    write_catalog(sources, path := tmp_path / "sources.fits")
    options = {"randoms": randoms, "source_z": [(Z, n) for n in N_OF_Z], "subtract_mean": True}
    assert ours(lenses, path, client=client, **options) == ours(lenses, sources, **options)


def test_copies_calibrate_each_bin_before_the_bins_are_averaged(sky):
    """Bin 1 responds half as much as bin 0, and says so only through its copies."""
    lenses, randoms, sources = sky
    true, copies = sources[:4000], []
    true["e1"], true["e2"] = true["e1"] / 10, true["e2"] / 10  # so that the shear is weak
    true["R"] = R = 1 - 0.5 * true["z_bin"]
    for name, g in zip(SHEAR_TYPES, (0, 0.01, -0.01, 0.01j, -0.01j), strict=True):
        shapes = {"e1": true["e1"] + R * g.real, "e2": true["e2"] + R * g.imag, "R": np.ones(4000)}
        copies.append(
            Table({**true, **shapes, "shear_type": [name] * 4000, "shear_step": [0.01] * 4000})
        )
    for patches in (None, 12):
        options = {"randoms": randoms, "boost": True, "source_z": [(Z, n) for n in N_OF_Z]}
        found, expected = (
            ours(lenses, x, patches=patches, **options) for x in (vstack(copies), true)
        )
        np.testing.assert_allclose([found.gt, found.gt_err], [expected.gt, expected.gt_err], 1e-3)


def test_the_boost_is_the_same_by_the_papers_count(rng, sky):
    lenses, randoms, sources = sky
    catalog = observed(rng, sources, np.zeros(len(sources)))
    pdf, mean = (
        tangential_shear(lenses, catalog, edges=[0.5, 3, 9], randoms=randoms, method=method)
        for method in ("pdf", "mean")
    )
    assert set(pdf.sampling) == {"all"}
    np.testing.assert_allclose(pdf.boost, mean.boost, rtol=0.05)
    assert pdf.boost[0] > 2 * pdf.boost[1]


def test_each_tomographic_bin_has_the_profile_of_its_own_rows(sky):
    lenses, randoms, sources = sky
    options = {"randoms": randoms, "boost": True}
    found = ours(lenses, sources, bin_column="z_bin", source_z=[(Z, n) for n in N_OF_Z], **options)
    for i, n in enumerate(N_OF_Z):
        alone = ours(lenses, sources[sources["z_bin"] == i], source_z=(Z, n), **options)
        for name in ("gt", "gt_err", "boost", "npairs"):
            rows = found.z_bin == i
            np.testing.assert_allclose(getattr(found, name)[rows], getattr(alone, name), rtol=1e-4)
    assert len(found.plot().axes[0].get_legend().get_texts()) == 2


def test_a_source_just_the_gap_behind_goes_one_way_at_every_redshift(rng):
    points, pairs = cap(rng, 200, 0, 0, 0.02), set()
    for z, kind in zip(np.arange(1, 9) / 10, [np.float32, np.float64] * 4, strict=True):
        sources = {**points, "e1": np.zeros(200), "e2": np.zeros(200), "w": np.ones(200)}
        sources["z"] = np.repeat([z + 0.1, z + 0.11], 100).round(2).astype(kind)
        lens = {"ra": [0.0], "dec": [0.0], "z": [z], "w_sys": [1]}
        pairs.add(ours(lens, sources, edges=[0, 5]).npairs[0])
    assert pairs == {100}


def test_what_delta_sigma_cannot_do_is_named(sky):
    lenses, _, sources = sky
    for options, message in [
        ({"boost": True}, "boost needs randoms"),
        ({"cosmology": None, "comoving": True}, "need a cosmology"),
        ({"source_z": 0.15}, "no source behind any lens"),
        ({"source_z": -1}, "source_z must be"),
        ({"source_z": [0.5, 1.0, 1.5]}, r"must be \(z, n\)"),
        ({"source_z": (Z[::-1], N_OF_Z[0])}, "must rise"),
        ({"source_z": (Z, 0 * Z)}, "no distribution"),
        ({"source_z": [(Z, N_OF_Z[0])] * 3, "z_edges": [0, 1, 2]}, "3 distributions, but .* 2"),
        ({"source_z": {"z": Z, "a": Z, "b": Z}}, "needs a column z or Z_MID, and n"),
        ({"patches": "tile"}, "no column tile"),
    ]:
        with pytest.raises(ValueError, match=message):
            ours(lenses, sources, **options)
    with pytest.raises(ValueError, match=r"lacks the columns z; .*\(--source-z\)"):
        ours(lenses, sources["ra", "dec", "e1", "e2", "w"])


def test_the_command_reads_a_surveys_file_of_distributions(sky, run):
    for name, table in zip(("l", "r", "s"), sky, strict=True):
        write_catalog(table, f"{name}.fits")
    Table({"Z_LOW": Z - 0.005, "Z_MID": Z, "BIN2": N_OF_Z[1], "BIN1": N_OF_Z[0]}).write("nz.fits")
    line = (
        "tangential s.fits --lenses l.fits --randoms r.fits --boost --cosmology Planck18 --json "
        "--comoving --h-units --log-edges 0.3 3 3 --weight-column w --lens-weight-column W_SYS"
    )
    options = {"randoms": sky[1], "boost": True, "comoving": True, "h_units": True}
    for text, source_z in (("nz.fits", [(Z, n) for n in N_OF_Z]), ("0.9", 0.9)):
        status, out, errors = run(f"{line} --source-z {text}")
        assert (status, errors) == (0, "")
        expected = ours(sky[0], sky[2], source_z=source_z, **options).gt
        np.testing.assert_allclose(json.loads(out)["gt"], expected)
