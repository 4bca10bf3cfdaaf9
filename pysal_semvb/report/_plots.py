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


def plain(text: object, width: int = 30) -> str:
    """Wrap a user's words, and keep matplotlib from reading them as mathematics."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def panels(ax: Any, count: int, size: tuple[float, float] = (3.2, 2.4)) -> Array:
    """Return `count` axes: the caller's, or those of a new figure."""
    if ax is not None:
        axes = np.ravel(ax)
        if len(axes) != count:
            raise ValueError(f"ax holds {len(axes)} axes, but this plot has {count} panels.")
        return axes
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    rows = -(-count // 4)
    columns = -(-count // rows)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(count)])


def densities(draws: pd.DataFrame, label: str, ax: Any) -> Array:
    """Draw each column's density, in a style that differs from curves already there."""
    from scipy.stats import gaussian_kde

    axes = panels(ax, draws.shape[1])
    layer = len(axes[0].lines)
    style = {"color": COLOURS[layer % 7], "linestyle": STYLES[layer % 4], "label": plain(label)}
    for panel, (name, column) in zip(axes, draws.items(), strict=True):
        values = column.to_numpy()
        low, high = np.quantile(values, [0.0005, 0.9995])
        if low == high:
            panel.axvline(low, **style)
        else:
            grid = np.linspace(low, high, 150)
            panel.plot(grid, gaussian_kde(values, 0.18)(grid), **style)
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
        panel.locator_params(axis="x", integer=True, nbins=5)
    return axes


def sensitivity_bands(
    table: pd.DataFrame, tipping: pd.DataFrame, names: Sequence[str], level: float, ax: Any
) -> Array:
    """Draw each estimate and its interval against psi_y, with zero and the tipping points."""
    axes = panels(ax, len(names), (3.4, 2.8))
    entries = {}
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
        panel.set(xlabel="psi_y (0 is missing at random)", ylabel=plain(name, 24))
        panel.locator_params(axis="x", nbins=5)
    axes[0].legend(entries.values(), entries.keys(), fontsize="small")
    return axes
