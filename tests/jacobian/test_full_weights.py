"""A W that is nearly full, as inverse distances make it, against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, spatial, stats

import spatialnl as snl
from spatialnl import thresholds
from spatialnl.estimation import products
from spatialnl.jacobian import get_jacobian
from spatialnl.jacobian.exact.eigen import ModalOperator
from spatialnl.utils.dense import gram, is_full, times
from spatialnl.utils.stack import Block, stack

UNITS, PERIODS = 60, 3
POINTS = np.random.default_rng(0).random((UNITS, 2))
NEARNESS = spatial.distance.squareform(spatial.distance.pdist(POINTS) ** -2.0)
LOPSIDED = NEARNESS * np.random.default_rng(1).uniform(0.5, 1.5, NEARNESS.shape)
WEIGHTS = {
    "symmetric": NEARNESS / np.linalg.eigvalsh(NEARNESS)[-1],
    "standardised": NEARNESS / NEARNESS.sum(axis=1, keepdims=True),
    "lopsided": LOPSIDED / LOPSIDED.sum(axis=1, keepdims=True),
}
each_w = pytest.mark.parametrize("kind", WEIGHTS)


def panel(w):
    """A SAC with an effect for each unit, in shuffled rows."""
    rng, eye = np.random.default_rng(2), np.eye(UNITS)
    x, e = rng.normal(size=(2, UNITS, PERIODS))
    u = rng.normal(size=(UNITS, 1)) + np.linalg.solve(eye - 0.5 * w, e)
    y = np.linalg.solve(eye - 0.4 * w, x + u)
    year, unit = np.divmod(np.arange(x.size), UNITS)
    data = pd.DataFrame({"y": y.T.ravel(), "x": x.T.ravel(), "i": unit, "t": year})
    return data.sample(frac=1, random_state=0)


def sac(w, effects):
    options = {"panel": ("i", "t"), "effects": effects}
    return snl.SAC.from_formula("y ~ x", panel(w), w, **options).fit()


def test_what_counts_as_full(monkeypatch):
    w = sparse.csr_array(NEARNESS)
    assert is_full(w)
    for name, value in ("FULL_LINKS", UNITS), ("FULL_SHARE", 1), ("MAX_EIGEN_ROWS", 59):
        with monkeypatch.context() as moved:
            moved.setattr(thresholds, name, value)
            assert not is_full(w)


@pytest.mark.parametrize("columns", [(), (2,), (9,)])
def test_products(columns):
    rng, one = np.random.default_rng(0), sparse.csr_array(LOPSIDED)
    rows = rng.permutation(3 * UNITS).reshape(3, UNITS)
    for w in one, stack([Block(one, rows[:2]), Block(2 * one, rows[2:])]):
        x, dense = rng.normal(size=(w.shape[0], *columns)), w.toarray()
        assert_allclose(times(w, x), dense @ x)
        assert_allclose(times(w, x, transpose=True), dense.T @ x)
        assert_allclose(gram(w).toarray(), dense.T @ dense)


@each_w
def test_the_operator(kind):
    w, b = WEIGHTS[kind], np.random.default_rng(0).normal(size=(UNITS, 2))
    jacobian = get_jacobian(sparse.csr_array(w))
    operator = jacobian.at(0.7)
    assert isinstance(operator, ModalOperator) == (kind != "lopsided")
    v, other = (np.linalg.inv(np.eye(UNITS) - rho * w) for rho in (0.7, -0.3))
    for found, expected in [
        (operator.solve(b), v @ b),
        (operator.solve(b[:, 0], transpose=True), v.T @ b[:, 0]),
        (operator.lagged(b), w @ v @ b),
        (operator.logdet(), -np.linalg.slogdet(v)[1]),
        (operator.feedback(), np.diag(w @ v)),
        (operator.durbin_feedback(), np.diag(v @ w)),
        (operator.feedback_gradient(b), (w @ v * (w @ v).T) @ b),
        (jacobian.gram_trace(0.7), np.sum((w @ v) ** 2)),
        (jacobian.cross_trace(0.7, -0.3), np.sum(w @ v * (w @ other))),
    ]:
        assert_allclose(found, expected, atol=1e-11)


@each_w
def test_random_effects_have_the_dense_likelihood(kind):
    w, data = WEIGHTS[kind], panel(WEIGHTS[kind]).sort_index()
    res = sac(w, "random")
    constant, slope, rho, lam = res.params
    lag, filtered = (np.eye(UNITS) - value * w for value in (rho, lam))
    u = np.kron(np.eye(PERIODS), lag) @ data.y - constant - slope * data.x
    cov = np.kron(np.eye(PERIODS), np.linalg.inv(filtered.T @ filtered))
    cov += res.estimate.variance_ratio * np.tile(np.eye(UNITS), (PERIODS, PERIODS))
    expected = stats.multivariate_normal(cov=res.scale * cov).logpdf(u)
    assert_allclose(res.llf, expected + PERIODS * np.linalg.slogdet(lag)[1])


@pytest.mark.parametrize("effects", [None, "unit", "time", "both"])
def test_one_period_gives_the_traces_of_all(effects, monkeypatch):
    w = WEIGHTS["standardised"]
    quick = sac(w, effects)
    monkeypatch.setattr(products, "_of_one_w", lambda *arguments: None)
    assert_allclose(quick.cov_params(), sac(w, effects).cov_params(), rtol=1e-7)
