"""Dynamic fits against the dense form of their equation, and against a known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dynamic_frames import FORMULA, Dense, draw, fit, turnover
from helpers import assert_same_fit, knn, lattice, tanh_lag
from long_frames import PANEL, W, dummies, stacked, state_incomes
from numpy.testing import assert_allclose
from scipy import sparse

import spatialnl as snl
from spatialnl import thresholds
from spatialnl.exceptions import silenced

pytestmark = pytest.mark.filterwarnings("ignore::spatialnl.DroppedWarning")
ROBUST = {"cov_type": "robust"}


def assert_solves(res, dense):
    params = dense.solve()
    assert_allclose(res.params, params, atol=1e-7)
    assert_allclose(res.cov_params(), dense.covariance(params), 1e-4, 1e-9)
    assert res.nobs == dense.counted.sum()
    assert_allclose(res.df_resid, np.trace(dense.m) - len(params))


@pytest.mark.slow
def test_state_incomes():
    data, w = state_incomes()
    res = fit(data, snl.SDM, "y ~ x1", w)
    x = np.column_stack([data.x1, stacked(data, w) @ data.x1])
    assert list(res.params.index) == ["x1", "W_x1", "rho", "tau", "eta"]
    assert_solves(res, Dense(data, w, x))


@pytest.mark.parametrize("present", [None, turnover])
@pytest.mark.parametrize("option", ["unit", "both", "trends", "weights"])
def test_equals_the_dense_equation(option, present):
    data = draw(present=present, periods=8)
    trends = dummies(data, "unit") * (data.year.to_numpy()[:, None] - 2000)
    options, dense = {
        "unit": ({"effects": "unit"}, {"effects": ["unit"]}),
        "both": ({}, {}),
        "trends": ({"absorb": "unit[year]"}, {"more": [trends]}),
        "weights": ({"weights": "size"}, {"root": np.sqrt(data["size"])}),
    }[option]
    assert_solves(fit(data, **options), Dense(data, W, data[["x1", "x2"]], **dense))


def test_factors_include_the_mean_of_last_periods_y():
    data = draw(periods=12)
    means = data.groupby("year")[["y", "x1", "x2"]].mean()
    means = means.assign(last=means.y.shift(fill_value=0)).loc[data.year].to_numpy()
    more = [dummies(data, "unit") * mean[:, None] for mean in means.T]
    dense = Dense(data, W, data[["x1", "x2"]], more=more)
    assert_solves(fit(data, factors=True), dense)


def test_a_missing_year_is_not_bridged():
    data = draw(periods=10).query("year != 2004")
    with pytest.warns(snl.DroppedWarning, match="gap before 2005"):
        res = fit(data)
    assert sorted({*data.year[res.resid.index]}) == [
        2001,
        2002,
        2003,
        *range(2006, 2010),
    ]
    spells = dummies(data, "unit") * (data.year.to_numpy()[:, None] > 2004)
    assert_solves(res, Dense(data, W, data[["x1", "x2"]], more=[spells]))


@pytest.mark.parametrize("present", [None, turnover])
def test_robust_fits_estimate_a_variance_for_each_period(present):
    data = draw(spread=lambda t: 1 + max(t, 0) / 6, present=present)
    res = fit(data, how=ROBUST, effects="unit")
    dense = Dense(data, W, data[["x1", "x2"]], ["unit"])
    assert_allclose(res.params, dense.solve(by_period=True), atol=1e-7)


def test_tau_alone():
    data = draw()
    res, dense = fit(data, dynamic="time"), Dense(data, W, data[["x1", "x2"]])
    assert list(res.params.index) == ["x1", "x2", "rho", "tau"]
    assert_allclose(dense.score(np.append(res.params, 0))[:4], 0, atol=1e-5)


def test_the_uncorrected_fit_is_the_static_one_with_lags_typed_by_hand():
    data = draw()
    dense = Dense(data, W, data[["x1"]])
    typed = data.assign(ly=dense.shift @ dense.y, lwy=dense.operators[2] @ dense.y)
    with pytest.warns(
        snl.IdentificationWarning, match="ly is a time lag.*dynamic=True"
    ):
        static = fit(
            typed[dense.counted], formula=f"{FORMULA} + ly + lwy", dynamic=False
        )
    res = fit(data, how={"bias_correction": False})
    assert_allclose(res.params, static.params[["x1", "x2", "rho", "ly", "lwy"]], 1e-6)


@pytest.mark.parametrize("term", ["tlag(y)", "np.log(ly + 50)", "s(rounded)", "lwy"])
def test_a_typed_lag_is_recognised(term):
    data = draw()
    dense = Dense(data, W, data[["x1"]])
    data = data.assign(ly=dense.shift @ dense.y, lwy=dense.operators[2] @ dense.y)
    data = data.assign(rounded=data.ly.round(2))[dense.counted]
    with pytest.warns(snl.IdentificationWarning, match="Nickell.*dynamic=True"):
        fit(data, snl.SEM, f"y ~ x1 + {term}", dynamic=False)


def test_a_nonlinear_lag_solves_the_equation_along_its_unpenalised_directions():
    data = draw(f=tanh_lag, tau=0.2, present=turnover)
    res, dense = fit(data, snl.NonlinearSAR, k=5), Dense(data, W, data[["x1", "x2"]])
    f, wy, (tau, eta) = res.structure.lag, dense.w @ dense.y, res.params[-2:]
    params = np.array([*res.params[:2], 0, tau, eta])
    e = dense.t - dense.z @ params - dense.m @ f.value(wy)
    lag = f.slope(wy)[:, None] * dense.w + tau * dense.shift + eta * dense.operators[2]
    k = np.linalg.inv(np.eye(len(lag)) - lag)
    traces = [np.trace(dense.m @ a @ k) for a in dense.operators]
    assert_allclose(dense.z.T @ e, res.scale * np.array([0, 0, *traces]), atol=1e-4)
    assert res.lag_edf > 2


@pytest.mark.slow
@pytest.mark.parametrize("how", [{}, ROBUST], ids=["plain", "robust"])
def test_a_nonlinear_lag_and_a_smooth_are_recovered(how):
    w = knn(150, 5)
    data = draw(w, 5, tanh_lag, 0.3)
    data = data.assign(x3=np.arcsinh(data.x2))
    res = fit(data, snl.NonlinearSAR, "y ~ x1 + s(x3)", w, how)
    errors = (res.params[["x1", "tau", "eta"]] - [1, 0.3, -0.1]) / res.bse
    assert errors.abs().max() < 3
    curve = res.lag_function([-2, 0, 2], alpha=0.003)
    truth = 0.8 / np.cosh(curve.index / 2) ** 2
    assert ((curve.slope_lower < truth) & (truth < curve.slope_upper)).all()
    assert res.term_tests().edf["s(x3)"] > 2.5


@pytest.mark.slow
@pytest.mark.parametrize("w", [lattice(20), knn(400, 5)], ids=["symmetric", "directed"])
@pytest.mark.parametrize("present", [None, turnover])
def test_probes_move_the_fit_by_a_small_share_of_its_errors(w, present, monkeypatch):
    data = draw(w, 6, 0.5, 0.4, -0.2, present=present)
    monkeypatch.setattr(thresholds, "EXACT_DYNAMIC_CELLS", 10**7)
    exact = fit(data, w=w, how=ROBUST)
    monkeypatch.setattr(thresholds, "EXACT_DYNAMIC_CELLS", 0)
    for logdet in "sparse", "approx":
        res = fit(data, w=w, how=ROBUST | {"logdet": logdet})
        assert "fixed probes" in " ".join(res.estimate.notes)
        assert_same_fit(res, exact, 0.05)


def test_a_w_for_each_period():
    data, other = draw(), knn(40, 3, seed=1)
    w = {year: W if year % 2 else other for year in range(2000, 2007)}
    dense = Dense(data, W, data[["x1", "x2"]])
    odd = (data.year.to_numpy() % 2)[:, None]
    dense.w = odd * dense.w + (1 - odd) * stacked(data, other)
    dense.operators = [dense.w, dense.shift, dense.shift @ dense.w]
    dense.z[:, 2:] = dense.m @ np.column_stack([a @ dense.y for a in dense.operators])
    assert_solves(fit(data, w=w), dense)


def test_weights_that_are_not_standardised():
    data, w = draw(), sparse.csr_array(3.0 * W)
    res, expected = fit(data, w=w), fit(data)
    assert_allclose(res.params * [1, 1, 3, 1, 3], expected.params, 1e-6)


def test_the_first_period_needs_no_regressors():
    data = draw()
    blank = data.assign(x1=data.x1.mask(data.year == 2000))
    assert_same_fit(fit(blank), fit(data), 1e-10)


def test_explosive_dynamics_warn():
    with pytest.warns(snl.StabilityWarning, match="largest root is 1"):
        fit(draw(tau=0.85, f=0.2, eta=0.0, spread=0.2), effects="unit")


@pytest.mark.slow
def test_without_a_root_it_warns():
    found = []
    for seed in range(8):
        weak = draw(periods=4, tau=0.9, eta=0.0, f=0.0, seed=seed, spread=10.0)
        with silenced():
            res = fit(weak)
        score = Dense(weak, W, weak[["x1", "x2"]]).score(res.params.to_numpy())
        assert res.converged == (np.abs(score).max() < 1e-2)
        assert res.converged != ("has no root" in " ".join(res.warnings))
        assert res.converged or ", stable" not in str(res.summary())
        found.append(res.converged)
    assert 0 < sum(found) < 8


def test_simulation_and_saving():
    data = draw(present=turnover)
    res = pickle.loads(pickle.dumps(fit(data, snl.SDM, how=ROBUST)))
    dense = Dense(data, W, data[["x1"]])
    shock = pd.Series(np.random.default_rng(0).normal(size=len(data)), data.index)
    shock *= dense.counted
    moved = snl.simulate(res, errors=res.resid + shock[res.resid.index])
    lag = sum(p * a for p, a in zip(res.params[-3:], dense.operators, strict=True))
    expected = data.y + np.linalg.solve(np.eye(len(lag)) - lag, shock)
    assert_allclose(moved, expected[moved.index], atol=1e-8)


@pytest.mark.slow
def test_cross_validation_prefers_the_dynamic_fit_of_dynamic_data():
    data = draw(periods=12, tau=0.7)
    table = snl.cross_validate(fit(data, dynamic=False), fit(data))
    assert table.relative.iloc[1] < 0.7 and 0.7 < table.rmse.iloc[1] < 1.1


@pytest.mark.parametrize(
    "change, options, message",
    [
        (lambda d: d[d.year < 2002], {}, "three or more successive periods"),
        (lambda d: d.assign(year=d.year**2), {}, "unevenly spaced"),
        (
            lambda d: d.assign(year=d.year.map(lambda t: chr(t - 1900))),
            {},
            "order of time",
        ),
        (lambda d: d, {"panel": None, "effects": "auto"}, "dynamic=True needs panel"),
        (lambda d: d, {"dynamic": "both"}, "dynamic must be"),
        (lambda d: d, {"formula": "y ~ x1 + tlag(y)"}, "dynamic= adds it itself"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(snl.InputError, match=message):
        fit(change(draw()), **options)


@pytest.mark.parametrize(
    "kind, options, nearest",
    [
        (snl.SEM, {}, "SLX"),
        (snl.SAC, {}, "SAR"),
        (snl.YatchewSAR, {}, "NonlinearSAR"),
        (snl.SAR, {"effects": "random"}, "SAR"),
        (snl.SDM, {"effects": None}, "SDM"),
        (snl.SAR, {"effects": "time"}, "SAR"),
        (snl.SAR, {"how": {"method": "2sls"}}, "SAR"),
    ],
)
def test_other_combinations_name_a_dynamic_one_that_works(kind, options, nearest):
    data = draw()
    with pytest.raises(snl.CombinationError) as caught:
        fit(data, kind, **options)
    res = eval(str(caught.value).splitlines()[-1], {"snl": snl, "data": data, "w": W})
    assert type(res.model).__name__ == nearest and "tau" in res.params
    assert res.model.sample.layout.panel == PANEL


@pytest.mark.slow
def test_leftover_autocorrelation_has_its_size_in_a_short_persistent_panel():
    w, ratios = lattice(9), []
    for seed in range(100):
        with silenced():
            res = fit(draw(w, 5, f=0.2, tau=0.75, eta=-0.2, seed=seed), w=w)
        ratios.append(res.autocorrelation_test().statistic)
    # A chi-squared(1) has a mean of 1, and the mean of 100 has an error of 0.14.
    assert 0.6 < np.mean(ratios) < 1.45
