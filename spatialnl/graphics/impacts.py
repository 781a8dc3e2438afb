"""Pictures of impacts, by unit or by period: a panel for each kind."""

from typing import Any

import numpy as np
import pandas as pd

from spatialnl.exceptions import InputError
from spatialnl.graphics.axes import BLUE, GREEN, GREY, VERMILION, finish, literal
from spatialnl.graphics.curves import dots, thin
from spatialnl.utils.types import Array, Axes, Figure

_COLOURS = {"direct": BLUE, "indirect": GREEN, "total": VERMILION}


def smooth(x: Array, table: pd.DataFrame) -> pd.DataFrame:
    """Each column's local linear fit along `x`, or its mean at each of a few values."""
    if len(np.unique(x)) <= 12:
        return table.groupby(x).mean()
    grid, rows = np.unique(np.quantile(x, np.linspace(0, 1, 101))), []
    count, values = min(len(x) - 1, max(10, int(len(x) ** 0.6))), table.to_numpy()
    for point in grid:
        gap = np.abs(x - point)
        reach = max(np.partition(gap, count)[count], np.ptp(x) / 40)
        root = np.exp(-((gap / reach) ** 2))[:, None]
        line = np.column_stack([np.ones(len(x)), (x - point) / reach])
        rows.append(np.linalg.pinv(root * line)[0] @ (root * values))
    return pd.DataFrame(
        np.clip(rows, values.min(0), values.max(0)), grid, table.columns
    )


def _panels(ax: Axes, count: int) -> Array:
    """The user's one axes or `count` of them, or else new ones side by side."""
    if ax is None:
        from matplotlib import pyplot

        size = (3.6 * count, 3.8) if count > 1 else None
        figure = pyplot.figure(figsize=size, layout="constrained")
        ax = figure.subplots(1, count, sharey=True)
    if len(panels := np.ravel(ax)) not in (1, count):
        raise InputError(f"ax must be one axes, or {count}; got {len(panels)}.")
    return panels


def plot_impulse_response(
    table: pd.DataFrame, change: str, band: str, ax: Axes
) -> Figure:
    """Each kind over the periods after a `change`."""
    panels = _panels(ax, len(_COLOURS))
    together = len(panels) == 1
    for panel, kind in zip(np.resize(panels, len(_COLOURS)), _COLOURS, strict=True):
        first = panel is panels[0]
        labels = (kind, None) if together else ("average", band)
        _draw(panel, table, kind, *labels)
        _draw_references(panel, table, False)
        panel.xaxis.get_major_locator().set_params(integer=True)
        if not together:
            panel.set_title(kind, fontsize="medium")
        ylabel = f"impact of {change}" if first else ""
        finish(panel, "periods after the change", ylabel, legend=first)
    return panels[0].figure


def plot_impacts(
    x: Array, table: pd.DataFrame, kinds: list[str], xlabel: str, name: str, ax: Axes
) -> Figure:
    """Dots under a smooth of the impacts and of their intervals.

    Several kinds on one axes have no dots, which would hide each other.
    """
    panels, ylabel = _panels(ax, len(kinds)), f"impact of {name}"
    shown = thin(x)
    means = smooth(x[shown], table.iloc[shown])
    if len(panels) < len(kinds):
        for kind in kinds:
            _draw(panels[0], means, kind, kind, None)
        _draw_references(panels[0], means, True)
        return finish(panels[0], xlabel, f"mean {ylabel}, with intervals")
    for panel, kind in zip(panels, kinds, strict=True):
        first = panel is panels[0]
        dots(panel, x[shown], table[kind].to_numpy()[shown], GREY, "units")
        _draw(panel, means, kind, "local mean", "mean interval")
        _draw_references(panel, means, kind != "indirect")
        panel.set_title(literal(kind), fontsize="medium")
        finish(panel, xlabel, ylabel * first, legend=first)
    return panels[0].figure


def _draw(ax: Any, means: pd.DataFrame, kind: str, line: str, band: str | None) -> None:
    colour, ends = _COLOURS[kind], (means[f"{kind}_lower"], means[f"{kind}_upper"])
    ax.fill_between(means.index, *ends, color=colour, alpha=0.2, lw=0, label=band)
    ax.plot(means.index, means[kind], color=colour, linewidth=2, label=line)


def _draw_references(ax: Any, means: pd.DataFrame, aspatial: bool) -> None:
    ax.axhline(0, color=GREY, linewidth=0.6)
    if aspatial:
        ax.plot(means.index, means["aspatial"], "k--", lw=1, label="aspatial slope")
