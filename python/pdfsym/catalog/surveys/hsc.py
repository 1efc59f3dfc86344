"""HSC's re-Gaussianisation shapes, of Year 1 (Mandelbaum et al. 2018) and Year 3 (Li et al. 2022).

The shear is ⟨e/2ℛ − c⟩ / (1 + ⟨m⟩), with the responsivity ℛ = 1 − ⟨e_rms²⟩. Here each row keeps its
own ℛ and m, in its response, so that a later cut, or a catalogue in several files, needs no new
means.
"""

import numpy as np

from pdfsym._base.checks import Array, Floats

from .recipes import Calibrated, Recipe, SurveyTable, bin_means, of_rows, with_photo_z

_YEAR_3, _YEAR_1 = "i_hsmshaperegauss_", "ishape_hsm_regauss_"
# The cuts in resolution and magnitude, and the widths in which the density of rows there is taken.
_LEAST_RESOLUTION, _RESOLUTION_WIDTH, _FAINTEST, _MAGNITUDE_WIDTH = 0.3, 0.01, 25.5, 0.025
# The multiplicative and the additive bias for a unit of density at each of those cuts.
_AT_RESOLUTION = {_YEAR_3: (0.01919, 0.0063), _YEAR_1: (0.00865, 0)}
_AT_MAGNITUDE = (-0.05854, 0.0064)
_PSF_MOMENTS = [f"i_sdssshape_psf_shape{ij}" for ij in ("11", "22", "12")]
_PSF_MOMENTS_OF_YEAR_1 = [f"ishape_sdss_psf_i{ij}" for ij in ("xx", "yy", "xy")]


def _calibrate(table: SurveyTable) -> Calibrated:
    year = _YEAR_1 if table.find(f"{_YEAR_1}e1") else _YEAR_3

    def derived(*names: str) -> Floats:
        return table.numbers(*(f"{year}derived_{name}" for name in names))

    e = np.array([table.numbers(f"{year}e{i}") for i in (1, 2)])
    weight, z_bin = derived("weight", "shape_weight"), table.bins(1, "hsc_y3_zbin")
    selected = table.passes("b_mode_mask", lambda kept: kept == 1)
    responsivity, scale = 2 * (1 - derived("rms_e") ** 2), 1 + derived("shear_bias_m")
    steps, c = ["weights", "the responsivity", "m"], np.zeros_like(e)
    if table.find(f"{year}derived_shear_bias_c1"):
        c += [derived(f"shear_bias_c{i}") for i in (1, 2)]
        steps.append("c")
    R = responsivity * scale
    if table.find(f"{year}resolution"):
        m, a = _selection_bias(table, year, np.where(selected, weight, 0), z_bin)
        R *= 1 + m
        steps.append("the selection bias")
        if all(map(table.find, _PSF_MOMENTS)):
            xx, yy, xy = map(table.numbers, _PSF_MOMENTS)
            c += scale * a * np.array([xx - yy, 2 * xy]) / np.where(xx + yy > 0, xx + yy, np.nan)
    e -= responsivity * c
    more = {name: table.raw(f"i_{name}", f"i{name}", name) for name in ("ra", "dec")}
    shapes = Calibrated(e[0], -e[1], R, weight, selected, z_bin, [*steps, "its sign of e2"], more)
    return with_photo_z(table, "photoz_best", shapes)


def _psf(table: SurveyTable) -> dict[str, Floats]:
    """Turn the moments into a shear-like shape, with the galaxies' change of sign."""
    names = list(map(table.find, _PSF_MOMENTS, _PSF_MOMENTS_OF_YEAR_1))
    if not all(names):
        return {}
    xx, yy, xy = (table.numbers(str(name)) for name in names)
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = xx + yy + 2 * np.sqrt(xx * yy - xy**2)
        return {"psf_e1": (xx - yy) / scale, "psf_e2": -2 * xy / scale, "psf_T": xx + yy}


def _selection_bias(table: SurveyTable, year: str, weight: Floats, z_bin: Array | None) -> Floats:
    """Return m and a of each row's bin, which go as the share of its weight at the cuts."""
    resolution = table.numbers(f"{year}resolution")
    density = (resolution < _LEAST_RESOLUTION + _RESOLUTION_WIDTH) / _RESOLUTION_WIDTH
    bias = np.outer(_AT_RESOLUTION[year], of_rows(bin_means(density, weight, z_bin), z_bin))
    if table.find("i_apertureflux_10_mag"):
        faint = table.numbers("i_apertureflux_10_mag") > _FAINTEST - _MAGNITUDE_WIDTH
        mean = bin_means(faint / _MAGNITUDE_WIDTH, weight, z_bin)
        bias += np.outer(_AT_MAGNITUDE, of_rows(mean, z_bin))
    return bias


HSC = Recipe(
    name="hsc",
    title="HSC (Mandelbaum et al. 2018; Li et al. 2022)",
    marks=(f"{_YEAR_3}e1", f"{_YEAR_1}e1"),
    columns=f"({_YEAR_3}|{_YEAR_1}|i_sdssshape_psf_shape).*|i_?(ra|dec)|i_apertureflux_10_mag"
    "|hsc_y3_zbin|b_mode_mask|photoz_best",
    calibrate=_calibrate,
    psf_columns="ishape_sdss_psf_i..",
    psf=_psf,
)
