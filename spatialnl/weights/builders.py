"""The neighbour definitions of the papers that libpysal lacks."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from spatialnl.exceptions import InputError
from spatialnl.inputs.labels import read_labels
from spatialnl.inputs.points import (
    Points,
    geometry_of,
    labels_of,
    read_points,
    warn_if_stretched,
)
from spatialnl.utils.arguments import check_between, examples
from spatialnl.utils.status import watched
from spatialnl.utils.types import Array
from spatialnl.weights.intake import check_size


@watched
def bishop(polygons: Any) -> Any:
    """Polygons that touch at a point but share no edge: queen less rook.

    Parameters
    ----------
    polygons : GeoDataFrame or GeoSeries

    Returns
    -------
    libpysal.weights.W
        Binary weights whose ids are the index.

    Examples
    --------
    >>> import geopandas, shapely
    >>> cells = [shapely.box(i, j, i + 1, j + 1) for i in range(3) for j in range(3)]
    >>> snl.bishop(geopandas.GeoSeries(cells)).neighbors[4]
    [0, 2, 6, 8]
    """
    import shapely

    if (given := geometry_of(polygons)) is None:
        raise InputError("bishop needs a GeoDataFrame or GeoSeries of polygons.")
    shapes, index = np.asarray(given), labels_of(polygons)
    if (absent := shapely.is_missing(shapes)).any():
        raise InputError(
            f"Rows {examples(index[absent])} have no geometry. Drop them, or give "
            "their shapes."
        )
    # By the shapes, not by shared vertices, which an edge at a T-junction lacks.
    shapes = shapely.make_valid(shapes)
    pairs = shapely.STRtree(shapes).query(shapes, "intersects").T
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    pairs = pairs[shapely.length(shapely.intersection(*shapes[pairs.T])) == 0]
    return _symmetric(pairs, np.ones(len(pairs)), index)


@watched
def sphere_of_influence(points: Any, *, spherical: bool | None = None) -> Any:
    """Link units whose nearest-neighbour circles cross (Wang and Andrews).

    Parameters
    ----------
    points : GeoDataFrame, GeoSeries or array of shape (n, 2)
        Polygons stand for their centroids.
    spherical : bool, optional
        Whether the coordinates are longitude and latitude. By default the
        geometry's CRS decides.

    Returns
    -------
    libpysal.weights.W
        Symmetric binary weights whose ids are the index.

    Examples
    --------
    >>> snl.sphere_of_influence([[0, 0], [1, 0], [5, 0], [6, 0]]).neighbors
    {0: [1], 1: [0], 2: [3], 3: [2]}
    """
    at = read_points(points, spherical)
    tree = KDTree(at.xyz)
    radius = _nearest_distance(at, tree, "a circle of radius zero")
    # Of two crossing circles, the larger has the other's centre within twice its reach.
    found = tree.query_ball_point(at.xyz, at.to_chord(2 * radius))
    rows = np.repeat(np.arange(len(found)), [len(f) for f in found])
    cols = np.fromiter(itertools.chain.from_iterable(found), int, len(rows))
    reach = (radius[rows] + radius[cols]) * (1 - 1e-12)
    cross = (rows != cols) & (at.between(rows, cols) < reach)
    pairs = np.unique(np.sort(np.column_stack([rows, cols])[cross], axis=1), axis=0)
    return _symmetric(pairs, np.ones(len(pairs)), at.index)


@watched
def minimum_distance(points: Any, *, spherical: bool | None = None) -> Any:
    """The shortest distance band that leaves no island (Wang and Andrews).

    Parameters
    ----------
    points, spherical
        As for :func:`sphere_of_influence`.

    Returns
    -------
    libpysal.weights.W
        Symmetric binary weights whose ids are the index.

    Examples
    --------
    >>> snl.minimum_distance([[0, 0], [1, 0], [3, 0]]).neighbors
    {0: [1], 1: [0, 2], 2: [1]}
    """
    at = read_points(points, spherical)
    threshold = _nearest_distance(at, KDTree(at.xyz)).max()
    pairs = _pairs_within(at, np.arange(len(at.xyz)), threshold)
    return _symmetric(pairs, np.ones(len(pairs)), at.index)


@watched
def inverse_distance(
    points: Any,
    threshold: float | None = None,
    *,
    groups: Any = None,
    power: float = 1.0,
    spherical: bool | None = None,
) -> Any:
    """Inverse distances within a threshold, a group or both (Debarsy and Verardi).

    Parameters
    ----------
    points, spherical
        As for :func:`sphere_of_influence`.
    threshold : float, optional
        The longest link, in the coordinates' unit, or km on the sphere.
    groups : str or array_like, optional
        A column of `points`, or a label for each unit. Groups are never linked.
    power : float
        The weight is distance to the minus `power`.

    Returns
    -------
    libpysal.weights.W
        Not row-standardised; pass ``transform="r"`` to a model for that.

    Examples
    --------
    >>> w = snl.inverse_distance([[0, 0], [2, 0], [3, 0]], groups=["a", "a", "b"])
    >>> w.weights
    {0: [0.5], 1: [0.5], 2: []}
    """
    at = read_points(points, spherical)
    if threshold is None and groups is None:
        raise InputError("Give threshold= or groups=, or every pair would be linked.")
    reach = np.inf if threshold is None else check_between("threshold", threshold, 0)
    if threshold is not None:
        warn_if_stretched(points)
    members = _members(points, groups, at.index)
    if threshold is None:
        check_size(sum(len(m) ** 2 for m in members), len(at.xyz), "The result")
    pairs = np.vstack([_pairs_within(at, m, reach) for m in members])
    distance = at.between(*pairs.T)
    _refuse_coincident(at, np.unique(pairs[distance == 0]), "an infinite weight")
    return _symmetric(pairs, distance ** -check_between("power", power, 0), at.index)


def _members(points: Any, groups: Any, index: pd.Index) -> list[Array]:
    if groups is None:
        return [np.arange(len(index))]
    if isinstance(groups, str):
        if groups not in getattr(points, "columns", ()):
            raise InputError(f"groups={groups!r} is not a column of the points.")
        groups = points[groups]
    labelled = isinstance(groups, pd.Series) and hasattr(points, "iloc")
    if labelled and not groups.index.equals(index):
        groups = groups.reindex(index)
    codes = pd.Series(
        read_labels(groups, "groups", sort=False).warn_if_in_doubt().codes
    )
    if len(codes) != len(index) or (codes < 0).any():
        raise InputError(f"groups must give a label to each of the {len(index)} units.")
    return list(codes.groupby(codes).indices.values())


def _nearest_distance(at: Points, tree: KDTree, harm: str | None = None) -> Array:
    if len(at.xyz) < 2:
        raise InputError("At least two points are needed to define neighbours.")
    distance = at.from_chord(tree.query(at.xyz, k=2)[0][:, 1])
    if harm:
        _refuse_coincident(at, np.flatnonzero(distance == 0), harm)
    return distance


def _refuse_coincident(at: Points, rows: Array, harm: str) -> None:
    if len(rows):
        raise InputError(
            f"The points {examples(at.index[rows])} coincide with others, which gives "
            f"{harm}. Merge them, or move them apart."
        )


def _pairs_within(at: Points, rows: Array, distance: float) -> Array:
    tree = KDTree(at.xyz[rows])
    chord = at.to_chord(distance) * (1 + 1e-12)
    sample = tree.data[:: max(1, len(rows) // 200)]
    typical = tree.query_ball_point(sample, chord, return_length=True).mean()
    check_size(typical * len(rows), len(at.xyz), "The result")
    return rows[tree.query_pairs(chord, output_type="ndarray")]


def _symmetric(pairs: Array, values: Array, index: pd.Index) -> Any:
    rows, cols = np.vstack([pairs, pairs[:, ::-1]]).T
    return to_libpysal(rows, cols, np.tile(values, 2), index)


def to_libpysal(rows: Array, cols: Array, values: Array, index: pd.Index) -> Any:
    """A libpysal W from links between row positions, with `index` as its ids."""
    from libpysal.weights import W

    if not index.is_unique:
        raise InputError("The index repeats, so it cannot name the units. Reset it.")
    ids = index.tolist()
    matrix = sparse.csr_array((values, (rows, cols)), shape=(len(ids), len(ids)))
    spans = dict(zip(ids, itertools.pairwise(matrix.indptr.tolist()), strict=True))
    names, data = index[matrix.indices].tolist(), matrix.data.tolist()
    return W(
        {unit: names[a:b] for unit, (a, b) in spans.items()},
        {unit: data[a:b] for unit, (a, b) in spans.items()},
        id_order=ids,
        silence_warnings=True,
    )
