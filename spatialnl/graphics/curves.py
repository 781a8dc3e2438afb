"""Plots of fitted curves and residuals."""

from typing import Any

import numpy as np
import pandas as pd

from spatialnl.graphics.axes import (
    BLUE,
    GREY,
    VERMILION,
    finish,
    get_axes,
)
from spatialnl.utils.types import Array, Axes, Figure

_MOST_POINTS = 3000


def thin(x: Array) -> Array:
    """Positions of at most `_MOST_POINTS` values, evenly spread in rank."""
    ranks = np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).round().astype(int)
    return np.argsort(x, kind="stable")[ranks]


def dots(ax: Axes, x: Array, y: Array, colour: str, label: str | None) -> None:
    """A scatter whose dots shrink and fade as they grow many."""
    size, alpha = (12, 0.7) if len(x) < 200 else (6, 0.5) if len(x) < 1000 else (3, 0.3)
    ax.scatter(x, y, size, colour, alpha=alpha, linewidths=0, label=label)


def plot_curve(
    curve: pd.DataFrame,
    ylabel: str,
    band: str,
    x: Array,
    y: Array | None,
    ax: Axes,
) -> Figure:
    """A fit with its band, over partial residuals `y`, or over a rug of `x`."""
    ax, shown = get_axes(ax), thin(x)
    if y is None:
        along = ax.get_xaxis_transform()
        ax.plot(x[shown], 0 * x[shown] + 0.02, "|", c=GREY, alpha=0.3, transform=along)
    else:
        dots(ax, x[shown], y[shown], GREY, "partial residuals")
    grid = curve.index.to_numpy()
    ends = curve["lower"], curve["upper"]
    ax.fill_between(grid, *ends, color=BLUE, alpha=0.25, linewidth=0, label=band)
    ax.plot(grid, curve["fit"], color=BLUE, label="fit")
    return finish(ax, str(curve.index.name), ylabel)


def plot_slope(
    curve: pd.DataFrame, band: str, x: Array, rho: float, source: str, ax: Axes
) -> Figure:
    """The slope of f with its band, against the rho of a linear fit."""
    ax = get_axes(ax)
    ax.axhline(rho, color=VERMILION, linestyle="--", label=f"{source}: rho = {rho:.3g}")
    slopes = curve[["slope", "slope_lower", "slope_upper"]]
    slopes = slopes.set_axis(["fit", "lower", "upper"], axis=1)
    figure = plot_curve(slopes, "slope of f", band, x, None, ax)
    # The band flares over the last few units, and would flatten all the rest.
    low, high = np.quantile(x, [0.005, 0.995])
    central = slopes.loc[low:high].to_numpy()
    seen = np.concatenate([central.ravel(), slopes["fit"], [rho]])
    ax.set_ylim(seen.min() - 0.12 * np.ptp(seen), seen.max() + 0.08 * np.ptp(seen))
    return figure


def plot_histogram(residuals: Array, density: Any, name: str, ax: Axes) -> Figure:
    """Standardised residuals against a SciPy distribution."""
    ax = get_axes(ax)
    bins = int(np.clip(2 * len(residuals) ** 0.5, 10, 80))
    ax.hist(residuals, bins, density=True, color=GREY, alpha=0.5, label="residuals")
    grid = np.linspace(residuals.min(), residuals.max(), 400)
    ax.plot(grid, density.pdf(grid), color=BLUE, label=f"fitted {name} density")
    return finish(ax, "standardised residual", "density")


def plot_quantiles(residuals: Array, density: Any, name: str, ax: Axes) -> Figure:
    """A Q-Q plot with a pointwise 95% band. The tails are never thinned."""
    from scipy import stats

    ax, n = get_axes(ax), len(residuals)
    tail = np.unique(np.geomspace(1, n // 2 + 1, 1000).astype(int))
    ranks = np.unique([*tail, *(n + 1 - tail)])
    expected = density.ppf((ranks - 0.5) / n)
    ends = density.ppf(stats.beta.ppf([[0.025], [0.975]], ranks, n + 1 - ranks))
    ax.fill_between(expected, *ends, color=BLUE, alpha=0.2, lw=0, label="95% band")
    ax.plot(expected, expected, color=BLUE, linewidth=1)
    ax.scatter(expected, np.sort(residuals)[ranks - 1], 7, "black", label="residuals")
    return finish(ax, f"quantile of the fitted {name} density", "standardised residual")
