"""The supernodal engine and its ordering, against dense algebra on any graph."""

import threading

import numpy as np
import pytest
from helpers import knn, lattice, network, star
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import spatialnl as snl
from spatialnl import thresholds
from spatialnl.jacobian.core import compiled
from spatialnl.jacobian.core.spectrum import Spectrum, with_values
from spatialnl.jacobian.exact.symbolic import Symbolic
from spatialnl.jacobian.supernodal.engine import Supernodal, both_ways
from spatialnl.jacobian.supernodal.ordering import minimum_degree

GRAPHS = {
    "lattice": lattice(20),
    "nearest": knn(400),
    "hub": star(400),
    "random": network(400),
    "directed": network(400, 3, mutual=False),
    "complete": sparse.csr_array((1 - np.eye(120)) / 119),
    "pieces": sparse.block_diag([lattice(5), np.zeros((3, 3)), star(30)], "csr"),
}


def graph(name):
    w = sparse.csr_array(GRAPHS[name])
    w.eliminate_zeros()
    return w.sorted_indices()


def assert_equals_dense(w, order):
    rng = np.random.default_rng(0)
    values = w.data * rng.uniform(-0.5, 0.95, w.nnz)
    factors = Supernodal(w, order).factorise(values)
    inverse = np.linalg.inv(np.eye(w.shape[0]) - with_values(w, values).toarray())
    assert_allclose(factors.logdet, -np.linalg.slogdet(inverse)[1], atol=1e-11)
    links = w.tocoo()
    expected = inverse[links.col, links.row]
    assert_allclose(factors.selected_inverse(), expected, atol=1e-12)
    for b in (rng.normal(size=w.shape[0]), rng.normal(size=(w.shape[0], 3))):
        assert_allclose(factors.solve(b), inverse @ b, atol=1e-11)
        assert_allclose(factors.solve(b, transpose=True), inverse.T @ b, atol=1e-11)


def filled(pattern, order):
    """The entries of each column of L, by elimination on a dense array."""
    linked, lengths = pattern.toarray()[np.ix_(order, order)] > 0, []
    for j in range(len(order)):
        later = j + 1 + np.flatnonzero(linked[j + 1 :, j])
        linked[np.ix_(later, later)] = True
        lengths.append(len(later))
    return np.array(lengths)


@pytest.mark.parametrize("name", GRAPHS)
def test_compiled_factors(name, monkeypatch):
    monkeypatch.setattr(compiled, "_INTERPRETED_STEPS", 0)
    w = graph(name)
    assert_equals_dense(w, minimum_degree(both_ways(w), np.inf)[0])


def test_interpreted_factors(monkeypatch):
    monkeypatch.setattr(compiled, "_INTERPRETED_STEPS", np.inf)
    monkeypatch.setattr(compiled, "needs_compiler", threading.Event())
    w = graph("pieces")
    assert_equals_dense(w, Symbolic(Spectrum(w)).order)


@pytest.mark.parametrize("is_small", [True, False])
def test_nothing_is_interpreted_once_the_compiler_is_needed(is_small, monkeypatch):
    monkeypatch.setattr(compiled, "needs_compiler", threading.Event())
    monkeypatch.setattr(thresholds, "SCALAR_WORK", np.inf if is_small else 0)
    light = compiled.Kernel(abs, fastmath=False)
    assert Symbolic(Spectrum(graph("hub"))).engine.n == 400
    assert light.for_work(1) is (abs if is_small else light)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(2, 70), st.floats(0.01, 0.5), st.integers(0, 10**6))
def test_any_graph_in_any_order(n, density, seed):
    rng = np.random.default_rng(seed)
    linked = (rng.random((n, n)) < density) & ~np.eye(n, dtype=bool)
    w = sparse.csr_array(linked / np.maximum(linked.sum(axis=1, keepdims=True), 1))
    assert_equals_dense(w, rng.permutation(n))
    order, entries, _ = minimum_degree(both_ways(w), np.inf)
    assert sorted(order) == list(range(n))
    assert filled(both_ways(w), order).sum() <= entries


@pytest.mark.parametrize("name", GRAPHS)
def test_each_count_is_that_of_the_factors(name, monkeypatch):
    by_trial, by_search = (Symbolic(Spectrum(graph(name))) for _ in range(2))
    trial = by_trial.count()
    monkeypatch.setattr(thresholds, "TRIAL_WORK", 0)
    for symbolic in by_trial, by_search:
        lengths, count = filled(symbolic.pattern, symbolic.order), symbolic.count()
        assert_allclose(count.entries, lengths.sum(), rtol=0.02)
        assert_allclose(count.multiply_adds, lengths @ lengths, rtol=0.05)
        assert symbolic.least.entries <= count.entries <= 1.02 * symbolic.most.entries
    # The trial's order is that of SuiteSparse's AMD.
    assert by_search.count().multiply_adds < 1.2 * trial.multiply_adds


def test_the_search_gives_up_only_past_its_limit():
    pattern = both_ways(network(3000))
    work = minimum_degree(pattern, np.inf)[2]
    assert minimum_degree(pattern, 1.01 * work) is not None
    assert minimum_degree(pattern, 0.99 * work) is None


def test_a_singular_matrix_is_refused():
    w = sparse.csr_array(1 - np.eye(2))
    with pytest.raises(snl.EquilibriumError, match="singular"):
        Supernodal(w, np.arange(2)).factorise(w.data)
