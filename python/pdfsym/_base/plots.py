"""Figures and printed numbers, from plain arrays."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .checks import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Where the points lie, and an array (statistic, value or error, point).
Curves = tuple[Any, Floats]


@dataclass(frozen=True)
class Panel:
    """One fit: its χ² at the trials, and a subsample of its data before and after."""

    trials: Floats
    chi2: Floats
    value: float
    error: float
    before: Floats
    after: Floats


def named(names: tuple[str, ...], panels: tuple[Panel, ...]) -> dict[str, Panel]:
    """Pair a result's panels with their names."""
    if not panels:
        raise ValueError("a saved fit keeps none of its galaxies, so it cannot be plotted")
    return dict(zip(names, panels, strict=True))


def parabola(value: float, error: float, before: Floats, after: Floats) -> Panel:
    """Return the panel of an average, whose χ² is a parabola."""
    pulls = np.linspace(-5, 5, 101)
    return Panel(value + pulls * error, pulls**2 / 2, value, error, before, after)


def with_error(value: float, error: float) -> str:
    """Write a value to the second digit of its error."""
    if not (np.isfinite(value) and np.isfinite(error) and error > 0):
        return f"{value:.6g} ± {error:.2g}"
    digits = np.floor(np.log10(max(abs(value), error))) - np.floor(np.log10(error)) + 2
    if 1e-6 <= error < 10:
        places = 1 - int(np.floor(np.log10(error)))
        return f"{value:.{places}f} ± {error:.{places}f}"
    return f"{value:.{min(int(digits), 17)}g} ± {error:.2g}"


def subplots(
    rows: int, columns: int, width: float = 4.6, height: float = 3.3
) -> tuple["Figure", Any]:
    """Return a figure and its 2-D array of axes."""
    from matplotlib import pyplot

    size = (width * columns, height * rows)
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)


def symmetrizations(panels: dict[str, Panel]) -> "Figure":
    """Draw a row for each fit: χ², then the PDF before and after."""
    figure, axes = subplots(len(panels), 2)
    for (left, right), (name, panel) in zip(axes, panels.items(), strict=True):
        draw_chi2(left, panel, name)
        draw_pdfs(right, panel, name)
    return figure


def joint_pdfs(panels: dict[str, Panel]) -> "Figure":
    """Draw a row for each fit of pairs: χ², then the joint PDF before and after."""
    stages = ["before", "after"] if next(iter(panels.values())).after.size else ["before"]
    figure, axes = subplots(len(panels), 1 + len(stages), width=4.2)
    for (left, *others), (name, panel) in zip(axes, panels.items(), strict=True):
        draw_chi2(left, panel, name)
        for ax, stage in zip(others, stages, strict=True):
            image = draw_joint_pdf(ax, getattr(panel, stage))
            ax.set_title(stage)
        figure.colorbar(image, ax=others, label="excess over the mirror image (σ)")
    return figure


def draw_joint_pdf(axes: "Axes", pairs: Floats) -> Any:
    """Draw contours of a joint PDF, over colours that show its excess of like or unlike signs."""
    reach = np.quantile(np.abs(pairs), 0.8, axis=1)
    x, y = pairs / np.where(reach > 0, reach, 1)[:, None]
    edges = np.linspace(-1, 1, 11)
    counts = np.histogram2d(y, x, [edges, edges])[0]
    turned = counts + counts[::-1, ::-1]
    excess = (turned - turned[::-1]) / np.sqrt(np.maximum(turned + turned[::-1], 1))
    image = axes.pcolormesh(edges, edges, excess, cmap="RdBu_r", vmin=-8, vmax=8)
    centres = (edges[1:] + edges[:-1]) / 2
    axes.contour(centres, centres, np.log1p(counts), 5, colors="0.25", linewidths=0.7)
    axes.set(xlabel="G, scaled", ylabel="G′, scaled", aspect="equal")
    return image


def draw_chi2(axes: "Axes", panel: Panel, name: str) -> None:
    """Draw χ² about its minimum, with the 68.3% interval."""
    near = ~(np.abs(panel.trials - panel.value) > 6 * (panel.error or np.inf))
    axes.plot(panel.trials[near], panel.chi2[near], color="0.2", linewidth=1)
    axes.axvline(panel.value, color="C1")
    axes.axvspan(panel.value - panel.error, panel.value + panel.error, color="C1", alpha=0.2)
    axes.locator_params(axis="x", nbins=5)
    title = f"{name} = {with_error(panel.value, panel.error)}"
    axes.set(xlabel=f"trial {name}", ylabel="χ²", title=title)


