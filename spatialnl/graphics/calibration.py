"""The mean response against its prediction, in bins."""

import numpy as np

from spatialnl.graphics.axes import BLUE, GREY, finish, get_axes
from spatialnl.utils.types import Array, Axes, Figure


def plot_calibration(
    predicted: Array, observed: Array, variance: Array, name: str, ax: Axes
) -> Figure:
    """`variance` is that of each observation, if its prediction is right."""
    ax = get_axes(ax)
    count = int(np.clip(len(predicted) // 15, 3, 20))
    bins = np.array_split(np.argsort(predicted, kind="stable"), count)
    x, y = (np.array([v[rows].mean() for rows in bins]) for v in (predicted, observed))
    half = [1.96 * np.sqrt(variance[rows].sum()) / len(rows) for rows in bins]
    ax.fill_between(
        x, x - half, x + half, color=GREY, alpha=0.25, lw=0, label="95% range, if right"
    )
    ax.plot(x, x, color=GREY, linewidth=1)
    ax.plot(x, y, "o", color=BLUE, label="mean of a bin")
    return finish(ax, "prediction, given the other units", f"observed {name}")
