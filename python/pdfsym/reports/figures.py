"""A report's figures, drawn from its numbers alone."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from pdfsym._base.plots import draw_points, log_x
from pdfsym.statistics.psf_errors import LABELS, RHOS, TAUS

from .verdicts import Numbers, slope_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Named = Iterator[tuple[str, "Figure"]]

FIGURES = (
    *("footprint", "trends", "residuals", "rho", "tau", "false_xi"),
    *("modes", "tomographic_modes", "points"),
)
_THETA = "θ (arcmin)"
_PROPERTIES = {
    "psf_shape": "the PSF's e1 (for g1) or e2 (for g2)",
    "psf_T": "the PSF's size",
    "snr": "log₁₀ SNR",
    "size": "size",
    "x": "x on the frame (pixels; slope per 1000)",
    "y": "y on the frame (pixels; slope per 1000)",
}
_MOST_BINS_DRAWN = 6


def drawn(numbers: Numbers) -> dict[str, "Figure"]:
    """Return each figure that there are numbers for."""
    groups = _footprint, _trends, _residuals, _correlations, _modes, _points
    return dict(named for group in groups for named in group(numbers))


def _grid(count: int, columns: int, width: float, height: float) -> tuple["Figure", list["Axes"]]:
    """The figures are not pyplot's, so that they need no display and are freed with their users."""
    from matplotlib.figure import Figure

    rows, columns = -(-count // columns), min(columns, count)
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _floats(values: Any) -> np.ndarray:
    return np.array(values, float)


def _on_map(footprint: Numbers, ra: Any, dec: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates that a map is drawn in."""
    middle = np.mean(footprint["ra_edges"])
    ra, scale = (_floats(ra) - middle + 180.001) % 360 + middle - 180.001, footprint["pixel_scale"]
    if not scale:
        return ra, _floats(dec)
    return -((ra + 180) % 360 - 180) * 3600 / scale, _floats(dec) * 3600 / scale


def _as_map(axes: "Axes", footprint: Numbers) -> None:
    x, y = _on_map(footprint, footprint["ra_edges"], footprint["dec_edges"])
    axes.set(xlim=x[[-1, 0]], ylim=y[[0, -1]])
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5)
    if footprint["pixel_scale"]:
        axes.set(xlabel="x (pixels)", ylabel="y (pixels)", aspect="equal")
    else:
        aspect = 1 / max(np.cos(np.radians(y.mean())), 0.02)
        axes.set(xlabel="RA (degrees)", ylabel="Dec (degrees)", aspect=aspect)


def _footprint(numbers: Numbers) -> Named:
    area = numbers["footprint"]
    if area:
        density = np.ma.masked_equal(_floats(area["density"]), 0)
        height = np.clip(5.5 * len(density) / density.shape[1], 2.6, 5)
        figure, [axes] = _grid(1, 1, 7, float(height))
        edges = _on_map(area, area["ra_edges"], area["dec_edges"])
        shown = axes.pcolormesh(*edges, density, vmin=0, rasterized=True)
        figure.colorbar(shown, label="usable rows per arcmin²")
        _as_map(axes, area)
        yield "footprint", figure


def _trends(numbers: Numbers) -> Named:
    trends = {key: trend for key, trend in numbers["trends"].items() if trend["lines"]}
    if not trends:
        return
    figure, panels = _grid(len(trends), 3, 3.7, 3.1)
    for axes, (key, of_key) in zip(panels, trends.items(), strict=True):
        for line in of_key["lines"]:
            at, (middle, mean) = _floats(line["at"]), _floats(line["mean"])
            slope = _floats(line["slope"])
            color, label = f"C{line['component'] - 1}", f"g{line['component']}: slope "
            draw_points(
                axes,
                at,
                line["g"],
                line["g_err"],
                color=color,
                label=label + slope_text(line),
            )
            axes.plot(at, mean + slope * (at - middle), color=color, linewidth=1)
        source = "" if all(of_key["columns"]) else "\nat the nearest star"
        axes.set(xlabel=_PROPERTIES[key] + source, ylabel="mean shear")
        axes.locator_params(axis="x", nbins=4)
        axes.legend(
            loc="lower left",
            bbox_to_anchor=(0.12, 1),
            frameon=False,
            fontsize="small",
            borderaxespad=0,
        )
    yield "trends", figure


def _residuals(numbers: Numbers) -> Named:
    if not (numbers["psf"] and (footprint := numbers["footprint"])):
        return
    stars = {name: _floats(values) for name, values in numbers["psf"]["some_stars"].items()}
    x, y = _on_map(footprint, stars["ra"], stars["dec"])
    figure, panels = _grid(3, 3, 3.7, 3.5)
    for axes, letter, title in zip(panels, "pq", ("model's shape", "star − model"), strict=False):
        e = stars[f"{letter}1"] + 1j * stars[f"{letter}2"]
        typical = float(f"{np.quantile(np.abs(e), 0.8):.1g}") or 1.0
        stick = np.minimum(np.abs(e) / typical, 3) * np.exp(0.5j * np.angle(e))
        style: dict[str, Any] = {"headwidth": 0, "headlength": 0, "headaxislength": 0}
        style |= {"pivot": "middle", "scale": np.clip(1.2 * len(e) ** 0.5, 14, 40), "width": 0.004}
        sticks = axes.quiver(x, y, stick.real, stick.imag, **style, rasterized=len(e) > 300)
        axes.quiverkey(sticks, 0.8, 1.045, 1, f"{typical:g}", labelpos="E", color="C3")
        axes.set_title(title, loc="left", fontsize="medium")
    reach = np.quantile(np.abs(stars["size"]), 0.95) or 1e-3
    style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "rasterized": True}
    style |= {"edgecolors": "0.5", "linewidths": 0.3}
    dots = panels[2].scatter(x, y, np.clip(6000 / len(x), 6, 50), stars["size"], **style)
    panels[2].set_title("δT/T", loc="left", fontsize="medium")
    figure.colorbar(dots, shrink=0.7)
    for axes in panels:
        _as_map(axes, footprint)
    yield "residuals", figure


def _correlations(numbers: Numbers) -> Named:
    rho_tau = numbers["psf"] and numbers["psf"]["correlations"]
    if not rho_tau:
        return
    theta = _floats(rho_tau["theta"])
    for key, names in (("rho", RHOS), ("tau", TAUS)):
        figure, panels = _grid(len(names), 3, 3.7, 2.6)
        for i, (axes, name) in enumerate(zip(panels, names, strict=True)):
            draw_points(axes, theta, rho_tau[name], rho_tau[f"{name}_err"])
            if key == "tau":
                axes.plot(
                    theta, _floats(rho_tau["model"][i]), color="C1", label="fit of α, β and η"
                )
            axes.set(xlabel=_THETA, ylabel=LABELS[name], xlim=tuple(numbers["scales"].values()))
            log_x(axes)
        if key == "tau":
            panels[0].legend(frameon=False, fontsize="small")
        yield key, figure
    figure, [axes] = _grid(1, 1, 6, 3.2)
    xi, false, error = (
        numbers["psf"]["xi"],
        *(_floats(rho_tau[k]) for k in ("xi_sys", "xi_sys_err")),
    )
    draw_points(
        axes, theta, theta * _floats(xi["xip"]), theta * _floats(xi["xip_err"]), label="measured"
    )
    axes.plot(theta, theta * false, color="C1", label="false, from the PSF")
    axes.fill_between(
        theta, theta * (false - error), theta * (false + error), color="C1", alpha=0.25, linewidth=0
    )
    axes.set(xlabel=_THETA, ylabel="θ ξ+ (arcmin)")
    axes.legend(frameon=False, fontsize="small")
    log_x(axes)
    yield "false_xi", figure


def _modes(numbers: Numbers) -> Named:
    modes = numbers["modes"]
    if not modes:
        return
    figure, panels = _grid(4, 2, 5.5, 2.5)
    labels = (
        "$E_n$ (rad²)",
        r"$\langle M_{\rm ap}^2\rangle$",
        "$B_n$ (rad²)",
        r"$\langle M_\times^2\rangle$",
    )
    for i, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        of_kind, mode = modes[("cosebis", "aperture_mass")[i % 2]], "EB"[i // 2]
        draw_points(
            axes,
            of_kind["radius" if i % 2 else "n"],
            of_kind[mode],
            of_kind[f"{mode}_err"],
            color=f"C{i // 2}",
        )
        axes.set(xlabel="radius of the aperture (arcmin)" if i % 2 else "mode n", ylabel=label)
        if i % 2:
            log_x(axes)
        else:
            axes.set_xticks(of_kind["n"])
    yield "modes", figure
    of_kind = modes.get("tomographic")
    if of_kind:
        yield (
            "tomographic_modes",
            _pairs_of_bins(of_kind, [x["name"] for x in numbers["samples"][1:]]),
        )


def _pairs_of_bins(binned: Numbers, names: list[str]) -> "Figure":
    """Draw all pairs' B-modes in one row, and each pair's p-value in a triangle."""
    from matplotlib.colors import LogNorm

    figure, _ = _grid(1, 1, 11, 3.4)
    figure.clear()
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    modes, errors = max(binned["n"]), _floats(binned["B_err"])
    pulls = (_floats(binned["B"]) / np.where(errors > 0, errors, np.nan)).reshape(-1, modes)
    for n in range(modes):
        left.plot(
            np.arange(len(pulls)) + (n - 2) / 8,
            pulls[:, n],
            "o",
            markersize=3.5,
            label=f"n = {n + 1}",
        )
    left.axhspan(-2, 2, color="0.92", zorder=0)
    first, second = np.triu_indices(len(names))
    if len(names) <= _MOST_BINS_DRAWN:
        left.set_xticks(
            range(len(pulls)), [f"{i + 1}×{j + 1}" for i, j in zip(first, second, strict=True)]
        )
    left.set(xlabel="pair of bins, counted from 1", ylabel="$B_n$ over its error")
    left.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=modes, frameon=False, fontsize="small"
    )
    chances = np.full((len(names),) * 2, np.nan)
    chances[second, first] = _floats(binned["pair_p_value"])[::modes].clip(1e-4)
    edges = np.arange(len(names) + 1) + 0.5
    shown = right.pcolormesh(edges, edges, chances, norm=LogNorm(1e-4, 1), cmap="magma")
    figure.colorbar(shown, label="p-value of each pair")
    right.locator_params(integer=True)
    right.set(xlabel="bin", ylabel="bin", aspect="equal")
    return figure


def _points(numbers: Numbers) -> Named:
    names = {"stars": "stars", "randoms": "random points"}
    keys = [key for key in names if numbers[key]]
    if not keys:
        return
    figure, panels = _grid(len(keys), 2, 5.5, 3)
    for axes, key in zip(panels, keys, strict=True):
        profile = numbers[key]
        for name, label, shift in (("gt", "tangential", 0.98), ("gx", "cross", 1.02)):
            draw_points(
                axes,
                shift * _floats(profile["theta"]),
                profile[name],
                profile[f"{name}_err"],
                label=label,
            )
        axes.set(xlabel=_THETA, ylabel=f"shear about {names[key]}")
        axes.legend(frameon=False, fontsize="small")
        log_x(axes)
    yield "points", figure
