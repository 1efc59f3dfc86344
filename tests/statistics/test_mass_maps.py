"""Convergence against a closed form, its errors against repeated draws, and a real cluster."""

import json

import numpy as np
import pytest
from astropy.table import Table

from footprints import lines
from pdfsym import load_result, mass_map, save_result, shear_map
from samples import cap


@pytest.mark.parametrize("dec", [0, 89.9])
def test_a_compensated_lens_comes_back(rng, dec, tmp_path):
    """κ = (1 − x) e^(−x), with x = θ²/2s², has γ_t = x e^(−x). Smoothing adds to s² alone."""
    points, lens = cap(rng, 30_000, 20, dec, 0.2), Table({"ra": [20.02], "dec": [dec + 0.02]})
    angles, turn = (x[0] for x in lines(lens, points))
    g = -0.1 * angles**2 / 8 * np.exp(-(angles**2) / 8) * turn.conj()
    found = mass_map(shear_map({**points, "e1": g.real, "e2": g.imag}, cell=0.4), 1)
    x = lines(lens, Table({"ra": found.ra, "dec": found.dec}))[0][0] ** 2 / 10
    true, inside = 0.1 * (4 / 5) ** 2 * (1 - x) * np.exp(-x), np.isfinite(found.kappa)
    assert 0.75 < inside.mean() < 0.9
    np.testing.assert_allclose(found.kappa[inside], true[inside], atol=0.05 * true.max())
    assert np.nanmax(np.abs(found.kappa_b)) < 0.05 * true.max()
    save_result(found, tmp_path / "mass.fits")
    assert load_result(tmp_path / "mass.fits") == found


@pytest.mark.parametrize("cell", [0.2, 1])
def test_the_errors_match_the_scatter(rng, cell):
    points, w, pulls = cap(rng, 1500, 20, 0, 0.1), rng.uniform(0.3, 1, 1500), []
    for _ in range(40):
        e1, e2 = rng.normal(0, 0.25, (2, 1500))
        shears = shear_map({**points, "e1": e1, "e2": e2, "w": w}, cell=cell, weight_column="w")
        found = mass_map(shears, 0.6)
        pulls += [found.kappa / found.kappa_err, found.kappa_b / found.kappa_err]
    assert np.nanstd(pulls) == pytest.approx(1, abs=0.05)


def test_bad_arguments_are_named(rng):
    catalog = {**cap(rng, 200, 0, 0, 0.1), "e1": np.zeros(200), "e2": np.zeros(200)}
    with pytest.raises(ValueError, match="not with nside"):
        mass_map(shear_map(catalog, nside=64), 1)
    with pytest.raises(ValueError, match="at least 3 cells on a side"):
        mass_map(shear_map(catalog, cell=20), 20)
    with pytest.raises(ValueError, match="smoothing, in arcminutes, must be"):
        mass_map(shear_map(catalog, cell=2), 0.1)


def test_abell_2744_shows_its_mass(data, run):
    path, centre = data / "clusters/abell2744.fits", Table({"ra": [3.5863], "dec": [-30.4002]})
    centre.write("centre.csv")
    status, out, errors = run(f"tangential {path} --lenses centre.csv --edges 0.5 1 2.5 --json")
    found = {name: np.array(values) for name, values in json.loads(out).items()}
    assert (status, "75 rows have an |e| over 2" in errors) == (0, True)
    assert (found["gt"] > 6 * found["gt_err"]).all()
    assert (np.abs(found["gx"]) < 3 * found["gx_err"]).all()

    assert run(f"map {path} --cell 0.1 --mass 0.25 -o mass.fits --plot mass.png")[0] == 0
    mass = load_result("mass.fits")
    peak = np.nanargmax(mass.kappa)
    assert lines(centre, mass.to_table()[[peak]])[0].item() < 0.3
    assert mass.kappa[peak] > 10 * mass.kappa_err[peak]

    rows = Table.read(path)
    good = rows[(rows["FLAGS"] == 0) & (rows["e2"] != 1) & (np.hypot(rows["e1"], rows["e2"]) <= 2)]
    assert json.loads(run(f"shear {path} --json")[1])["g2"] == pytest.approx(good["e2"].mean())
