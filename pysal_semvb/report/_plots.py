"""Plots, drawn on matplotlib axes that the caller may supply."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._optional import require
from .._types import Array

# Okabe and Ito's palette, safe for colour-blind readers; line styles repeat the distinction.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
STYLES = ("-", "--", "-.", ":")
# A kernel's width, in sd: smooth with 20,000 draws, and it widens a density by under 2%.
BANDWIDTH = 0.18
# The share of a panel's height that psi_y's posterior takes.
FOOT = 0.2


def plain(text: object, width: int = 30) -> str:
    """Wrap a user's words, and keep matplotlib from reading them as mathematics."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def panels(
    ax: Any, count: int, size: tuple[float, float] = (3.2, 2.4), figsize: Any = None
) -> Array:
    """Return `count` axes: the caller's, or those of a new figure, each of this `size`."""
    if ax is not None:
        axes = np.ravel(ax)
        if len(axes) != count:
            raise ValueError(f"ax holds {len(axes)} axes, but this plot has {count} panels.")
        return axes
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    rows = -(-count // 4)
    columns = -(-count // rows)
    figure = pyplot.figure(
        figsize=figsize or (size[0] * columns, size[1] * rows), layout="constrained"
    )
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(count)])


def _density(values: Array) -> tuple[Array, Array]:
    """Return a grid, and a kernel estimate on it that does not blur separate peaks."""
    from scipy.stats import gaussian_kde, norm

    # The densest fifth of the draws gives the sd of the main peak, however far off another lies.
    ordered, fifth = np.sort(values), len(values) // 5
    peak_sd = (ordered[fifth:] - ordered[:-fifth]).min() / (2 * norm.ppf(0.6))
    low, high = np.quantile(values, [0.0005, 0.9995])
    grid = np.linspace(low, high, 300)
    bandwidth = max(BANDWIDTH * min(peak_sd, values.std()), grid[1] - grid[0])
    return grid, gaussian_kde(values, bandwidth / values.std())(grid)


def densities(draws: pd.DataFrame, label: str, ax: Any) -> Array:
    """Draw each column's density, in a style that differs from curves already there."""
    axes = panels(ax, draws.shape[1])
    layer = len(axes[0].lines)
    style = {"color": COLOURS[layer % 7], "linestyle": STYLES[layer % 4], "label": plain(label)}
    for panel, (name, column) in zip(axes, draws.items(), strict=True):
        values = column.to_numpy()
        if np.ptp(values):
            panel.plot(*_density(values), **style)
        else:
            panel.axvline(values[0], **style)
        panel.set(xlabel=plain(name), ylabel="Posterior density", yticks=[])
        panel.autoscale(axis="y")
        panel.set_ylim(bottom=0)
        panel.locator_params(axis="x", nbins=4)
    lines = list(axes[0].lines)
    # The labels go in afterwards, since older matplotlib hides any that start with an underscore.
    legend = axes[0].legend(lines, [" "] * len(lines), fontsize="small")
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set_text(line.get_label())
    return axes


def traces(trace: pd.DataFrame, posterior: pd.DataFrame, ax: Any) -> Array:
    """Draw each column against the iteration, over a band that shows how much a move matters."""
    axes = panels(ax, trace.shape[1])
    for panel, (name, column) in zip(axes, trace.items(), strict=True):
        panel.plot(column.index, column, color=COLOURS[0], marker="o" if len(trace) < 30 else None)
        if name in posterior.index:
            mean, sd = posterior.loc[name, ["mean", "sd"]]
            panel.axhspan(mean - sd, mean + sd, color="0.9", zorder=0, label="Final mean ± sd")
            if panel is axes[0]:
                panel.legend(fontsize="small")
        elif np.ptp(column) < 2:  # Smaller changes in the ELBO mean nothing.
            panel.set_ylim(column.min() - 1, column.max() + 1)
        panel.set(xlabel="Iteration", ylabel=plain(name, 24))
        panel.locator_params(axis="x", integer=True, nbins=5, min_n_ticks=1)
    return axes


def sensitivity_bands(
    table: pd.DataFrame,
    tipping: pd.DataFrame,
    names: Sequence[str],
    level: float,
    draws: Array | None,
    ax: Any,
) -> Array:
    """Draw each estimate and its interval against psi_y, with zero and the tipping points.

    Along the foot of each panel goes the density of psi_y's `draws`, if there are any.
    """
    axes = panels(ax, len(names), (3.4, 2.8))
    entries, foot = {}, None if draws is None else _density(draws)
    for panel, name in zip(axes, names, strict=True):
        rows = table[table["parameter"] == name]
        band = panel.fill_between(
            rows["psi_y"], rows["lower"], rows["upper"], color=COLOURS[0], alpha=0.25, linewidth=0
        )
        entries[f"{level * 100:g}% interval"] = band
        (entries["Posterior mean"],) = panel.plot(
            rows["psi_y"], rows["mean"], "o-", color=COLOURS[0], markersize=3
        )
        if rows["lower"].min() <= 0 <= rows["upper"].max():
            panel.axhline(0, color="0.3", linewidth=0.8)
        for point in tipping.loc[[name] if name in tipping.index else []].to_numpy().ravel():
            if np.isfinite(point):
                entries["Tipping point"] = panel.axvline(point, color=COLOURS[1], linestyle="--")
        if foot is not None:
            entries["Posterior of psi_y"] = _draw_foot(panel, *foot)
        panel.set(xlabel="psi_y (0 is missing at random)", ylabel=plain(name, 24))
        panel.locator_params(axis="x", nbins=5)
    axes[0].legend(entries.values(), entries.keys(), fontsize="small")
    return axes


def _draw_foot(panel: Any, grid: Array, density: Array) -> Any:
    """Make room below a panel's curves, and fill it with a density."""
    low, high = panel.get_ylim()
    floor = low - (high - low) * FOOT / (1 - FOOT)
    heights = floor + (low - floor) * density / density.max()
    shape = panel.fill_between(grid, floor, heights, color="0.6", linewidth=0)
    panel.set_ylim(floor, high)
    return shape
