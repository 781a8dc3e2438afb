"""The matcher gives the true match or speaks, and is quiet on an unambiguous input."""

import io
import warnings

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import knn
from hypothesis import given, settings
from hypothesis import strategies as st
from libpysal import graph, weights
from numpy.testing import assert_allclose
from scipy import sparse

import spatialnl as snl
from spatialnl.weights.align import Seen
from spatialnl.weights.matched import match_weights

N = 30
#: Unit i's links. No two weights are equal, so any other order shows.
TRUTH = knn(N).toarray() * np.random.default_rng(0).uniform(1, 2, (N, N))
IDS = {
    "from 0": np.arange(N),
    "from 1": np.arange(1, N + 1),
    "codes": 1001 + 2 * np.arange(N),
    "long": 10**17 + np.arange(0, 3 * N, 3),
    "padded": np.array([f"{1001 + 2 * i:05d}" for i in range(N)], object),
    "names": np.array([f"St. Unit-{i}" for i in range(N)], object),
}


def through_csv(table, header=str):
    return pd.read_csv(io.StringIO(table.rename(columns=header).to_csv()), index_col=0)


def r_header(label):
    text = str(label).replace(" ", ".").replace("-", ".")
    return "X" + text if text[0].isdigit() else text


def edges(table):
    links = table.stack().rename_axis(["focal", "neighbor"]).rename("weight")
    return links[links != 0].reset_index()


def as_w(table):
    rows = {unit: row[row != 0] for unit, row in table.iterrows()}
    return weights.W(
        {unit: row.index.tolist() for unit, row in rows.items()},
        {unit: row.tolist() for unit, row in rows.items()},
        id_order=table.index.tolist(),
        silence_warnings=True,
    )


CONTAINERS = {
    "W": as_w,
    "Graph": lambda table: graph.Graph.from_W(as_w(table)),
    "frame": lambda table: table.iloc[:, ::-1],
    "nullable": lambda table: table.convert_dtypes(),
    "csv": through_csv,
    "R csv": lambda table: through_csv(table, r_header),
    "edges": edges,
    "adjacency": lambda table: edges(table).set_index(["focal", "neighbor"]).weight,
    "pivot": lambda t: edges(t).pivot(
        index="focal", columns="neighbor", values="weight"
    ),
}
COUNT = list(range(N))
#: Each moves many units, so that one flawed id cannot hide it.
orders = st.sampled_from(
    [COUNT, COUNT[::-1], COUNT[1:] + [0], sorted(COUNT, key=str)]
) | st.integers(0, 10**6).map(
    lambda seed: np.random.default_rng(seed).permutation(N).tolist()
)


