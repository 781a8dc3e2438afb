"""A forest plot: an estimate and its interval under each specification."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.exceptions import InputError
from spatialnl.graphics.axes import BLUE, GREEN, GREY, VERMILION, add_legend, literal
from spatialnl.utils.types import Axes, Figure


def plot_forest(
    panels: Mapping[str, pd.DataFrame], rows: list[str], rescaled: list[str], ax: Axes
) -> Figure:
    """The first of `panels` is the lag, and any others are impacts.

    In a new figure, the impacts of the `rescaled` rows get axes of their own.
    """
    tables = {title: table for title, table in panels.items() if len(table)}
    if ax is None:
        return _new_figure(tables, rows, rescaled)
    axes, rows = np.ravel(ax), list(rows)
    if len(tables) > len(axes):
        tables = dict(list(tables.items())[-3:])
    labels = [f"{row} (other scale)" if row in rescaled else row for row in rows]
    if len(axes) == 1 < len(tables):
        for (title, table), shift, colour in zip(
            tables.items(), (-0.2, 0, 0.2), (BLUE, VERMILION, GREEN), strict=True
        ):
            _intervals(axes[0], table, rows, colour, shift, literal(title))
        add_legend(axes[0])
    elif len(axes) == len(tables):
        for panel, (title, table) in zip(axes, tables.items(), strict=True):
            _panel(panel, title, table, rows)
    else:
        raise InputError(f"ax must be one axes, or {len(tables)}; got {len(axes)}.")
    axes[0].set_yticks(range(len(rows)), map(literal, labels))
    return axes[0].figure


def _new_figure(
    tables: Mapping[str, pd.DataFrame], rows: list[str], rescaled: list[str]
) -> Figure:
    from matplotlib import pyplot

    groups = [rows]
    if rescaled and len(tables) > 1:
        groups = [[row for row in rows if row not in rescaled], rescaled]
    figure, axes = pyplot.subplots(
        len(groups),
        len(tables),
        squeeze=False,
        figsize=(2 + 2.6 * len(tables), 0.9 * len(groups) + 0.36 * len(rows) + 0.3),
        height_ratios=[len(group) + 0.5 for group in groups],
        layout="constrained",
    )
    for line, group in zip(axes, groups, strict=True):
        for panel, (title, table) in zip(line, tables.items(), strict=True):
            other = group is rescaled and "impact" in title
            _panel(
                panel, f"{title}, on another scale" if other else title, table, group
            )
        line[0].set_yticks(range(len(group)), map(literal, group))
    if len(groups) > 1 and "impact" not in next(iter(tables)):
        ends = [end for panel in axes[:, 0] for end in panel.get_xlim()]
        for panel in axes[:, 0]:
            panel.set_xlim(min(ends), max(ends))
    return figure


def _panel(ax: Any, title: str, table: pd.DataFrame, rows: list[str]) -> None:
    if table.index[0] in rows:
        ax.axvline(table.estimate.iloc[0], color=BLUE, linewidth=0.8, linestyle=":")
    _intervals(ax, table, rows, BLUE)
    ax.set_xlabel(literal(title), fontsize=9.5)
    ax.locator_params(axis="x", nbins=5)
    ax.set_yticks([])


def _intervals(
    ax: Any,
    table: pd.DataFrame,
    rows: list[str],
    colour: str,
    shift: float = 0.0,
    label: str | None = None,
) -> None:
    table, places = table.reindex(rows), np.arange(len(rows)) + shift
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(places, table.lower, table.upper, colour)
    ax.plot(table.estimate, places, "o", color=colour, markersize=5, label=label)
    ax.set_ylim(len(rows) - 0.5, -0.5)