def draw_pdfs(axes: "Axes", panel: Panel, name: str) -> None:
    """Draw the data's PDF before and after, and the mirror image of the latter."""
    reach = np.quantile(np.abs(np.concatenate([panel.before, panel.after])), 0.85) or 1.0
    edges = np.linspace(-reach, reach, 2 * int(np.clip(panel.after.size**0.5 / 5, 4, 40)) + 2)
    for values, label, style in (
        (panel.before, "before", {"color": "C0"}),
        (panel.after, "after", {"color": "C1", "linewidth": 1.8}),
        (-panel.after, "after, mirrored", {"color": "0.3", "linestyle": ":"}),
    ):
        axes.stairs(np.histogram(values, edges)[0] / values.size, edges, label=label, **style)
    axes.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.locator_params(axis="x", nbins=5)
    axes.set(xlabel=f"G − {name}·B", ylabel="share of the sample")
    axes.legend(frameon=False, fontsize="small")


def log_histogram(values: Floats, label: str) -> "Figure":
    """Draw the distribution of a positive quantity."""
    figure, [[axes]] = subplots(1, 1)
    axes.hist(values, np.geomspace(values.min(), values.max(), 40), color="C0")
    axes.set(xlabel=label, ylabel="sources")
    log_x(axes)
    return figure


def stamp_gallery(stamps: Floats) -> "Figure":
    """Draw up to twelve stamps."""
    figure, axes = subplots(2, 6, width=1.6, height=1.6)
    for ax in axes.ravel():
        ax.set_axis_off()
    for ax, stamp in zip(axes.ravel(), stamps, strict=False):
        ax.imshow(stamp, origin="lower", cmap="magma")
    return figure


