"""Locations on the plane or the sphere, in a form that a KD-tree can search."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialnl.exceptions import InputError
from spatialnl.utils.arguments import examples
from spatialnl.utils.types import Array

EARTH_RADIUS_KM = 6371.0


@dataclass(frozen=True, eq=False)
class Points:
    """Plane coordinates, or 3-D ones in km whose chords order like great circles."""

    xyz: Array
    spherical: bool
    index: pd.Index

    def from_chord(self, chord: Any) -> Any:
        """The distance along the surface, from the straight-line one."""
        if not self.spherical:
            return chord
        diameter = 2 * EARTH_RADIUS_KM
        return diameter * np.arcsin(np.minimum(chord / diameter, 1))

    def to_chord(self, distance: Any) -> Any:
        """The straight-line distance, from the one along the surface."""
        if not self.spherical:
            return distance
        diameter = 2 * EARTH_RADIUS_KM
        return diameter * np.sin(np.minimum(distance / diameter, np.pi / 2))

    def between(self, rows: Array, cols: Array) -> Array:
        """Distances for pairs of row positions."""
        return self.from_chord(np.linalg.norm(self.xyz[rows] - self.xyz[cols], axis=1))


def coordinates(source: Any) -> tuple[Array, bool]:
    """An n-by-2 array, NaN where unknown, and whether its CRS is geographic."""
    if hasattr(source, "geometry"):
        import shapely

        centres = shapely.centroid(np.asarray(source.geometry.values))
        geographic = source.crs is not None and source.crs.is_geographic
        return shapely.bounds(centres)[:, :2], geographic
    try:
        if isinstance(source, pd.DataFrame):
            source = source.astype("float64")
        xy = np.array(source, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Coordinates must be numbers: {error}.") from error
    if xy.ndim != 2 or xy.shape[1] != 2:
        raise InputError(f"Coordinates must have shape (n, 2); got {xy.shape}.")
    return xy, False


def read_points(source: Any, spherical: bool | None = None) -> Points:
    """Checked points from geometry or coordinates; longitude comes first."""
    xy, geographic = coordinates(source)
    index = source.index if hasattr(source, "iloc") else pd.RangeIndex(len(xy))
    unknown = ~np.isfinite(xy).all(axis=1)
    if unknown.any():
        raise InputError(
            f"Rows {examples(index[unknown])} have missing or infinite coordinates. "
            "Drop them, or give their locations."
        )
    if not (geographic if spherical is None else spherical):
        return Points(xy, False, index)
    if (np.abs(xy) > [360, 90]).any():
        raise InputError(
            "Spherical coordinates must be (longitude, latitude) in degrees. Swap the "
            "columns, or pass spherical=False for projected coordinates."
        )
    lon, lat = np.radians(xy).T
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return Points(EARTH_RADIUS_KM * np.column_stack(unit), True, index)
