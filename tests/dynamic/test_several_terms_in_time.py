"""Dynamic fits with a rho that varies, a second W or no spatial lag: dense algebra."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from dynamic_frames import Dense, draw, fit, turnover
from helpers import knn, numeric_jacobian
from long_frames import W, stacked
from numpy.testing import assert_allclose

import spatialnl as snl
from spatialnl.parts.aggregates import Quantiles
from spatialnl.parts.lags import LinearLag
from spatialnl.parts.terms import AggregateTerm

pytestmark = pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
OTHER = knn(W.shape[0], 3, seed=1)
VARYING, SECOND = {"rho_by": "x2"}, {"w_extra": {"trade": OTHER}}
CASES = {
    "varying": (snl.SAR, VARYING, None),
    "two W": (snl.SDM, SECOND, None),
    "both, with turnover": (snl.SplineSAR, VARYING | SECOND, turnover),
    "tau alone": (snl.SLX, {"dynamic": "time", "durbin": False}, None),
    "no rho": (snl.SLX, {}, None),
    "no rho or eta, with turnover": (snl.SLX, {"dynamic": "time"}, turnover),
}


@cache
def case(name):
    kind, options, present = CASES[name]
    data = draw(periods=6, present=present)
    return data, fit(data, kind, **options)


def operators(res, data):
    """For each of the lag's coefficients, by name: what it multiplies y by."""
    w, unit, year = stacked(data, W), data.unit.to_numpy(), data.year.to_numpy()
    shift = 1.0 * (np.equal.outer(unit, unit) & np.equal.outer(year - 1, year))
    every = {"rho": w, "rho:x2": data.x2.to_numpy()[:, None] * w}
    every |= {"rho_trade": stacked(data, OTHER), "tau": shift, "eta": shift @ w}
    return {name: a for name, a in every.items() if name in res.params}


def regressors(res, data):
    x = data[["x1", "x2"]].to_numpy()
    return np.hstack([x, stacked(data, W) @ x]) if "W_x1" in res.params else x


@pytest.mark.parametrize("name", CASES)
def test_the_estimates_and_their_covariance(name):
    data, res = case(name)
    lags = list(operators(res, data).values())
    dense = Dense(data, W, regressors(res, data), operators=lags)
    assert_allclose(res.params, dense.solve(), atol=1e-6)
    assert_allclose(res.cov_params(), dense.covariance(dense.solve()), 1e-3, 1e-7)


def dense_impacts(res, data, params, horizon):
    """Each row's direct and total impact of x1, with its own period's weights."""
    data, p = (
        data.loc[res.model.index],
        dict(zip(res.params.index, params, strict=True)),
    )
    lags, eye = operators(res, data), np.eye(len(data))
    now = eye - sum(p[k] * a for k, a in lags.items() if k.startswith("rho"))
    carry = p["tau"] * eye + p.get("eta", 0) * (w := stacked(data, W))
    change = p["x1"] * eye + p.get("W_x1", 0) * w
    if horizon == "long":
        matrix = np.linalg.solve(now - carry, change)
    else:
        matrix = 0 * eye
        for _ in range(horizon + 1):
            matrix = np.linalg.solve(now, carry @ matrix + change)
    return np.diag(matrix), matrix.sum(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [0, 2, "long"])
@pytest.mark.parametrize("name", CASES)
def test_impacts_and_their_errors(name, horizon):
    data, res = case(name)
    impacts, params = res.impacts(horizon=horizon), res.params.to_numpy()
    found = impacts.individual("x1")[["direct", "total"]].to_numpy().T
    assert_allclose(found, dense_impacts(res, data, params, horizon), atol=1e-7)
    gradient = numeric_jacobian(
        lambda p: np.mean(dense_impacts(res, data, p, horizon), axis=1), params
    )
    errors = np.diag(gradient @ res.cov_params().to_numpy() @ gradient.T) ** 0.5
    table = impacts.summary_frame().loc["x1"]
    assert_allclose(table.std_err[["direct", "total"]], errors, 1e-4)


