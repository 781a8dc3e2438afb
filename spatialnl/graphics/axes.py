"""What every plot shares: the axes, the palette and literal labels."""

from typing import Any

from spatialnl.utils.types import Axes

#: Okabe and Ito's colours, which stay distinct with colour blindness.
BLUE, VERMILION, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#777777"


def get_axes(ax: Axes) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """Text that Matplotlib will not read as maths."""
    return str(text).replace("$", r"\$")


def add_legend(ax: Axes) -> Any:
    """A legend that stays readable over data."""
    return ax.legend(edgecolor="none", framealpha=0.85, fontsize="small")


def finish(ax: Axes, xlabel: str, ylabel: str, legend: bool = True) -> Any:
    """Label the axes, and return their figure."""
    ax.set_xlabel(literal(xlabel))
    ax.set_ylabel(literal(ylabel))
    if legend:
        add_legend(ax)
    return ax.figure