def catalog_summary(snr_f: Floats, shape: tuple[Floats, Floats], flags: dict[str, int]) -> "Figure":
    """Draw the usable rows' snr_f and G/N, and the number of rows with each flag."""
    figure, [[left, middle, right]] = subplots(1, 3, width=3.8)
    left.hist(np.log10(snr_f[np.isfinite(snr_f) & (snr_f > 0)]), 40)
    left.set(xlabel="log₁₀ snr_f", ylabel="usable rows")
    middle.plot(*shape, ".", markersize=np.clip(100 / np.sqrt(len(snr_f) + 1), 1, 6))
    middle.set(xlabel="G1 / N", ylabel="G2 / N", xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    right.barh(list(flags), list(flags.values()), color="0.5")
    right.set(xlabel="rows")
    return figure


def profiles(
    curves: dict[str, Curves], x_label: str, y_labels: tuple[str, str], log: bool = True
) -> "Figure":
    """Draw two statistics with their errors, side by side."""
    figure, [axes] = subplots(1, 2)
    for i, (ax, y_label) in enumerate(zip(axes, y_labels, strict=True)):
        for label, (x, values) in curves.items():
            where = [str(text).replace("$", r"\$") for text in x] if x.dtype.kind == "U" else x
            ax.errorbar(where, *values[i], fmt="o", markersize=4, capsize=2, label=label)
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.set_xlabel(x_label, parse_math=False)
        ax.set_ylabel(y_label)
        if log:
            log_x(ax)
        elif all(x.dtype.kind == "i" for x, _ in curves.values()):
            ax.locator_params(axis="x", integer=True)
    if any(curves):
        axes[0].legend(frameon=False, fontsize="small")
    return figure


def panels(x: Any, curves: dict[str, Any], fits: dict[str, Any], x_label: str) -> "Figure":
    """Draw a panel for each named (values, errors), three to a row, with any fitted curve."""
    figure, axes = subplots(-(-len(curves) // 3), 3, width=3.7, height=2.6)
    for ax, (name, values) in zip(axes.ravel(), curves.items(), strict=False):
        draw_points(ax, x, *values)
        if name in fits:
            ax.plot(x, fits[name], color="C1")
        ax.set(xlabel=x_label, ylabel=name)
        log_x(ax)
    for ax in axes.ravel()[len(curves) :]:
        ax.set_axis_off()
    return figure


def draw_points(axes: "Axes", x: Any, values: Any, errors: Any, **style: Any) -> None:
    """Draw values with their errors, about a line at zero."""
    x, values, errors = (np.array(numbers, float) for numbers in (x, values, errors))
    axes.errorbar(x, values, errors, fmt="o", markersize=4, capsize=2, **style)
    axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    axes.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)


def by_z_bins(result: Any, x: Any, values: Floats) -> dict[str, Curves]:
    """Split a result's rows into a curve for each pair of its redshift bins."""
    curves, is_binned = {}, result.z_edges or result.bin_labels
    for i, j in dict.fromkeys(zip(result.z_bin, result.other_z_bin, strict=True)):
        rows = (result.z_bin == i) & (result.other_z_bin == j)
        curves[f"z bins {i}, {j}" if is_binned else ""] = x[rows], values[..., rows]
    return curves


def log_x(axes: "Axes") -> None:
    """Make the x axis logarithmic, with plain numbers."""
    from matplotlib.ticker import LogLocator, NullFormatter

    if axes.get_xlim()[0] <= 0 and not np.isfinite(axes.dataLim.minposx):  # nothing is drawn
        return
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    steps = range(1, 10) if high < 5 * low else (1, 2, 5) if high < 500 * low else (1,)
    axes.xaxis.set(major_locator=LogLocator(subs=list(steps)), minor_formatter=NullFormatter())
    axes.xaxis.set_major_formatter("{x:g}")


def sticks(x: Floats, y: Floats, g: Any, cell: float, labels: tuple[str, str]) -> "Figure":
    """Draw a stick along each complex shear, coloured by its size."""
    figure, [[axes]] = subplots(1, 1, width=6.4, height=5.2)
    x, y, g = (values[np.isfinite(g)] for values in (x, y, g))
    typical = np.quantile(np.abs(g), 0.95) if g.any() else 1.0
    stick = cell * np.minimum(np.abs(g) / typical, 1) * np.exp(0.5j * np.angle(g))
    style = {"headwidth": 0, "headlength": 0, "headaxislength": 0, "pivot": "middle"}
    units = {"angles": "xy", "scale_units": "xy", "scale": 1.1, "clim": (0, typical)}
    drawn = axes.quiver(x, y, stick.real, stick.imag, np.abs(g), **style, **units)
    figure.colorbar(drawn, label="|g|")
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.set_aspect("equal", "datalim")
    return figure


def masses(kappa: Floats, error: Floats, cell: float, labels: tuple[str, str]) -> "Figure":
    """Draw the E/B-modes (mode, row, column) of a convergence, with contours at 3, 5, 7 … σ."""
    figure, [axes] = subplots(1, 2, width=4.8, height=4.4)
    y, x = ((np.arange(n + 1) - n / 2) * cell for n in error.shape)
    most = np.nanmax(np.abs(kappa), initial=0) or 1
    for ax, values, title in zip(
        axes, kappa, ("E-mode: mass", "B-mode: should be noise"), strict=True
    ):
        drawn = ax.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-most, vmax=most, rasterized=True)
        sigmas = values / np.where(error > 0, error, np.nan)
        levels = np.arange(3, min(np.nanmax(np.abs(sigmas), initial=0), 12), 2)
        levels = np.append(-levels[::-1], levels)
        if levels.size and min(error.shape) > 1:
            ax.contour(
                x[1:] - cell / 2, y[1:] - cell / 2, sigmas, levels, colors="k", linewidths=0.6
            )
        ax.set(xlabel=labels[0], ylabel=labels[1], title=title, aspect="equal")
    figure.colorbar(drawn, ax=axes, label="κ, with contours at ±3, 5, 7 … σ", shrink=0.8)
    return figure


def bias_lines(points: list[Floats], lines: tuple[tuple[float, float], ...]) -> "Figure":
    """Draw each component's (true, residual, error), and its line (m, c)."""
    figure, [axes] = subplots(1, 2)
    for i, (ax, (x, y, error), (m, c)) in enumerate(zip(axes, points, lines, strict=True), 1):
        ax.errorbar(x, y, error, fmt="o", markersize=4, capsize=2)
        ax.plot(x, m * x + c, color="C1")
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.locator_params(axis="x", nbins=5)
        ax.set(xlabel=f"true g{i}", ylabel="measured − true", title=f"m = {m:.2g}, c = {c:.2g}")
    return figure


def repeated_draws(quantities: dict[str, tuple[Floats, float, float]]) -> "Figure":
    """Draw a panel for each quantity: its draws, and their mean with its error."""
    figure, [axes] = subplots(1, len(quantities), width=4)
    for ax, (label, (draws, mean, error)) in zip(axes, quantities.items(), strict=True):
        ax.plot(np.arange(len(draws)) + 1, draws, "o", markersize=4, label="one draw")
        ax.axhspan(mean - error, mean + error, color="C1", alpha=0.4, label="mean ± error")
        ax.axhline(0, color="0.3", linewidth=0.8, label="no bias")
        ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="draw of noise", ylabel=label, title=with_error(mean, error))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def spectrum(power: Floats) -> "Figure":
    """Draw a square spectrum that has k = 0 in the middle, and its cuts along the axes."""
    figure, [[left, right]] = subplots(1, 2)
    drawn = left.imshow(power, origin="lower", extent=(-1, 1, -1, 1), vmin=0)
    figure.colorbar(drawn, label="power / variance")
    left.set(xlabel="kx / Nyquist", ylabel="ky / Nyquist")
    half = len(power) // 2
    for values, label in ((power[half, half:], "along x"), (power[half:, half], "along y")):
        right.plot(np.linspace(0, 1, len(values)), values, label=label)
    right.axhline(1, color="0.6", linestyle=":", label="white")
    right.set(xlabel="k / Nyquist", ylabel="power / variance", ylim=(0, None))
    right.legend(frameon=False)
    return figure


