"""The neighbour builders against brute force, and ids from files."""

import geopandas
import libpysal
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import spatialnl as snl

POINTS = np.random.default_rng(0).random((60, 2))
DISTANCE = cdist(POINTS, POINTS) + np.diag([np.inf] * 60)
NEAREST = DISTANCE.min(axis=1)


def test_sphere_of_influence():
    expected = NEAREST[:, None] + NEAREST > DISTANCE
    assert np.array_equal(snl.sphere_of_influence(POINTS).full()[0], expected)


def test_minimum_distance():
    assert np.array_equal(
        snl.minimum_distance(POINTS).full()[0], NEAREST.max() >= DISTANCE
    )


def test_inverse_distance_within_groups_and_threshold():
    groups = np.arange(60) % 3
    frame = geopandas.GeoDataFrame(
        {"g": groups}, geometry=shapely.points(POINTS), index=range(100, 160)
    )
    w = snl.inverse_distance(frame, 0.4, groups="g", power=2)
    assert w.id_order == list(frame.index)
    assert_allclose(
        w.full()[0], (groups[:, None] == groups) * (DISTANCE <= 0.4) / DISTANCE**2
    )


def test_great_circles_cross_the_date_line():
    w = snl.inverse_distance([[179.5, 0], [-179.5, 0], [0, 0]], 500, spherical=True)
    assert_allclose(1 / w.weights[0][0], 6371 * np.pi / 180)
    assert w.islands == [2]


def test_bishop_on_a_board():
    cells = [shapely.box(i, j, i + 1, j + 1) for i in range(4) for j in range(4)]
    i, j = np.divmod(np.arange(16), 4)
    expected = (abs(i[:, None] - i) == 1) & (abs(j[:, None] - j) == 1)
    assert np.array_equal(snl.bishop(geopandas.GeoSeries(cells)).full()[0], expected)


@pytest.mark.parametrize(
    "build", [snl.sphere_of_influence, lambda p: snl.inverse_distance(p, 1)]
)
def test_coincident_points_are_named(build):
    with pytest.raises(snl.InputError, match="points 3, 60 coincide"):
        build(np.vstack([POINTS, POINTS[3]]))


@pytest.mark.parametrize("suffix", ["gal", "gwt"])
@pytest.mark.filterwarnings("ignore:DBF relating")
def test_text_ids_in_a_file_match_numbers_in_the_frame(columbus, tmp_path, suffix):
    data, ids = columbus.data, list(range(701, 750))
    named = libpysal.weights.W(
        {701 + i: [701 + j for j in js] for i, js in columbus.w.neighbors.items()},
        id_order=ids,
    )
    path = str(tmp_path / f"w.{suffix}")
    file = libpysal.io.open(path, "w")
    file.write(named)
    file.close()
    w = libpysal.io.open(path).read()
    res = snl.SAR.from_formula(
        "CRIME ~ INC", data.set_axis(ids).sort_values("INC"), w, transform="r"
    ).fit()
    assert_allclose(
        res.params, snl.SAR.from_formula("CRIME ~ INC", *columbus).fit().params
    )


def test_graph_with_unsorted_text_ids(columbus):
    data = columbus.data.set_axis([f"u{5 * i % 49}" for i in range(49)])
    graph = libpysal.graph.Graph.build_knn(data, 4)
    res = snl.SAR.from_formula("CRIME ~ INC", data.sort_index(), graph).fit()
    links = graph.adjacency.index.to_frame().to_numpy()
    w = np.zeros((49, 49))
    w[data.index.get_indexer(links[:, 0]), data.index.get_indexer(links[:, 1])] = 1
    assert_allclose(
        res.params, snl.SAR.from_formula("CRIME ~ INC", data, w).fit().params
    )


def test_libpysal_kernels_are_refused_and_the_mend_works(columbus):
    kernel = libpysal.weights.Kernel(columbus.data[["X", "Y"]].to_numpy(), k=5)
    with pytest.raises(snl.InputError, match="fill_diagonal"):
        snl.SAR.from_formula("CRIME ~ INC", columbus.data, kernel)
    mended = libpysal.weights.fill_diagonal(kernel, 0)
    assert snl.SAR.from_formula("CRIME ~ INC", columbus.data, mended).fit().converged


def test_second_order_is_libpysals(columbus):
    from libpysal.weights import W, higher_order

    binary = W(columbus.w.neighbors)
    found, expected = snl.second_order(columbus.w), higher_order(binary, 2)
    assert {k: set(v) for k, v in found.neighbors.items()} == {
        k: set(v) for k, v in expected.neighbors.items()
    }
    assert np.allclose(found.sparse.sum(axis=1), 1)
    with pytest.raises(snl.InputError, match="no second order"):
        snl.second_order(1 - np.eye(4))
