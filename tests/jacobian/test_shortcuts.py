"""What large problems do in place of exact work stays within its stated accuracy."""

from functools import cache

import numpy as np
import pytest
from helpers import knn, lattice, sample, tanh_lag
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spatialnl as snl
from spatialnl import thresholds
from spatialnl.diagnostics.bootstrap import Bootstrap
from spatialnl.diagnostics.null import OneRhoNull
from spatialnl.estimation import moving_average
from spatialnl.estimation.ordering import sorted_with_order
from spatialnl.jacobian import get_jacobian

FORMULA = "y ~ x1 + x2"
MAPS = {"queen": lattice(80, queen=True), "nearest": knn(6400, 6)}


@cache
def bent(name):
    return sample(MAPS[name], tanh_lag)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, cov_type",
    [("queen", "nonrobust"), ("nearest", "nonrobust"), ("queen", "robust")],
)
def test_a_nonlinear_lag_by_probes(name, cov_type):
    model = snl.NonlinearSAR.from_formula(FORMULA, bent(name), MAPS[name])
    exact, near = (model.fit(cov_type=cov_type, logdet=m) for m in ("sparse", "approx"))
    assert np.abs((near.params - exact.params) / exact.bse).max() < 0.02
    assert abs(near.llf - exact.llf) < 0.5
    # The smoothness depends a little on when the search last renewed its Hessian.
    assert_allclose(near.bse, exact.bse, rtol=0.02)
    s = exact.structure
    shares = s.lag.slope_gradient(s.wy)
    true, probed = (
        shares.T
        @ get_jacobian(MAPS[name], m).at(s.lag.slope(s.wy)).feedback_gradient(shares)
        for m in ("sparse", "approx")
    )
    assert_allclose(probed.diagonal(), true.diagonal(), rtol=0.01)


@pytest.mark.slow
def test_average_impacts_by_probes():
    model = snl.YatchewSAR.from_formula(
        FORMULA + " + x1:x2", bent("nearest"), MAPS["nearest"], durbin="x1"
    )
    exact, near = (
        model.fit(logdet=m).impacts().summary_frame() for m in ("sparse", "approx")
    )
    assert np.abs((near.estimate - exact.estimate) / exact.std_err).max() < 0.02
    assert_allclose(near.std_err, exact.std_err, rtol=0.01)


@pytest.mark.slow
def test_a_moving_average_by_its_power_series(monkeypatch):
    w = MAPS["queen"]
    e = np.random.default_rng(3).normal(size=6400)
    model = snl.SARMA.from_formula(FORMULA, sample(w, errors=e - 0.5 * (w @ e)), w)
    near = model.fit()
    monkeypatch.setattr(thresholds, "MOVING_AVERAGE_SERIES_ROWS", 10**6)
    assert np.abs((near.params - model.fit().params) / near.bse).max() < 0.002


def test_a_moving_average_is_not_drawn_to_its_bounds(monkeypatch):
    w, tried, expand = knn(6400, 20), [], moving_average.MovingAverage._expand
    monkeypatch.setattr(
        moving_average.MovingAverage,
        "_expand",
        lambda self, theta: (tried.append(theta), expand(self, theta)),
    )
    data = sample(w, 0.5, lambda d: 0.5 * d.x1)
    res = snl.SARMA.from_formula(FORMULA, data, w).fit(logdet="approx")
    assert abs(res.tvalues["theta"]) < 3 and np.abs(tried).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", [snl.SEM, snl.SAC, snl.SARMA, snl.YatchewSAR])
def test_prediction_intervals_by_coarse_solves(kind, monkeypatch):
    w = lattice(30)
    data = sample(w, errors=snl.simulate(0.4, w, seed=1).to_numpy())
    exact = kind.from_formula(FORMULA, data, w).fit().get_prediction()
    monkeypatch.setattr(thresholds, "EXACT_ROWS", 10)
    near = kind.from_formula(FORMULA, data, w).fit(logdet="approx").get_prediction()
    assert_allclose(near.se_mean, exact.se_mean, rtol=0.01)
    assert np.std(near.se_obs / exact.se_obs) < 0.03
    assert_allclose(near.se_obs.mean(), exact.se_obs.mean(), rtol=0.005)


@pytest.mark.slow
def test_morans_test_without_refits_agrees_with_them(monkeypatch):
    w = lattice(40)
    errors = snl.simulate(0.15, w, seed=4).to_numpy()
    res = snl.YatchewSAR.from_formula(
        FORMULA, sample(w, tanh_lag, errors=errors), w
    ).fit()
    slow = res.moran_test()
    monkeypatch.setattr(snl.YatchewSAR, "bootstrap_rows", 0)
    quick = res.moran_test()
    assert "large sample" in quick.method and quick.estimate == slow.estimate
    assert abs(quick.statistic - slow.statistic) < 0.2 * abs(slow.statistic) + 0.2


@pytest.mark.parametrize("neighbours", [3, 15])
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_block_of_lags(neighbours, order):
    w = knn(700, neighbours)
    b = np.asarray(np.random.default_rng(0).normal(size=(700, 16)), order=order)
    assert_allclose(get_jacobian(w, "approx").lag(b), w @ b, atol=1e-14)


def test_one_probe_of_half_a_million_rows():
    w = lattice(710)
    jacobian = get_jacobian(w)
    # Away from its edges a lattice is symmetric, so tr(G'G) is all but tr(GG).
    square = -jacobian.accurate_curve(0.6, 1e-3)(0.6)[2]
    assert_allclose(jacobian.gram_trace(0.6), square, rtol=0.01)
    snl.clear_cache()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.sampled_from(["standard_cauchy", "standard_normal"]),
    st.sampled_from([0, 1e9, -1e9]),
    st.sampled_from([1, 2, 15]),
)
def test_sorting_by_buckets_is_sorting(kind, offset, decimals):
    values = offset + getattr(np.random.default_rng(0), kind)(50_000).round(decimals)
    ordered, order = sorted_with_order(values)
    assert np.array_equal(order, np.argsort(values, kind="stable"))
    assert np.array_equal(ordered, values[order])


@pytest.mark.parametrize("test", ["v_test", "linearity_test"])
def test_draws_on_threads_are_those_of_batches(test, monkeypatch):
    w = lattice(145)
    res = snl.SAR.from_formula(FORMULA, sample(w), w).fit(logdet="approx")
    found, run = [], Bootstrap.run
    monkeypatch.setattr(
        Bootstrap, "run", lambda *given: found.append(run(*given)) or found[-1]
    )
    for by_draw in True, False:
        monkeypatch.setattr(OneRhoNull, "suits_threads", by_draw)
        getattr(res, test)(reps=19)
    assert_allclose(*found, rtol=1e-7)