def grey_sky(axes: "Axes", image: Any, bad: Any = None) -> None:
    """Draw a frame on a scale that shows both its noise and its bright sources."""
    step = max(image.shape) // 2048 + 1
    shown = np.array(image[::step, ::step], float)
    if bad is not None:  # a single bad column must show at any step
        starts = [np.arange(0, size, step) for size in bad.shape]
        shown[np.maximum.reduceat(np.maximum.reduceat(bad, starts[0]), starts[1], 1)] = np.nan
    low, middle = np.nanquantile(shown, [0.16, 0.5]) if np.isfinite(shown).any() else (0, 0)
    stretched = np.arcsinh((shown - middle) / (2 * (middle - low) or 1))
    extent = (-0.5, image.shape[1] - 0.5, -0.5, len(image) - 0.5)
    axes.imshow(stretched, origin="lower", cmap="gray_r", vmin=-0.8, vmax=3.5, extent=extent)
    axes.set(xlabel="x (pixels)", ylabel="y (pixels)", xlim=extent[:2], ylim=extent[2:])
    axes.set_facecolor("mistyrose")


def scene(
    image: Any, bad: Any, peaks: Any, g: Any, flagged: Any, masks: dict[str, Any]
) -> "Figure":
    """Draw a frame, with a stick along each peak's shape or a cross if it is flagged.

    Places and shapes are complex, as are the outlines of each kind of mask.
    """
    figure, [[axes]] = subplots(
        1, 1, width=8, height=float(np.clip(8 * len(image) / image.shape[1], 3, 10))
    )
    grey_sky(axes, image, bad)

    def draw(points: Any, *style: str, **more: Any) -> None:
        axes.plot(points.real.ravel(), points.imag.ravel(), *style, **more)

    stick = (
        min(max(image.shape) ** 0.5, 40) * np.minimum(np.abs(g), 0.8) * np.exp(0.5j * np.angle(g))
    )
    ends = peaks[:, None] + np.outer(stick, [-1, 1, np.nan])
    if len(peaks):
        draw(ends[~flagged], color="C1", linewidth=1.1, label="shape")
        draw(peaks[~flagged], ".", color="C0", markersize=3, label="peak")
        draw(peaks[flagged], "x", color="C3", markersize=4, label="flagged")
    colors = "C3", "C6", "C2", "C4", "C9", "C8"
    for (label, outline), color in zip(masks.items(), colors, strict=False):
        if len(outline):
            draw(outline, color=color, linewidth=1.2, label=label)
    if axes.lines:
        figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize="small")
    return figure
