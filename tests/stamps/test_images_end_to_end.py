"""Images drawn by GalSim, and real ones."""

import galsim
import numpy as np
import pytest
from astropy.io import fits

from pdfsym import measure, shear
from samples import assert_recovered


def biases(galaxies, psf, scale, size):
    """Return m and c of both components, from four turned copies under opposite shears."""
    draw = {"nx": size, "ny": size, "scale": scale}
    g, found = np.array([0.02, -0.015]), []
    for g1, g2 in (g, -g):
        turned = [one.rotate(45 * k * galsim.degrees) for one in galaxies for k in range(4)]
        stamps = [
            galsim.Convolve(one.shear(g1=g1, g2=g2), psf).drawImage(**draw).array for one in turned
        ]
        result = shear(measure(stamps, psf.drawImage(**draw).array), method="mean")
        assert result.n_excluded == 0
        found.append(np.array([result.g1, result.g2]))
    return (found[0] - found[1]) / (2 * g) - 1, (found[0] + found[1]) / 2


@pytest.mark.parametrize("index", [0.5, 1, 2, 4])
def test_sersic_galaxies(index):
    galaxies = [
        galsim.Sersic(index, half_light_radius=radius).shear(g=e, beta=angle * galsim.degrees)
        for radius, e, angle in ((0.3, 0.1, 10), (0.5, 0.45, 70), (0.7, 0.3, 130))
    ]
    m, c = biases(galaxies, galsim.Moffat(3.5, fwhm=0.75).shear(g1=0.04, g2=-0.03), 0.2, 64)
    assert np.abs(m).max() < 2e-3
    assert np.abs(c).max() < 1e-4


def test_aegis_galaxies_under_a_ground_based_psf(data):
    catalog = galsim.RealGalaxyCatalog("AEGIS_F606w_catalog.fits", dir=str(data / "aegis"))
    galaxies = [galsim.RealGalaxy(catalog, index=i, flux=1) for i in range(len(catalog))]
    m, c = biases(galaxies, galsim.Moffat(3.5, fwhm=0.75).shear(g1=0.04, g2=-0.03), 0.2, 64)
    assert np.abs(m).max() < 2e-3
    assert np.abs(c).max() < 1e-4


def real_stamps(data, survey):
    if survey == "sdss":
        read = lambda kind, i: fits.getdata(data / f"sdss/{kind}.{i}.fits") - 1000.0  # noqa: E731
        return [[read(kind, i) for i in (0, 2, 4)] for kind in ("image", "psf")]
    found = [[], []]
    for images, kind in zip(found, ("images", "PSF_images"), strict=True):
        for path in sorted(data.glob(f"aegis/AEGIS_F606w_{kind}_*.fits")):
            with fits.open(path, memmap=False) as hdus:
                images += [hdu.data for hdu in hdus if hdu.data is not None]
    return found


@pytest.mark.filterwarnings("ignore:the stamps' noise is")  # copies share an image's own noise
@pytest.mark.parametrize("survey", ["aegis", "sdss"])
def test_real_galaxies_point_as_hsm_says(data, rng, survey):
    stamps, psfs = real_stamps(data, survey)
    table = measure(stamps, psfs)
    assert not table["flags"].any()
    compared = 0
    for row, *images in zip(table, stamps, psfs, strict=True):
        hsm = galsim.hsm.EstimateShear(*(galsim.Image(x.astype(float), scale=1) for x in images))
        e = hsm.corrected_e1 + 1j * hsm.corrected_e2
        if abs(e) > 0.3:
            # The methods weigh a galaxy differently, and noise turns a faint one.
            stamp, G = images[0], row["G1"] + 1j * row["G2"]
            sigma = abs(stamp.sum()) / row["snr_f"] / stamp.size**0.5
            again = measure(stamp + rng.normal(0, sigma, (100, *stamp.shape)), images[1])
            scatter = np.angle((again["G1"] + 1j * again["G2"]) / G, deg=True).std() / 2
            assert abs(np.angle(G / e, deg=True)) / 2 < 12 + 2 * scatter
            compared += scatter < 5
    assert compared >= 1


def test_noise_and_stars_leave_no_bias(rng):
    psf, g = galsim.Moffat(3.5, fwhm=0.75).shear(g1=0.04, g2=-0.03), 0.03 - 0.02j
    draw = {"nx": 40, "ny": 40, "scale": 0.2}
    disc = galsim.Exponential(half_light_radius=0.5).shear(g=0.2, beta=0 * galsim.degrees)
    shapes = [
        disc.rotate(k * 11.25 * galsim.degrees).shear(g1=g.real, g2=g.imag) for k in range(16)
    ]
    sources = [galsim.Convolve(shape, psf) for shape in shapes] + 4 * [psf]
    clean = np.array([source.drawImage(**draw).array for source in sources])
    n = 30_000
    stamps = clean[rng.integers(20, size=n)] * rng.uniform(300, 900, (n, 1, 1)).astype("f4")
    table = measure(stamps + rng.standard_normal(stamps.shape, "f4"), clean[-1])
    for method in ("mean", "pdf"):
        found = shear(table, method=method)
        assert_recovered(found, g)
        assert found.g1_err < 1.5e-3
