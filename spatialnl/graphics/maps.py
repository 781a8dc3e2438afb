"""Maps of one value for each unit."""

from typing import Any

import numpy as np
import pandas as pd

from spatialnl.exceptions import InputError
from spatialnl.graphics.axes import finish, get_axes, literal
from spatialnl.utils.arguments import examples
from spatialnl.utils.points import coordinates, degrees_per_unit, geometry_of
from spatialnl.utils.types import Axes, Figure


def _shapes_for(values: pd.Series, geometry: Any) -> Any:
    import geopandas

    if geometry_of(geometry) is None or not hasattr(geometry, "index"):
        raise InputError(
            "A map needs geometry. Fit on a GeoDataFrame, or pass geometry=, a "
            "GeoDataFrame or GeoSeries with the index of the data."
        )
    shapes = geopandas.GeoSeries(geometry_of(geometry), geometry.index)
    if shapes.index.equals(values.index):
        return shapes
    if not shapes.index.is_unique:
        raise InputError("The geometry's index repeats, so it cannot match the values.")
    if len(absent := values.index.difference(shapes.index)):
        raise InputError(
            f"The geometry's index lacks {examples(absent)}. Give it the data's index."
        )
    return shapes.loc[values.index]


def plot_map(values: pd.Series, geometry: Any, label: str, ax: Axes) -> Figure:
    """Colour each unit on a scale centred on zero, clipping the outer 1%."""
    from matplotlib import cm, colors

    shapes, numbers = _shapes_for(values, geometry), values.to_numpy(float)
    ax, sizes = get_axes(ax), np.abs(numbers)
    reach = np.nanquantile(sizes, 0.99) if len(sizes) > 200 else 0
    reach = reach if reach > 1e-3 * np.nanmax(sizes) else np.nanmax(sizes) or 1
    scale = cm.ScalarMappable(colors.Normalize(-reach, reach), "RdBu_r")
    edges = {"linewidths": 0.3 * (len(sizes) <= 3500), "edgecolors": "#666666"}
    unit = degrees_per_unit(shapes.crs)
    if (shapes.geom_type == "Point").all() or len(sizes) > 20_000:
        # Polygons this many are smaller than a dot. The largest values go on top.
        order = np.argsort(sizes)
        x, y = coordinates(shapes)[0][order].T
        size = float(np.clip(12_000 / len(x), 1.5, 70))
        ax.scatter(x, y, size, scale.to_rgba(numbers[order]), rasterized=True, **edges)
        ax.set_facecolor("#e4e4e4")
        ax.set_aspect(1 / np.cos(np.radians(unit * np.nanmean(y))) if unit else "equal")
    else:
        shapes.plot(ax=ax, color=scale.to_rgba(numbers), **edges)
    extend = "both" if np.nanmax(sizes) > reach else "neither"
    ax.figure.colorbar(scale, ax=ax, label=literal(label), extend=extend, shrink=0.8)
    names = ("longitude", "latitude") if unit else ("easting", "northing")
    return finish(ax, *names, legend=False)