def outcome(w, data, units, **options):
    """ "right" or "wrong" if it was quiet, or else how it spoke."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            matrix = match_weights(w, data, **options).matrix.toarray()
        except snl.InputError:
            return "refused"
    if any(c.category is snl.AlignmentWarning for c in caught):
        return "warned"
    return "right" if np.allclose(matrix, TRUTH[np.ix_(units, units)]) else "wrong"


def weights_for(kind, order, container):
    ids = IDS[kind][order]
    return CONTAINERS[container](pd.DataFrame(TRUTH[np.ix_(order, order)], ids, ids))


@pytest.mark.slow
@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(
    kind=st.sampled_from(list(IDS)),
    container=st.sampled_from(list(CONTAINERS)),
    w_order=orders,
    row_order=st.none() | orders,
    lost=st.sampled_from([0, 0, 1, 4]),
    where=st.sampled_from(["index", "column", "column, reset", "level"]),
    flaw=st.sampled_from([None, None, "recoded", "missing", "repeated"]),
    at=st.integers(0, N - 6),
)
def test_true_match_or_a_word(
    kind, container, w_order, row_order, lost, where, flaw, at
):
    units = np.array(w_order if row_order is None else row_order)
    units = np.delete(units, np.arange(at, at + lost))
    labels = pd.Series(IDS[kind][units], name="id", dtype=object if flaw else None)
    if flaw:
        labels[at] = {"recoded": 99999, "missing": None, "repeated": labels[at + 1]}[
            flaw
        ]
    data = labels.to_frame().assign(age=units % 7, size=units / 3)
    if where == "column":
        data.index = np.argsort(w_order)[units]
    elif where != "column, reset":
        data = data.set_index("id" if where == "index" else ["age", "id"])
    w = weights_for(kind, w_order, container)
    found = outcome(w, data, units)
    in_step = np.array_equal(units, w_order)
    # A part of a count that lacks its first id passes for a count from the next.
    part_of_count = kind.startswith("from") and lost and IDS[kind][0] not in set(labels)
    assert found != "wrong" or (part_of_count and where == "column")
    if not flaw:
        assert outcome(w, data, units, align="id") == "right"
        if not kind.startswith("from") and (in_step or where == "index"):
            assert found == "right"


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    kind=st.sampled_from(list(IDS)),
    order=orders,
    seen=st.sampled_from([Seen.INDEX, Seen.NOTHING]),
)
def test_bare_values_are_right_or_warned_of(kind, order, seen):
    data, w = pd.DataFrame(index=range(N)), weights_for(kind, order, "W")
    counted = kind.startswith("from") and order == sorted(order)
    assert outcome(w, data, order, seen=seen) == ("right" if counted else "warned")
    assert outcome(w, data, order, seen=seen, align="position") == "right"


def test_ids_that_would_collide_stay_apart():
    ids, order = ["01", "1", "2"], [1, 2, 0]
    w = pd.DataFrame([[0, 1, 2], [3, 0, 4], [5, 6, 0]], ids, ids)
    found = match_weights(w, pd.DataFrame(index=w.index[order])).matrix
    assert_allclose(found.toarray(), w.iloc[order, order])


def test_shuffled_row_count_is_not_matched_by_position_to_ids_from_one():
    w, order = weights_for("from 1", range(N), "W"), np.arange(N)[::-1]
    assert outcome(w, pd.DataFrame(index=order), order) == "refused"


def test_doubt_about_a_call_that_may_be_right_is_only_a_warning():
    order, count = np.arange(N)[::-1], np.arange(N)
    ranked = pd.DataFrame({"rank": order})
    assert outcome(weights_for("from 0", count, "W"), ranked, count) == "warned"
    twinned = pd.DataFrame({"twin": IDS["codes"][order]}, IDS["codes"])
    assert outcome(weights_for("codes", count, "W"), twinned, count) == "warned"
    shuffled = pd.DataFrame(index=order)
    assert outcome(weights_for("from 0", count, "csv"), shuffled, count) == "warned"


def test_table_with_one_labelled_margin():
    order, ids = np.arange(N)[::-1], IDS["codes"]
    data = pd.DataFrame(index=ids[order])
    for w in pd.DataFrame(TRUTH, ids), pd.DataFrame(TRUTH, columns=ids.astype(str)):
        assert outcome(w, data, order) == "right"
    with pytest.warns(snl.AlignmentWarning, match="different labels"):
        match_weights(pd.DataFrame(TRUTH, ids, IDS["names"]), data)
    with pytest.raises(snl.InputError, match="index_col=0"):
        match_weights(pd.DataFrame(TRUTH, ids, ids).reset_index(), data)


@pytest.mark.parametrize("container", ["edges", "pivot"])
@pytest.mark.parametrize("kind", ["from 0", "codes"])
def test_unit_without_a_listed_link_is_an_island(kind, container):
    linked = np.arange(N) != 7
    truth, ids = TRUTH * np.outer(linked, linked), IDS[kind]
    w = CONTAINERS[container](pd.DataFrame(truth, ids, ids))
    with pytest.warns(snl.AlignmentWarning, match=f"no link for 1 units .{ids[7]}"):
        found = match_weights(w, pd.DataFrame({"id": ids}))
    assert_allclose(found.matrix.toarray(), truth)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda e: pd.concat([e, e[:1]]), "repeats the links"),
        (lambda e: e.rename(columns={"weight": "w"}), "no column weight, but has 'w'"),
        (lambda e: e.set_axis(list("ijv"), axis=1), "focal and neighbor"),
        (lambda e: e.assign(focal=e.focal.mask(e.index == 0)), "one focal"),
        (lambda e: e.assign(focal=-e.focal, neighbor=-e.neighbor), "holds those ids"),
    ],
)
def test_bad_edge_lists(change, message):
    w = change(weights_for("codes", range(N), "edges"))
    with pytest.raises(snl.InputError, match=message):
        match_weights(w, pd.DataFrame({"id": IDS["codes"]}))


def test_gap_among_zeros_is_not_read_as_no_link():
    w = pd.DataFrame(TRUTH)
    assert outcome(w.mask(np.eye(N) > 0), w[[]], range(N)) == "right"
    w.iloc[3, 4] = np.nan
    with pytest.raises(snl.InputError, match="NaN.*fill it with 0"):
        match_weights(w, w[[]])


def example(name):
    return geopandas.read_file(libpysal.examples.get_path(name))


@pytest.mark.filterwarnings("ignore::UserWarning:libpysal", "ignore::FutureWarning")
@pytest.mark.parametrize(
    "name", ["columbus.shp", "G_utm.shp", "mexicojoin.shp", "us48.shp", "sids2.shp"]
)
def test_geometry_tells_a_sorted_frame_from_every_right_w(name):
    frame = example(name)[["geometry"]]
    xy = shapely.get_coordinates(shapely.centroid(np.asarray(frame.geometry)))
    span, halves = np.ptp(xy, axis=0).max(), xy[:, 0] > np.median(xy[:, 0])
    quarters = 2 * halves + (xy[:, 1] > np.median(xy[:, 1]))
    same = (quarters[:, None] == quarters) & ~np.eye(len(xy), dtype=bool)
    for w in [
        weights.Queen.from_dataframe(frame, use_index=False),
        weights.Rook.from_dataframe(frame, use_index=False),
        weights.KNN.from_array(xy, 1),
        weights.KNN.from_array(xy, len(xy) // 2),
        snl.minimum_distance(xy),
        snl.inverse_distance(xy, 9 * span, power=0.1),
        snl.inverse_distance(xy, span / 2).sparse > 0,
        same,
    ]:
        assert match_weights(w, frame).doubt is None
        shuffled = frame.sample(frac=1, random_state=0, ignore_index=True)
        with pytest.warns(snl.AlignmentWarning, match="random pairs"):
            match_weights(w, shuffled)
        assert match_weights(w, shuffled, "position").doubt is None


def test_geometry_settles_which_of_two_counts_are_the_ids():
    frame = example("columbus.shp")
    by_polygon, by_neighbourhood = (
        libpysal.io.open(libpysal.examples.get_path(name)).read()
        for name in ("columbus.gal", "wmat.dat")
    )
    assert match_weights(by_polygon, frame).id_column == "POLYID"
    with pytest.warns(snl.AlignmentWarning, match="in another order"):
        match_weights(by_polygon, pd.DataFrame(frame.drop(columns="geometry")))
    with pytest.warns(snl.AlignmentWarning, match="in another order"):
        match_weights(by_neighbourhood, frame)


def test_graph_read_from_parquet(columbus, tmp_path):
    data = columbus.data.set_axis([f"tract{i}" for i in range(49)])
    built = graph.Graph.build_knn(data.geometry, k=4)
    built.to_parquet(tmp_path / "w")
    read = match_weights(graph.read_parquet(tmp_path / "w"), data).matrix
    assert not (read != sparse.csr_array(built.sparse)).nnz
