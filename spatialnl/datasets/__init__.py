"""Three public data sets, each with its weights. They load offline.

All come from the R package spData (Bivand, Nowosad and Lovelace), under CC0.
"""

from importlib import resources
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialnl.utils.types import FrameLike, WeightsLike
from spatialnl.weights.builders import to_libpysal

__all__ = ["Dataset", "load_boston", "load_columbus", "load_lucas"]


class Dataset(NamedTuple):
    """A GeoDataFrame of points, `data`, and its row-standardised libpysal `w`.

    Examples
    --------
    >>> data, w = snl.datasets.load_columbus()
    """

    data: FrameLike
    w: WeightsLike


def _load(name: str, x: str, y: str) -> Dataset:
    import geopandas

    def read(stem: str) -> pd.DataFrame:
        with (resources.files(__name__) / "data" / f"{stem}.csv.gz").open("rb") as file:
            return pd.read_csv(file, compression="gzip")

    data, links = read(name), read(f"{name}_links")
    w = to_libpysal(links.focal, links.neighbor, np.ones(len(links)), data.index)
    w.transform = "r"
    points = geopandas.points_from_xy(data[x], data[y])
    return Dataset(geopandas.GeoDataFrame(data, geometry=points), w)


def load_boston() -> Dataset:
    """House values in 506 census tracts, with sphere-of-influence links.

    Harrison and Rubinfeld's data, as corrected by Gilley and Pace. ``CMEDV`` is
    the median value in $1,000, ``DIS`` the distance to employment centres, and
    ``x`` and ``y`` are UTM kilometres.

    Examples
    --------
    >>> snl.datasets.load_boston().w.n
    506
    """
    return _load("boston", "x", "y")


def load_columbus() -> Dataset:
    """Crime in 49 neighbourhoods of Columbus, Ohio, with contiguity links.

    From Anselin, "Spatial Econometrics". ``CRIME`` is burglaries and vehicle thefts
    per 1,000 households; ``INC`` and ``HOVAL`` are income and house value in $1,000.

    Examples
    --------
    >>> snl.datasets.load_columbus().w.n
    49
    """
    return _load("columbus", "X", "Y")


def load_lucas() -> Dataset:
    """25,357 house sales in Lucas County, Ohio, 1993-98, from LeSage's toolbox.

    ``long`` and ``lat`` are projected coordinates, and ``TLA`` is living area.

    Examples
    --------
    >>> snl.datasets.load_lucas().w.n
    25357
    """
    return _load("lucas", "long", "lat")