@pytest.mark.parametrize("name", CASES)
def test_the_largest_root_simulation_and_a_pickle(name):
    data, res = case(name)
    used = data.loc[res.model.index]
    lags, p, eye = operators(res, used), res.params, np.eye(len(used))
    now = eye - sum(p[k] * a for k, a in lags.items() if k.startswith("rho"))
    step = np.linalg.solve(now, p["tau"] * eye + p.get("eta", 0) * stacked(used, W))
    assert_allclose(res.structure.largest_root, np.abs(np.linalg.eigvals(step)).max())
    redrawn = snl.simulate(res, errors=res.resid)[res.resid.index]
    assert_allclose(redrawn, data.y[res.resid.index], atol=1e-8)
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


@pytest.mark.parametrize("name", [name for name in CASES if not CASES[name][2]])
def test_a_forecast_solves_the_equation_of_its_period(name):
    data, res = case(name)
    last = data[data.year == 2005]
    ahead = last.assign(year=2006, x1=last.x2.to_numpy(), x2=last.x1.to_numpy())
    ahead["y"] = res.forecast(ahead, time_effects="last")["mean"]

    def unexplained(rows):
        """Its last period's effects and errors."""
        lags = operators(res, rows)
        lag = sum(res.params[k] * a for k, a in lags.items()) @ rows.y
        x = regressors(res, rows)
        left = rows.y.to_numpy() - lag - x @ res.params.to_numpy()[: x.shape[1]]
        return left[-len(last) :]

    before = unexplained(pd.concat([data[data.year == 2004], last]))
    effects = before - res.resid[last.index]
    assert_allclose(unexplained(pd.concat([last, ahead])), effects, atol=1e-8)


def test_a_spline_beside_them_solves_the_same_equation():
    data = draw(periods=6, f=lambda u: np.tanh(0.7 * u), tau=0.2)
    res = fit(data, snl.NonlinearSAR, k=4, **VARYING | SECOND)
    lags, f, w = operators(res, data), res.structure.lag, stacked(data, W)
    lags["rho:x2"] -= data.x2[res.model.index].mean() * w
    dense, y = Dense(data, W, data[["x1", "x2"]]), data.y.to_numpy()
    linear = sum(res.params[name] * a for name, a in lags.items())
    e = dense.m @ (y - f.value(w @ y) - linear @ y - dense.x @ res.params[:2])
    k = np.linalg.inv(np.eye(len(y)) - f.slope(w @ y)[:, None] * w - linear)
    assert res.lag_edf > 2
    for a in lags.values():
        assert_allclose((a @ y) @ e, res.scale * np.trace(dense.m @ a @ k), atol=1e-4)


def test_the_long_run_of_a_durbin_term_alone_has_fiellers_interval():
    """It is W_x1 / (1 - tau), whose ends solve a quadratic."""
    res = fit(draw(periods=6), snl.SLX, dynamic="time")
    top, bottom, cov = res.params["W_x1"], 1 - res.params["tau"], res.cov_params()
    chi2 = 1.959964**2
    quadratic = [
        bottom**2 - chi2 * cov.tau.tau,
        -2 * (top * bottom + chi2 * cov.tau.W_x1),
        top**2 - chi2 * cov.W_x1.W_x1,
    ]
    found = res.impacts(horizon="long").summary_frame().loc["x1", "indirect"]
    assert_allclose(found[["lower", "upper"]], np.sort(np.roots(quadratic)), 1e-5)


def test_a_dynamic_lag_takes_an_aggregate_only_at_zero():
    s = case("two W")[1].structure

    def with_median(rho):
        how = {"theta": np.array([rho]), "positions": np.arange(1)}
        term = AggregateTerm(s.sample.w, LinearLag(), aggregate=Quantiles([0.5]), **how)
        return replace(s.lag_terms, terms=(*s.lag_terms.terms, term))

    expected = s.lag_terms.derivative(s.y).solve(s.y)
    assert_allclose(with_median(0.0).derivative(s.y).solve(s.y), expected)
    with pytest.raises(NotImplementedError, match="only at zero"):
        with_median(0.1).derivative(s.y)
